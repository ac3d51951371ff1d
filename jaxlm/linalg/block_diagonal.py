"""Square matrices with small blocks along the diagonal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.support.crossovers import crossovers


class _Slots(NamedTuple):
    """For each row: its place in its block, the block's columns, and which are not padding."""

    places: np.ndarray
    columns: np.ndarray
    used: np.ndarray


def _narrow(*indices: np.ndarray) -> list[Any]:
    """JAX remembers the type that it gave an array, and int64 would not suit once x64 is off."""
    return [array.astype(np.int32) for array in indices]


@functools.lru_cache(maxsize=8)
def _slots(sizes: tuple[int, ...]) -> _Slots:
    starts, offsets = np.repeat(np.cumsum(sizes) - sizes, sizes), np.arange(max(sizes))
    used = offsets < np.repeat(sizes, sizes)[:, None]
    places, columns = _narrow(np.arange(len(starts)) - starts, starts[:, None] + offsets * used)
    return _Slots(places, columns, used)


class BlockDiagonal(NamedTuple):
    """`values` has each row's part of its block, padded with zeros to the largest of `sizes`."""

    values: Array
    sizes: tuple[int, ...]

    @classmethod
    def jacobian(
        cls, fn: Callable[[Array], Array], x: Array, sizes: tuple[int, ...]
    ) -> "BlockDiagonal":
        """The Jacobian of a function that acts on each block alone, by a pass for each place."""
        seeds = jnp.asarray(_slots(sizes).places == np.arange(max(sizes))[:, None], x.dtype)
        return cls(jax.vmap(lambda seed: jax.jvp(fn, (x,), (seed,))[1])(seeds).T, sizes)

    def leading(self, size: int) -> "BlockDiagonal":
        """The blocks in so many first rows."""
        count = np.searchsorted(np.cumsum(self.sizes), size, side="right")
        return BlockDiagonal(self.values[:size, : max(self.sizes[:count])], self.sizes[:count])

    def mv(self, v: Array) -> Array:
        return jnp.sum(self.values * v[_slots(self.sizes).columns], axis=1)

    def dense(self) -> Array:
        slots, size = _slots(self.sizes), len(self.values)
        columns = slots.columns
        if max(self.sizes) > crossovers.small_block:
            return jnp.where(columns[:, :1] == columns[:, 0], self.values[:, slots.places], 0)
        marks = (column[:, None] == np.arange(size) for column in columns.T)
        return sum(
            jnp.where(on, part[:, None], 0) for on, part in zip(marks, self.values.T, strict=True)
        )  # type: ignore[return-value]

    def coordinates(self) -> Coordinates:
        slots, size = _slots(self.sizes), len(self.values)
        rows, places = np.nonzero(slots.used)
        pattern = Pattern(rows, slots.columns[rows, places], (size, size))
        return Coordinates(self.values[rows, places], pattern)

    def times_dense(self, matrix: Array) -> Array:
        width, columns = max(self.sizes), _slots(self.sizes).columns
        if width > crossovers.small_block:
            return self._by_products(matrix)
        if min(self.sizes) < width:
            return sum(self.values[:, k, None] * matrix[columns[:, k]] for k in range(width))  # type: ignore[return-value]
        blocks, rows = self.values.reshape(-1, width, width), matrix.reshape(-1, width, len(matrix))
        product = sum(blocks[:, :, k, None] * rows[:, None, k] for k in range(width))
        return jnp.reshape(product, matrix.shape)

    def _by_products(self, matrix: Array) -> Array:
        """One batched product for the blocks of each size."""
        size_of, parts = np.repeat(self.sizes, self.sizes), []
        for size in np.unique(size_of):
            rows = np.flatnonzero(size_of == size).reshape(-1, size)
            parts.append((self.values[rows, :size] @ matrix[rows]).reshape(rows.size, -1))
        return jnp.concatenate(parts)[np.argsort(np.argsort(size_of, kind="stable"))]

    def times_sparse(self, matrix: Coordinates) -> Coordinates:
        entries, rows, places, targets, pattern = _product_plan(self.sizes, matrix.pattern)
        terms = self.values[rows, places] * matrix.values[entries]
        return Coordinates(
            jnp.zeros(len(pattern.rows), terms.dtype).at[targets].add(terms), pattern
        )


@functools.lru_cache(maxsize=8)
def _product_plan(sizes: tuple[int, ...], pattern: Pattern) -> tuple[Any, ...]:
    """Each entry of the matrix adds a term to its column in every row of its own row's block."""
    slots, size = _slots(sizes), pattern.shape[1]
    entries, within = np.nonzero(slots.used[pattern.rows])
    own = pattern.rows[entries]
    rows = slots.columns[own, within]
    keys, targets = np.unique(
        rows.astype(np.int64) * size + pattern.columns[entries], return_inverse=True
    )
    product = Pattern(*np.divmod(keys, size), pattern.shape)
    return *_narrow(entries, rows, slots.places[own], targets), product
