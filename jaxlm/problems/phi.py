"""A complementarity function that the user writes."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.problems.tracing.signature import ArraySpec, Layout, Signature
from jaxlm.problems.tracing.traced import Traced, trace
from jaxlm.reformulations.base import Reformulation, on_box
from jaxlm.support.pytree import static
from jaxlm.systems.system import Box

_TWO_SCALARS = Layout(jax.tree.structure((0, 0)), ((), ()))


class ComplementarityFunction(Reformulation):
    """A φ of your own, with φ(a, b, w) = 0 exactly where a, b ≥ 0 and ab = w.

    Its slopes come from autodiff. If a method reaches a pair where one is not finite, as that of
    √(a² + b²) at zero, the instance stalls and its message says so. There is no form for cones.

    Args:
        phi: A function of three scalars, written with `jax.numpy`. A method that smooths passes a
            larger w. What it closes over may be swept with `vmap`.

    Examples:
        >>> def penalised(a, b, w):
        ...     excess = jnp.maximum(a, 0) * jnp.maximum(b, 0) - w
        ...     return a + b - jnp.sqrt(a**2 + b**2 + 2 * w) + 0.05 * excess
        >>> method = jaxlm.LineSearchLM(reformulation=jaxlm.ComplementarityFunction(penalised))
        >>> print(jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0], w=1), method=method).x.round(3))
        [1.]
    """

    phi: Callable[[Array, Array, Array], Array] = static()

    def __post_init__(self) -> None:
        if not callable(self.phi):
            raise TypeError(f"phi must be a function phi(a, b, w), but is {self.phi!r}")

    def prepared(self, dtype: np.dtype) -> Reformulation:
        # w is an argument, since even a tangent of zero would make the slope of √w NaN at w = 0.
        weight = jax.tree.structure((0,)), (ArraySpec((), dtype, False),)
        traced, captured = trace(self.phi, Signature(_TWO_SCALARS, dtype, *weight, False))
        if traced.rows != 1:
            raise ValueError(f"phi must return one number for a pair, but returned {traced.rows}")
        return _TracedPhi(traced, captured)


class _TracedPhi(Reformulation):
    """φ as a program, and the present values of what it closes over."""

    traced: Traced = static()
    captured: list[Any]

    has_finite_slopes: ClassVar[bool] = False

    @jax.jit
    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        if box.cones is not None:
            raise ValueError(
                "A ComplementarityFunction acts on single pairs, and has no form for cones or "
                "friction. Use jaxlm.FischerBurmeister() or jaxlm.SmoothedMin()."
            )
        # Papers differ in φ's sign. Between two bounds it must be that of min(a, b).
        one, zero = jnp.ones(1, u.dtype), jnp.zeros(1, u.dtype)
        sign = 1 if box.bounds is None else jnp.sign(self._phi(one, one, zero))

        def phi(a: Array, b: Array, w: Array) -> Array:
            return sign * self._phi(a, b, w)

        return on_box(phi, u, value, box.raised(smoothing), lambda a: phi(a, 0 * a, 0 * a))

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        one = jax.vmap(lambda pair, w: self.traced(pair, [*self.captured, w])[0])
        return one(jnp.stack([a, b], axis=1), w)
