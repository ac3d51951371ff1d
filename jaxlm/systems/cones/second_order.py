"""Second-order cones, in each of which x₀ ≥ ‖x̄‖.

With the Jordan product a∘b = (aᵀb, a₀b̄ + b₀ā), squares and roots of a cone's elements behave as
those of numbers do, so φ keeps its formula.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.support.numerics import concatenate, positive_or, safe_sqrt
from jaxlm.support.parameters import Number
from jaxlm.systems.cones.base import Cones


class Element(NamedTuple):
    """One element of each cone, as a column of heads and a matrix of tails."""

    head: Array
    tail: Array

    def times(self, other: "Element") -> "Element":
        head = self.head * other.head + _inner(self.tail, other.tail)
        return Element(head, self.head * other.tail + other.head * self.tail)

    def mixed(self, other: "Element") -> Array:
        """The bilinear form whose value at (a, a) is the determinant a₀² − ‖ā‖²."""
        return self.head * other.head - _inner(self.tail, other.tail)

    def plus(self, other: "Element", factor: Number = 1.0) -> "Element":
        return Element(self.head + factor * other.head, self.tail + factor * other.tail)


class SecondOrder(Cones):
    """Cones of any sizes. One of size 1 is an ordinary pair."""

    @property
    def identity(self) -> np.ndarray:
        return np.isin(np.arange(sum(self.sizes)), np.cumsum(self.sizes) - self.sizes)

    @property
    def slope(self) -> Number:
        """Each cone is ‖x̄‖ ≤ slope · x₀."""
        return 1.0

    def split(self, vector: Array) -> Element:
        rows = self._rows(vector)
        return Element(rows[:, :1], rows[:, 1:])

    def joined(self, head: Array, tail: Array) -> Array:
        return self._entries(concatenate([head, tail], -1))

    def contains(self, vectors: Any, eps: float) -> Any:
        starts, used = np.flatnonzero(self.identity), self._used[:, 1:]
        tails = vectors[..., (starts[:, None] + np.arange(1, max(self.sizes))) * used] * used
        heads, radii = vectors[..., starts], (tails**2.0).sum(-1) ** 0.5
        inside = (radii <= (1 + 4 * eps) * heads) & (heads < np.inf)
        return inside[..., np.cumsum(self.identity) - 1]

    def projected(self, vector: Array) -> Array:
        (head, tail), slope = self.split(vector), self.slope
        size = positive_or(jnp.abs(tail).sum(1, keepdims=True), 1.0)  # Squares could underflow.
        radius = size * length(tail / size)
        inside = (radius <= slope * head) & (head >= 0)
        # This sum can cancel. If XLA computed it twice, head and tail might not agree.
        edge = lax.optimization_barrier(jnp.maximum(head + slope * radius, 0) / (1 + slope**2))
        shrink = jnp.where(inside, 1, slope * edge / jnp.where(radius > 0, radius, 1))
        return self.joined(jnp.where(inside, head, edge), shrink * tail)

    def fischer_burmeister(self, a: Array, b: Array, w: Array, tau: Number) -> Array:
        return a + b - self.joined(*_root(self.split(a), self.split(b), self.split(w), tau))


def _root(a: Element, b: Element, w: Element, tau: Number) -> Element:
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
    return Element(trace / 2, t.tail / jnp.where(trace == 0, 1, trace))


def _inner(a: Array, b: Array) -> Array:
    """The inner product of each row, as a column. XLA fuses a short sum only if it is spelt out."""
    if not 0 < a.shape[1] <= 4:
        return jnp.sum(a * b, axis=1, keepdims=True)
    return sum(a[:, k : k + 1] * b[:, k : k + 1] for k in range(a.shape[1]))  # type: ignore[return-value]


def length(tail: Array) -> Array:
    return safe_sqrt(_inner(tail, tail))
