"""Compiled factorisations, in low or full precision, and the solves that read them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.kernels.native.calls import call_kernel


@dataclass(frozen=True)
class Factoring:
    """The kernels `jaxlm_factor_NAME` and `jaxlm_solve_NAME`. Only one can read the other's output.

    Attributes:
        factor, solve: Their JAX fallbacks, always in full precision. `solve` takes the factors and
            then the right-hand side.
        square: Whether the matrix is square. If not, its last factor has a row for each unknown.
        single: Whether low-precision factors are in float32, if the kernels offer that.
    """

    name: str
    factor: Callable[..., Sequence[Array]]
    solve: Callable[..., Array]
    square: bool = True
    single: bool | None = None

    def of(self, arrays: Sequence[Array], low_precision: bool, kept: Sequence[Array] = ()) -> Solve:
        """The solve with a matrix that the arrays describe. Those that are `kept` serve it too."""
        flag, types = jnp.asarray(low_precision), jax.eval_shape(self.factor, *arrays)
        name = f"jaxlm_factor_{self.name}"
        factors = call_kernel(name, self._factors, [*arrays, flag], types, **self._flags)
        return functools.partial(self, [*factors, *kept], flag)

    def __call__(self, factors: Sequence[Array], low_precision: Array, rhs: Array) -> Array:
        def solve(_: Any, b: Array, **direction: bool) -> Array:
            like = b if self.square else factors[-1][0]
            name, arrays = f"jaxlm_solve_{self.name}", [*factors, low_precision, b]
            return call_kernel(name, self._solved, arrays, [like], **self._flags, **direction)[0]

        if not self.square:
            return solve(None, rhs)
        # The factors are never differentiated, so JAX never calls the product it is given.
        both = (functools.partial(solve, transpose=transpose) for transpose in (False, True))
        return lax.custom_linear_solve(lambda v: v, rhs, *both)

    @property
    def _flags(self) -> dict[str, bool]:
        return {} if self.single is None else {"single": self.single}

    def _factors(self, *arrays: Array, **_: bool) -> Sequence[Array]:
        return self.factor(*arrays[:-1])

    def _solved(self, *arrays: Array, transpose: bool = False, **_: bool) -> Sequence[Array]:
        forward, rhs = functools.partial(self.solve, *arrays[:-2]), arrays[-1]
        return jax.vjp(forward, rhs)[1](rhs) if transpose else [forward(rhs)]
