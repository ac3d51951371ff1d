"""A matrix problem without weights, written in its multipliers alone.

Find multipliers a such that b = Ha + c lies between the bounds, with aᵢ ≥ 0 where bᵢ is at its
lower bound, aᵢ ≤ 0 at its upper one, and aᵢ = 0 between them. An LCP is already in this form. A
strictly convex program has it with H = AP⁻¹Aᵀ and b = Ax.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.kernels.active_set import active_set


class Dual(NamedTuple):
    """The form, and the way back from it.

    Attributes:
        usable: Whether the problem has this form, with a symmetric H.
        unknowns: The system's unknowns from a and b.
    """

    H: Array
    c: Array
    lower: Array
    upper: Array
    usable: Array
    unknowns: Callable[[Array, Array], Array]

    def solved(self) -> Array:
        """The system's unknowns by an active-set method, or NaN if that finds none.

        If the rows contradict each other, the multipliers are huge along the ray that proves it.
        """
        c = jnp.where(self.usable, self.c, jnp.nan)
        return self.unknowns(*active_set(self.H, c, self.lower, self.upper))
