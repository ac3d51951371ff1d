"""The modulus change of variables."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.reformulations.base import Reformulation
from jaxlm.support.numerics import norm_inf, safe_sqrt
from jaxlm.systems.system import Box


class Modulus(Reformulation):
    """Substitute x = |u| + u and s = |u| − u, and solve F(x) − s = 0 for u.

    With weights, |u| becomes √(u² + w). Its slope at 0 is 0. A start x₀ becomes u = x₀/2, and an
    earlier solution u = (x − s)/2. The function is only ever evaluated within the bounds.

    Examples:
        >>> method = jaxlm.TrustRegionLM(reformulation=jaxlm.Modulus())
        >>> print(jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]), method=method).x.round(3))
        [0.5]
    """

    changes_variables: ClassVar[bool] = True

    def is_settled(self, residual: Array, tol: Array | float) -> Array:
        # x can be right while the s that u stands for is not. The paper runs until both are.
        return norm_inf(residual) <= tol

    def position(self, u: Array, box: Box) -> Array:
        return _pair(u, box)[0]

    def variable(self, x: Array, value: Array | None, box: Box) -> Array:
        return x / 2 if value is None else (x - value) / 2

    @jax.jit
    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        return value - _pair(u, box.raised(smoothing))[1]


def _pair(u: Array, box: Box) -> tuple[Array, Array]:
    """The complementary pair (x, s) that u stands for."""
    if box.cones is not None:
        raise ValueError(
            "Modulus() has no form for cones or friction. Give the method "
            "reformulation=jaxlm.FischerBurmeister() or jaxlm.SmoothedMin(), or use Auto()."
        )
    w = box.weight
    if box.bounds is None:
        return _plus_modulus(u, w), _plus_modulus(-u, w)
    has_lower, has_upper = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    lower, upper = jnp.where(has_lower, box.lower, 0), jnp.where(has_upper, box.upper, 0)
    fixed = box.lower == box.upper
    both = has_lower & has_upper & ~fixed

    # Each half of a finite box is an orthant, shifted so that the halves meet at its midpoint.
    low = jnp.where(both, 4 * u < lower + upper, has_lower)
    sign, bound = jnp.where(low, 1, -1), jnp.where(low, lower, upper)
    radius = jnp.where(both, (upper - lower) / 2, 1)
    inward = (sign * (2 * u - bound) - jnp.where(both, w / radius, 0)) / 2
    near = _plus_modulus(inward, w)
    far_barrier = jnp.where(both, w / jnp.maximum(2 * radius - near, radius), 0)
    x, s = bound + sign * near, sign * (_plus_modulus(-inward, w) - far_barrier)

    free = ~(has_lower | has_upper)
    x = jnp.where(fixed, lower, jnp.where(free, 2 * u, x))
    return x, jnp.where(fixed, lower - 2 * u, jnp.where(free, 0, s))


def _plus_modulus(u: Array, w: Array) -> Array:
    """√(u² + w) + u, without cancellation."""
    modulus = safe_sqrt(u * u + w)
    return jnp.where(u < 0, w / jnp.where(u < 0, modulus - u, 1), modulus + u)
