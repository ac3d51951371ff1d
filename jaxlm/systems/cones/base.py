"""What the solver needs of a product of cones. A new kind of cone is one more subclass."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.support.numerics import concatenate
from jaxlm.support.parameters import Number
from jaxlm.support.pytree import Node, static


class Cones(Node):
    """How the paired unknowns are grouped: `sizes` has the number in each cone."""

    sizes: tuple[int, ...] = static()

    has_friction: ClassVar[bool] = False

    @property
    def identity(self) -> np.ndarray:
        """The Jordan identity e, as a mask of its ones."""
        raise NotImplementedError

    def contains(self, vectors: Any, eps: float) -> Any:
        """Whether each entry's cone holds it, but for rounding. It takes NumPy's batches too."""
        raise NotImplementedError

    def projected(self, vector: Array) -> Array:
        """The nearest point of the cones."""
        raise NotImplementedError

    def fischer_burmeister(self, a: Array, b: Array, w: Array, tau: Number) -> Array:
        """a + b − √(a² + b² + (τ − 2) a∘b + (4 − τ)w), with the Jordan product."""
        raise NotImplementedError

    def dual(self, value: Array) -> Array:
        """The vector that a solution's G puts in the dual cones."""
        return value

    def pooled(self, sizes: Array) -> Array:
        """Sizes, with each in a cone raised to that cone's largest. Later entries are kept."""
        count = sum(self.sizes)
        rows = self._rows(sizes[:count])
        most = jnp.broadcast_to(jnp.max(rows, axis=1, keepdims=True), rows.shape)
        return concatenate([self._entries(most), sizes[count:]])

    @property
    def _used(self) -> np.ndarray:
        return np.arange(max(self.sizes)) < np.array(self.sizes)[:, None]

    def _rows(self, vector: Array) -> Array:
        """A row for each cone, padded with zeros."""
        if (used := self._used).all():
            return vector.reshape(used.shape)
        return jnp.where(used, vector[used.cumsum().reshape(used.shape) - 1], 0)

    def _entries(self, rows: Array) -> Array:
        return rows.ravel() if self._used.all() else rows.ravel()[np.flatnonzero(self._used)]
