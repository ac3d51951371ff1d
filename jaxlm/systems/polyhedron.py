"""The linear constraints of a problem given by matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix


class Polyhedron(NamedTuple):
    """The x with lower ≤ Ax ≤ upper and x_lower ≤ x ≤ x_upper."""

    A: AnyMatrix
    lower: Array
    upper: Array
    x_lower: Array
    x_upper: Array

    @classmethod
    def in_orthant(cls, A: AnyMatrix, lower: Array, upper: Array, free: int = 0) -> "Polyhedron":
        """With x ≥ 0, but for that many entries at its end."""
        size = A.shape[1]
        x_lower = jnp.pad(jnp.zeros(size - free, lower.dtype), (0, free), constant_values=-jnp.inf)
        return cls(A, lower, upper, x_lower, jnp.full_like(x_lower, jnp.inf))
