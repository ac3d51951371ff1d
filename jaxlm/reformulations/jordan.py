"""The Fischer–Burmeister family on second-order cones, and its counterpart for Coulomb friction.

With the Jordan product a∘b = (aᵀb, a₀b̄ + b₀ā), squares and roots of a cone's elements behave as
those of numbers do, so φ keeps its formula.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.support.numerics import safe_sqrt
from jaxlm.support.parameters import Number
from jaxlm.systems.cones import inner, length
from jaxlm.systems.system import Box


class _Element(NamedTuple):
    """One element of each cone, as a column of heads and a matrix of tails."""

    head: Array
    tail: Array

    def times(self, other: "_Element") -> "_Element":
        head = self.head * other.head + inner(self.tail, other.tail)
        return _Element(head, self.head * other.tail + other.head * self.tail)

    def mixed(self, other: "_Element") -> Array:
        """The bilinear form whose value at (a, a) is the determinant a₀² − ‖ā‖²."""
        return self.head * other.head - inner(self.tail, other.tail)

    def plus(self, other: "_Element", factor: Number = 1.0) -> "_Element":
        return _Element(self.head + factor * other.head, self.tail + factor * other.tail)


def on_cones(x: Array, value: Array, box: Box, tau: Number) -> Array:
    """a + b − √(a² + b² + (τ − 2) a∘b + (4 − τ)w) for each cone."""
    cones = box.cones
    assert cones is not None
    a, b, w = (_Element(*cones.split(vector)) for vector in (x, value, box.weight))
    if cones.friction is not None:
        return cones.joined(*_coulomb(a, b, w.head, cones.friction[:, None], tau))
    return cones.joined(*a.plus(b).plus(_root(a, b, w, tau), -1))


def _root(a: _Element, b: _Element, w: _Element, tau: Number) -> _Element:
    """√t = (t + √det t) / √(2t₀ + 2√det t), where t = u² + cb² + (4 − τ)w.

    At a solution t is on the cone's edge, and t₀² − ‖t̄‖² would cancel to half its digits. So the
    determinant is summed from those of the parts.
    """
    u, c = a.plus(b, tau / 2 - 1), tau * (1 - tau / 4)
    first, second = u.times(u), b.times(b)
    squares = first.plus(second, c)
    determinant = u.mixed(u) ** 2 + (c * b.mixed(b)) ** 2 + 2 * c * first.mixed(second)
    determinant += (4 - tau) * (2 * squares.mixed(w) + (4 - tau) * w.mixed(w))
    t, product = squares.plus(w, 4 - tau), safe_sqrt(determinant)
    trace = safe_sqrt(2 * (t.head + product))
    return _Element(trace / 2, t.tail / jnp.where(trace == 0, 1, trace))


def _coulomb(r: _Element, u: _Element, w: Array, mu: Array, tau: Number) -> _Element:
    """Alart and Curnier's equations, doubled to match φ(r_N, u_N; w) in their first row.

    r_T is the projection of t = r_T − u_T on a disc of radius ρ = μp, where p = max(r_N − u_N, 0).
    A weight rounds the border between stick and slip to (ρ − ‖r_T‖)‖u_T‖ = w‖r_T‖/p, which holds
    in any units. That is a quadratic for the factor by which t shrinks.
    """
    gap, t = r.head - u.head, r.tail - u.tail
    normal = r.head + u.head - safe_sqrt(gap**2 + tau * r.head * u.head + (4 - tau) * w)
    p, n = (gap + safe_sqrt(gap**2 + 4 * w)) / 2, length(t)
    total = p * (mu * p + n)
    divisor = total + w + safe_sqrt((p * (mu * p - n)) ** 2 + w * (2 * total + w))
    return _Element(normal, 2 * r.tail - 4 * mu * p**2 / jnp.where(divisor == 0, 1, divisor) * t)
