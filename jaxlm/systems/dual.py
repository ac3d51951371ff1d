"""A matrix problem without weights, written in its multipliers alone.

Find multipliers a such that b = Ha + c lies between the bounds, with aᵢ ≥ 0 where bᵢ is at its
lower bound, aᵢ ≤ 0 at its upper one, and aᵢ = 0 between them. An LCP is already in this form. A
strictly convex program has it with H = AP⁻¹Aᵀ and b = Ax.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.support.numerics import positive_or


class Dual(NamedTuple):
    """The form, and the way to it and back.

    Attributes:
        transposed: Hᵀ.
        offset: c.
        usable: Whether the problem has this form, with an H that could be positive semidefinite.
        multipliers: a from the system's unknowns.
        unknowns: The system's unknowns from a and b.
        conditioning: A lower bound on the condition number of the matrix that H inverts.
    """

    transposed: Array
    offset: Array
    lower: Array
    upper: Array
    usable: Array
    multipliers: Callable[[Array], Array]
    unknowns: Callable[[Array, Array], Array]
    conditioning: Array | float = 1.0

    def with_unit_diagonal(self) -> "Dual":
        """The same problem with each pair rescaled, so that a and b are in one unit."""
        size = jnp.sqrt(positive_or(jnp.diagonal(self.transposed), 1.0))
        scale = 1 / size

        def unknowns(a: Array, b: Array) -> Array:
            # Scaling a bound there and back would round it.
            inside = jnp.where(a < 0, self.upper, jnp.clip(b * size, self.lower, self.upper))
            return self.unknowns(a * scale, jnp.where(a > 0, self.lower, inside))

        return Dual(
            scale[:, None] * self.transposed * scale,
            scale * self.offset,
            scale * self.lower,
            scale * self.upper,
            self.usable,
            lambda x: self.multipliers(x) * size,
            unknowns,
            self.conditioning,
        )
