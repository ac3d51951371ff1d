"""What the problems that are given by matrices share."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.linalg.coordinates import AnyMatrix, Coordinates, Pattern
from jaxlm.linalg.reading import as_matrix
from jaxlm.problems import inputs
from jaxlm.problems.base import Prepared, Problem, Variables, start_vectors
from jaxlm.problems.cones import cone_weights
from jaxlm.problems.labels import checked_labels
from jaxlm.support import meshes
from jaxlm.support.arrays import as_array, inspecting
from jaxlm.support.pytree import is_traced, replace, static
from jaxlm.systems.cones.product import Stated


class MatrixProblem(Problem):
    """A problem whose fields are the matrices that `matrices` names, and vectors."""

    # The vectors that were given as columns, and so may yet be one number for each instance.
    _columns: tuple[str, ...] = static(default=(), kw_only=True)

    def matrices(self) -> tuple[str, ...]:
        raise NotImplementedError

    def sizes(self) -> Variables:
        """The lengths of x, s and y; None for a part that a start does not use."""
        raise NotImplementedError

    def prepare(self, x0: Any, batch: bool) -> Prepared:
        problem = replace(self, _columns=()) if self._columns else self
        pairs = list(zip(jax.tree.leaves(self), ranks := self._ranks(), strict=True))
        lengths = {len(a) for a, rank in pairs if np.ndim(a) > rank} if batch else None
        start = Variables() if x0 is None else start_vectors(x0, self.sizes(), lengths)
        given = [part for part in start if part is not None]
        if lengths is not None:
            lengths |= {len(part) for part in given if part.ndim > 1}
        for name in self._columns:
            values = getattr(self, name)
            if values.ndim == 1 and inputs.is_batch_axis(len(values), lengths):
                problem = replace(problem, **self.one_each(name, values[:, None]))
        arrays = [] if isinstance(x0, list | float) else given
        dtype = inputs.precision(*(leaf for leaf, _ in pairs), *arrays)
        return Prepared(problem, start, ranks + [1] * len(given), dtype)

    def _ranks(self) -> list[int]:
        return [
            2 if field.name in self.matrices() and not isinstance(value, Coordinates) else 1
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) is not None and not field.metadata.get("static")
        ]

    def one_each(self, name: str, column: Any) -> dict[str, Any]:
        """The fields that change if a vector is read as one number for each instance."""
        if name == "w" and (sizes := getattr(self, "cones", None)):
            return {name: cone_weights(column, sizes, batch=set())}
        return {name: inputs.as_vector(name, column, len(column), scalar=True, batch=set())}

    @property
    def has_cones(self) -> bool:
        return getattr(self, "cones", None) is not None

    def may_be_unweighted(self) -> bool:
        if self.has_cones or (w := getattr(self, "w", None)) is None:
            return False
        if is_traced(w) or not getattr(w, "is_fully_addressable", True):
            return True
        with inspecting(w) as (w,):
            return not w.any(axis=-1).all()

    def unknown_count(self) -> int:
        return self.sizes().x + (self.sizes().y or 0)

    def densified(self, largest: int) -> Self:
        sparse = {name: a for name, a in vars(self).items() if isinstance(a, Coordinates)}
        needed = sum(math.prod(a.shape) * a.dtype.itemsize for a in sparse.values())
        if not sparse or self.unknown_count() > largest or needed > inputs.HOST_BYTES:
            return self
        if is_traced(sparse) or not meshes.is_on_one_device(sparse):
            return self
        return replace(self, **{name: _dense(matrix) for name, matrix in sparse.items()})

    def sparsity(self, pattern: Pattern | None) -> tuple[Self, Pattern | None]:
        if pattern is not None:
            raise ValueError(
                f"The pattern of a {type(self).__name__} comes from its matrices: pass them as "
                "scipy.sparse matrices, and use Sparse() with no pattern."
            )
        return replace(
            self, **{name: _sparse(getattr(self, name)) for name in self.matrices()}
        ), None


class Data:
    """Reads a constructor's arguments into arrays of one precision and matching shapes."""

    def __init__(self, **arguments: Any) -> None:
        self._arguments = arguments
        self._arrays: dict[str, Any] = {}
        self._batches: dict[str, tuple[int, ...]] = {}
        self._columns: list[str] = []
        self._labels = checked_labels(**arguments)

    def matrix(
        self, name: str, rows: int | None = None, columns: int | None = None, why: str = ""
    ) -> tuple[int, int]:
        """Read a matrix and return its shape. If it may be empty, None stands for that."""
        value = self._arguments[name]
        may_be_empty = columns == 0 or (rows is None and columns is not None)
        array: Any = np.zeros(0, int) if value is None and may_be_empty else as_matrix(name, value)
        if may_be_empty and 0 in array.shape and array.ndim <= 2:
            array = np.zeros((rows or 0, columns or 0), int)
        elif array.ndim < 2:
            array = array.reshape((-1, 1) if columns == 1 else (1, -1))
        if rows not in (None, array.shape[-2]) or columns not in (None, array.shape[-1]):
            expected = f"({'m' if rows is None else rows}, {columns})"
            raise ValueError(f"{name} must have shape {expected}{why}, but has shape {array.shape}")
        if columns is None and array.shape[-1] == 0:
            raise ValueError(f"{name} must have at least one column, but has shape {array.shape}")
        if isinstance(array, Coordinates):
            inputs.require_finite(name, array.values, 1)
        else:
            inputs.require_finite(name, array, 2)
        self._arrays[name], self._batches[name] = array, array.shape[:-2]
        return array.shape[-2:]

    def square_matrix(self, name: str) -> int:
        rows, columns = self.matrix(name)
        if rows != columns:
            raise ValueError(f"{name} must be square, but has shape {self._arrays[name].shape}")
        return rows

    def substitute(self, name: str, value: Any) -> None:
        self._arguments[name] = value

    def vector(
        self, name: str, size: int, scalar: bool = False, batch: inputs.Lengths = None
    ) -> Any:
        """Read a vector and return it, for the caller to check its entries."""
        value = self._arguments[name]
        array = np.zeros(0, int) if value is None and size == 0 else as_array(name, value)
        batch = batch or self._lengths()
        vector = self._arrays[name] = inputs.as_vector(name, array, size, scalar, batch)
        if scalar and inputs.is_column(array, size) and batch is None:
            self._columns.append(name)
        if array.ndim:
            self._batches[name] = vector.shape[:-1]
        return vector

    def _lengths(self) -> inputs.Lengths:
        return {batch[0] for batch in self._batches.values() if batch not in ((), (1,))} or None

    def finite_vector(self, name: str, size: int) -> None:
        inputs.require_finite(name, self.vector(name, size), 1)

    def weights(self, name: str, size: int, cones: Stated | None = None) -> Any:
        batch, vector = self._lengths(), self.vector(name, size, scalar=True)
        if cones is None:
            inputs.require_weights(name, vector)
        else:
            self._arrays[name] = cone_weights(self._arguments[name], cones, batch)
        return self._arrays[name]

    def fields(self) -> dict[str, Any]:
        """The arrays read so far, ready to be stored."""
        batches = {name: batch for name, batch in self._batches.items() if batch not in ((), (1,))}
        if len(set(batches.values())) > 1:
            raise ValueError(f"The batch axes must agree, but their shapes are {batches}")
        # Python numbers and lists have no precision of their own.
        typed = [name for name, value in self._arguments.items() if hasattr(value, "shape")]
        dtype = inputs.precision(*(self._arrays[name] for name in typed))

        # If all else has a batch axis, scalars and empty arrays get it too, so `vmap` can map it.
        real = {batch for name, batch in self._batches.items() if 0 not in self._arrays[name].shape}
        common = real.pop() if len(real) == 1 else ()
        fields: dict[str, Any] = {}
        for name, array in self._arrays.items():
            filler = name not in self._batches or (0 in array.shape and not self._batches[name])
            if common and filler:
                xp = np if isinstance(array, np.ndarray) else jnp
                array = xp.broadcast_to(array, common + array.shape)
            fields[name] = jax.tree.map(lambda leaf: inputs.stored(leaf, dtype), array)
        notes = {"_columns": tuple(self._columns), "_labels": self._labels}
        return fields | {name: note for name, note in notes.items() if note}


def _dense(matrix: Coordinates) -> Any:
    """In NumPy, as JAX would compile a scatter for each pattern."""
    entries, pattern = np.zeros(matrix.shape, matrix.dtype), matrix.pattern
    places: Any = ..., pattern.rows, pattern.columns
    np.add.at(entries, places, jax.device_get(matrix.values))
    return inputs.stored(entries, matrix.dtype)


def _sparse(matrix: Any) -> AnyMatrix:
    """A concrete dense matrix without the entries that are zero in every instance."""
    if isinstance(matrix, Coordinates) or is_traced(matrix):
        return matrix
    entries = np.asarray(matrix)
    pattern = Pattern.of(np.any(entries != 0, axis=tuple(range(matrix.ndim - 2))))
    return Coordinates(
        inputs.stored(entries[..., pattern.rows, pattern.columns], matrix.dtype), pattern
    )
