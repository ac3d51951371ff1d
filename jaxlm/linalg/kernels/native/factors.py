"""Compiled factorisations, in low or full precision, and the solves that read them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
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
        flags = {"low_precision": low_precision}
        flags |= {} if self.single is None else {"single": self.single}
        types = jax.eval_shape(self.factor, *arrays)
        factors = call_kernel(f"jaxlm_factor_{self.name}", self._factors, arrays, types, **flags)

        def solve(_: Any, b: Array, **direction: bool) -> Array:
            like = b if self.square else factors[-1][0]
            name, arrays = f"jaxlm_solve_{self.name}", [*factors, *kept, b]
            return call_kernel(name, self._solved, arrays, [like], **flags, **direction)[0]

        if not self.square:
            return functools.partial(solve, None)
        # The factors are never differentiated, so JAX never calls the product it is given.
        both = [functools.partial(solve, transpose=transpose) for transpose in (False, True)]
        return lambda rhs: lax.custom_linear_solve(lambda v: v, rhs, *both)

    def _factors(self, *arrays: Array, **_: bool) -> Sequence[Array]:
        return self.factor(*arrays)

    def _solved(self, *arrays: Array, transpose: bool = False, **_: bool) -> Sequence[Array]:
        forward, rhs = functools.partial(self.solve, *arrays[:-1]), arrays[-1]
        return jax.vjp(forward, rhs)[1](rhs) if transpose else [forward(rhs)]
