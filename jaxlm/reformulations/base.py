"""What a reformulation provides, and how a function of one pair extends to a box."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.support.parameters import Tunable
from jaxlm.systems.system import Box


class Reformulation(Tunable):
    """Turns complementarity into equations, entry by entry, in a variable u of its choice."""

    # Whether u is something other than x.
    changes_variables: ClassVar[bool] = False
    # If not, a step that gets nowhere is examined for a missing slope.
    has_finite_slopes: ClassVar[bool] = True

    def prepared(self, dtype: np.dtype) -> "Reformulation":
        """What a solve in this precision runs. Any user's function in it has been traced."""
        return self

    def is_settled(self, residual: Array, tol: Array | float) -> Array | bool:
        """Whether a method may stop here if x solves the problem."""
        return True

    def position(self, u: Array, box: Box) -> Array:
        """The x that u stands for."""
        return u

    def variable(self, x: Array, value: Array | None, box: Box) -> Array:
        """The u to start from, given x and perhaps G(x)."""
        return x

    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        """Zero exactly where `position(u)` and `value` are complementary, if `smoothing` is 0.

        A solve uses it in dozens of places, so implementations are jitted to be traced once.
        """
        raise NotImplementedError


def on_box(
    phi: Callable[[Array, Array, Array], Array],
    x: Array,
    value: Array,
    box: Box,
    beyond: Callable[[Array], Array] = lambda a: a,
) -> Array:
    """Extend φ(a, b, w), which vanishes where a, b ≥ 0 and ab = w, to any bounds.

    Each entry is paired with one of its bounds, the one nearer to x − G. The barrier term of
    the other, far bound is moved into b, so every φ has the same roots. `beyond` is
    φ(a, 0, 0) for a negative a.
    """
    if box.bounds is None:
        return phi(x, value, box.weight)
    has_lower, has_upper = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    lower, upper = jnp.where(has_lower, box.lower, 0), jnp.where(has_upper, box.upper, 0)
    fixed = box.lower == box.upper
    both = has_lower & has_upper & ~fixed

    low = jnp.where(both, x - value < (lower + upper) / 2, has_lower)
    sign = jnp.where(low, 1, -1)
    near = jnp.where(low, x - lower, upper - x)
    far = jnp.where(both, jnp.where(low, upper - x, x - lower), 1)
    radius = jnp.where(both, (upper - lower) / 2, 1)
    far_barrier = jnp.where(both, box.weight / jnp.maximum(far, radius), 0)

    paired = phi(near, sign * value + far_barrier, box.weight)
    paired = jnp.where(far < 0, jnp.maximum(paired, -beyond(far)), paired)
    return jnp.where(fixed, x - lower, jnp.where(has_lower | has_upper, sign * paired, value))
