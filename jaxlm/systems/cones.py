"""A product of second-order cones, in each of which x₀ ≥ ‖(x₁, x₂, …)‖."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.support.numerics import concatenate, epsilon, positive_or, safe_sqrt
from jaxlm.support.pytree import Node, static


class Cones(Node):
    """How the paired unknowns are grouped.

    Attributes:
        friction: If given, each cone is a contact with this coefficient μ, and obeys Coulomb's law.
    """

    sizes: tuple[int, ...] = static()
    friction: Array | None = None

    @property
    def heads(self) -> np.ndarray:
        """Which entries are the first of their cone. As numbers, this is the identity e."""
        return np.isin(np.arange(sum(self.sizes)), np.cumsum(self.sizes) - self.sizes)

    @property
    def _used(self) -> np.ndarray:
        return np.arange(max(self.sizes)) < np.array(self.sizes)[:, None]

    def split(self, vector: Array) -> tuple[Array, Array]:
        """A row for each cone: its head, and its tail padded with zeros."""
        used = self._used
        if used.all():
            rows = vector.reshape(used.shape)
        else:
            rows = jnp.where(used, vector[used.cumsum().reshape(used.shape) - 1], 0)
        return rows[:, :1], rows[:, 1:]

    def joined(self, head: Array, tail: Array) -> Array:
        entries, used = concatenate([head, tail], -1).ravel(), self._used
        return entries if used.all() else entries[np.flatnonzero(used)]

    def pooled(self, sizes: Array) -> Array:
        """Sizes, with each in a cone raised to that cone's largest. Later entries are kept."""
        count = sum(self.sizes)
        head, tail = self.split(sizes[:count])
        most = jnp.max(concatenate([head, tail], -1), axis=1, keepdims=True)
        return concatenate([self.joined(most, jnp.broadcast_to(most, tail.shape)), sizes[count:]])

    def holds(self, vector: Array) -> Array:
        """Whether the vector is in the second-order cones, but for rounding."""
        head, tail = self.split(vector)
        return jnp.all((length(tail) <= head * (1 + 4 * epsilon(head))) & (head < jnp.inf))

    def projected(self, vector: Array) -> Array:
        """The nearest point of the cones, which for contacts are ‖tail‖ ≤ μ head."""
        head, tail = self.split(vector)
        size = positive_or(jnp.abs(tail).sum(1, keepdims=True), 1.0)  # Squares could underflow.
        radius = size * length(tail / size)
        slope = 1.0 if self.friction is None else self.friction[:, None]
        inside = (radius <= slope * head) & (head >= 0)
        # This sum can cancel. If XLA computed it twice, head and tail might not agree.
        edge = lax.optimization_barrier(jnp.maximum(head + slope * radius, 0) / (1 + slope**2))
        shrink = jnp.where(inside, 1, slope * edge / jnp.where(radius > 0, radius, 1))
        return self.joined(jnp.where(inside, head, edge), shrink * tail)


def inner(a: Array, b: Array) -> Array:
    """The inner product of each row, as a column. XLA fuses a short sum only if it is spelt out."""
    if not 0 < a.shape[1] <= 4:
        return jnp.sum(a * b, axis=1, keepdims=True)
    return sum(a[:, k : k + 1] * b[:, k : k + 1] for k in range(a.shape[1]))  # type: ignore[return-value]


def length(tail: Array) -> Array:
    return safe_sqrt(inner(tail, tail))
