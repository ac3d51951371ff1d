"""Friction cones ‖r_T‖ ≤ μ r_N, with Coulomb's law in place of complementarity."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlm.support.numerics import safe_sqrt
from jaxlm.support.parameters import Number
from jaxlm.systems.cones.second_order import SecondOrder, length


class Coulomb(SecondOrder):
    """`friction` has each contact's μ."""

    friction: Array

    has_friction: ClassVar[bool] = True

    @property
    def slope(self) -> Array:
        return self.friction[:, None]

    def dual(self, value: Array) -> Array:
        """De Saxcé's û = u + (μ‖u_T‖, 0, 0)."""
        normal, tangent = self.split(value)
        return self.joined(normal + self.slope * length(tangent), tangent)

    def fischer_burmeister(self, a: Array, b: Array, w: Array, tau: Number) -> Array:
        """Alart and Curnier's equations, doubled to match φ(r_N, u_N; w) in their first row.

        r_T is the projection of t = r_T − u_T on a disc of radius ρ = μp, where
        p = max(r_N − u_N, 0). A weight rounds the border between stick and slip to
        (ρ − ‖r_T‖)‖u_T‖ = w‖r_T‖/p, which holds in any units. That is a quadratic for the factor by
        which t shrinks.
        """
        r, u, w, mu = self.split(a), self.split(b), self.split(w).head, self.slope
        gap, t = r.head - u.head, r.tail - u.tail
        normal = r.head + u.head - safe_sqrt(gap**2 + tau * r.head * u.head + (4 - tau) * w)
        p, n = (gap + safe_sqrt(gap**2 + 4 * w)) / 2, length(t)
        total = p * (mu * p + n)
        divisor = total + w + safe_sqrt((p * (mu * p - n)) ** 2 + w * (2 * total + w))
        shrink = 2 * mu * p**2 / jnp.where(divisor == 0, 1, divisor)
        return self.joined(normal, 2 * (r.tail - shrink * t))
