"""Sparse matrices whose pattern is known when the code is compiled."""

import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxlm.support.numerics import concatenate
from jaxlm.support.pytree import Node, static


class Pattern:
    """The positions of a sparse matrix's entries. Equal patterns share compiled code."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, ...]) -> None:
        self.rows, self.columns = np.array(rows, np.int32), np.array(columns, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """The stored entries of a SciPy matrix, or the nonzeros of a dense one, each once."""
        compressed = scipy.sparse.csr_array(matrix, copy=True)
        compressed.sum_duplicates()
        entries = compressed.tocoo()
        return cls(entries.row, entries.col, entries.shape)

    def checked(self, shape: tuple[int, ...]) -> "Pattern":
        if self.shape != shape:
            raise ValueError(
                f"pattern must have the Jacobian's shape {shape}, but has {self.shape}"
            )
        return self

    def to_scipy(self) -> Any:
        ones = np.ones(len(self.rows), bool)
        return scipy.sparse.csr_array((ones, (self.rows, self.columns)), self.shape)

    @functools.cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.shape[::-1])

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self.shape, *(hashlib.sha256(a.data).digest() for a in (self.rows, self.columns))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]} × {self.shape[1]}, {len(self.rows)} entries)"


class Coordinates(Node):
    """A matrix as one value for each position of a pattern; repeated positions add up.

    A BCOO matrix would not do: its indices are traced under `jit`, and orderings need them.
    """

    values: Array
    pattern: Pattern = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape[:-1], *self.pattern.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "Coordinates":
        return Coordinates(self.values, self.pattern.transposed)

    def __matmul__(self, v: Array) -> Array:
        return self.totals(self.values * _take(v, self.pattern.columns), 1)

    def __add__(self, other: "Coordinates") -> "Coordinates":
        return gather([(self, 0, 0), (other, 0, 0)], self.pattern.shape)

    def __mul__(self, factor: Array | float) -> "Coordinates":
        """Scale by a number, or by one number for each stored value."""
        return Coordinates(self.values * factor, self.pattern)

    def __neg__(self) -> "Coordinates":
        return self * -1

    def scaled(self, left: Array, right: Array) -> Array:
        """The stored values of diag(left) matrix diag(right)."""
        return _take(left, self.pattern.rows) * self.values * _take(right, self.pattern.columns)

    def totals(self, values: Array, axis: int) -> Array:
        """The sums along an axis, if these were the stored values."""
        indices = self.pattern.rows if axis else self.pattern.columns
        zeros = jnp.zeros(self.pattern.shape[1 - axis], values.dtype)
        return zeros.at[indices].add(values, **VALID_INDICES)

    def diagonal(self) -> Array:
        on_diagonal = jnp.where(self.pattern.rows == self.pattern.columns, self.values, 0)
        return self.totals(on_diagonal, 1)

    def todense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.dtype)
        return zeros.at[..., self.pattern.rows, self.pattern.columns].add(self.values)


AnyMatrix = Array | Coordinates

# Without these promises, XLA would check every index while it compiles.
VALID_INDICES: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _take(vector: Array, indices: np.ndarray) -> Array:
    return jnp.asarray(vector).at[indices].get(**VALID_INDICES)


def as_dense(matrix: AnyMatrix) -> Array:
    return matrix.todense() if isinstance(matrix, Coordinates) else matrix


def as_coordinates(matrix: AnyMatrix) -> Coordinates:
    """A dense matrix becomes one with a full pattern."""
    if isinstance(matrix, Coordinates):
        return matrix
    rows, columns = np.indices(matrix.shape[-2:]).reshape(2, -1)
    values = matrix.reshape(*matrix.shape[:-2], len(rows))
    return Coordinates(values, Pattern(rows, columns, matrix.shape[-2:]))


def identity(size: int, dtype: Any) -> Coordinates:
    index = np.arange(size)
    return Coordinates(jnp.ones(size, dtype), Pattern(index, index, (size, size)))


def gather(parts: list[tuple[Coordinates, int, int]], shape: tuple[int, int]) -> Coordinates:
    """One matrix from several, each with the row and column of its top left corner."""
    pattern = _gathered(tuple((part.pattern, top, left) for part, top, left in parts), shape)
    batch = jnp.broadcast_shapes(*(part.shape[:-2] for part, _, _ in parts))
    values = [jnp.broadcast_to(p.values, (*batch, p.values.shape[-1])) for p, _, _ in parts]
    return Coordinates(concatenate(values, axis=-1), pattern)


@functools.lru_cache(maxsize=8)
def _gathered(parts: tuple[tuple[Pattern, int, int], ...], shape: tuple[int, int]) -> Pattern:
    """One object for all uses, so that compiled code holds its indices once."""
    rows = np.concatenate([part.rows + top for part, top, _ in parts])
    return Pattern(rows, np.concatenate([part.columns + left for part, _, left in parts]), shape)
