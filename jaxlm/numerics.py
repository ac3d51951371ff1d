"""Small array functions that are safe where the obvious ones are not."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def epsilon(array: Any) -> float:
    """The spacing of floating-point numbers at 1 in the array's precision."""
    return float(jnp.finfo(array.dtype).eps)


def largest(values: Array) -> Array:
    """max |values|: infinite if any is NaN, and 0 if there are none.

    XLA's `max` drops NaN on large CPU arrays, which would let a NaN instance pass as solved.
    """
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)), initial=0.0)


def norm(values: Array) -> Array:
    """The 2-norm of a vector."""
    return jnp.sqrt(jnp.dot(values, values))


def safe_sqrt(values: Array) -> Array:
    """√max(values, 0), with slope 0 at 0 instead of infinity. NaN stays NaN."""
    zero = values <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, values)))


def positive_or(values: Array, fallback: Array | float) -> Array:
    """The values where they can serve as a scale, and the fallback elsewhere."""
    return jnp.where((values > 0) & (values < jnp.inf), values, fallback)


def pad_to(values: Array, size: int, fill: float = 0.0) -> Array:
    """A vector lengthened at its end."""
    return jnp.pad(values, (0, size - values.size), constant_values=fill)
