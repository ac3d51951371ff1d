"""Factoring J = diag(shift) + diag(left) G diag(right) for a sparse G, in NumPy and in float64."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxlm.linalg.coordinates import Pattern
from jaxlm.linalg.kernels.host.ordering import Ordering, find_ordering


class _Settings(NamedTuple):
    # SuperLU does twice the arithmetic of qdldl, but in dense blocks. That pays from this many
    # multiplications for each entry of the factor.
    supernodal_work: int = 250
    pivot_threshold: float = 0.03  # Of its column: small enough that most pivots keep the sparsity.
    dense_row_scale: float = 2.0**-30  # So dense rows become pivots only when no other row can.
    regularisations: tuple[float, ...] = (1e-9, 1e-6)  # For poor or singular factors, in turn.
    accurate: float = 1e-11  # The relative residual that refinement aims for,
    poor: float = 1e-5  # and one that calls for safer factors.
    refinements: int = 8  # Factors that need more are poor.


settings = _Settings()


# The bytes for an entry of L and its mirror image in U, with their indices.
_BYTES_PER_ENTRY = 24

_Inverse = Callable[[np.ndarray, bool], np.ndarray]


class Structure(NamedTuple):
    """What is known of G when the code is compiled.

    Attributes:
        negated: The ranges of rows whose sign may have to change to make G symmetric.
        definite: Whether J is quasi-definite with those signs, so that no pivoting is needed.
    """

    pattern: Pattern
    negated: tuple[tuple[int, int], ...] = ()
    definite: bool = False

    def factor_bytes(self) -> int:
        return _BYTES_PER_ENTRY * int(find_ordering(self.pattern).counts.sum())


class Factoriser:
    """Solves with the matrices of one structure. It keeps the factors of the latest."""

    def __init__(self, structure: Structure) -> None:
        self.structure, pattern = structure, structure.pattern
        self._ordering: Ordering = find_ordering(pattern)
        order, size = self._ordering.order, len(self._ordering.order)
        self._signs = np.ones(size)
        for start, stop in structure.negated:
            self._signs[start:stop] = -1
        self._signs = self._signs[order]

        # The matrix is stored in the order of elimination, by columns, with its whole diagonal.
        place, diagonal = np.argsort(order), np.arange(size) * (size + 1)
        rows, columns = place[pattern.rows], place[pattern.columns]
        mirrored = [rows * size + columns] if self._ordering.symmetric else []
        keys = np.sort(np.concatenate([columns * size + rows, diagonal, *mirrored]))
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self._columns, self._rows = np.divmod(keys, size)
        self._slots = np.searchsorted(keys, columns * size + rows)
        self._diagonal = np.searchsorted(keys, diagonal)
        self._mirror = np.argsort(self._rows, kind="stable")
        self._upper = np.flatnonzero(self._rows <= self._columns)
        self._matrix, self._triangle = self._empty(slice(None)), self._empty(self._upper)
        self._ldl: Any = None
        self.forget()

    def forget(self) -> None:
        """Free the factors."""
        self._given: list[np.ndarray] = []
        self._inverse: _Inverse | None = None
        self._safer: Iterator[_Inverse] = iter(())

    def _empty(self, part: Any) -> Any:
        rows, size = self._rows[part].astype(np.int32), len(self._signs)
        starts = np.searchsorted(self._columns[part], np.arange(size + 1)).astype(np.int32)
        return scipy.sparse.csc_matrix((np.zeros(len(rows)), rows, starts), (size, size))

    def holds(self, given: list[np.ndarray]) -> bool:
        return bool(self._given) and all(map(np.array_equal, given[::-1], self._given[::-1]))

    def factor(self, given: list[np.ndarray]) -> None:
        """Take G's values, left, right and shift."""
        self.forget()
        left, right, shift = (np.asarray(v, float)[self._ordering.order] for v in given[1:])
        entries = np.bincount(self._slots, given[0], len(self._rows))
        self._matrix.data = left[self._rows] * entries * right[self._columns]
        self._matrix.data[self._diagonal] += shift
        self._safer = self._inverses(entries, left, right, shift)
        self._inverse = next(self._safer, None)
        self._given = [np.array(array) for array in given]

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """J⁻¹rhs or J⁻ᵀrhs, which is NaN if J could not be factored."""
        order, size = self._ordering.order, np.abs(rhs).max()
        result = np.full(len(rhs), 0.0 if size == 0 else np.nan)
        rhs, least = np.asarray(rhs, float)[order] / size, np.inf
        while self._inverse is not None and 0 < size < np.inf:
            x, error = self._refined(self._inverse, rhs, transpose)
            if error < least:
                result[order], least = x * size, error
            if least <= settings.poor or (safer := next(self._safer, None)) is None:
                break
            self._inverse = safer
        return result

    def _refined(self, inverse: _Inverse, rhs: np.ndarray, transpose: bool) -> tuple[Any, float]:
        """Refinement by conjugate residuals, which a few wrong pivots delay but do not spoil."""
        matrix = self._matrix.T if transpose else self._matrix
        x, rest, scale = np.zeros_like(rhs), rhs, _norm(rhs)
        error, earlier = 1.0, []  # type: ignore[var-annotated]
        for count in range(settings.refinements):
            step = inverse(rest, transpose)
            change = matrix @ step
            for old_step, old_change in earlier:
                overlap = _dot(change, old_change)
                step, change = step - overlap * old_step, change - overlap * old_change
            earlier.append((step / _norm(change), change / _norm(change)))
            better = x + _dot(rest, earlier[-1][1]) * earlier[-1][0]
            rest = rhs - matrix @ better
            gain = _norm(rest) / scale / error
            if not gain < 1:
                break
            x, error = better, error * gain
            if error <= settings.accurate or (gain > 0.5 and count > 0):
                break
        return x, error

    def _inverses(
        self, entries: np.ndarray, left: np.ndarray, right: np.ndarray, shift: np.ndarray
    ) -> Iterator[_Inverse]:
        """Factorisations of J or of a matrix close to it, from the quickest to the safest."""
        if not np.isfinite(self._matrix.data).all():
            return
        signed = self._signs[self._rows] * entries
        symmetric = self._ordering.symmetric and left.min() >= 0 and right.min() > 0
        symmetric = symmetric and np.allclose(signed, signed[self._mirror], 1e-6, 0)

        def by_symmetry(amount: float) -> _Inverse:
            return self._symmetric_inverse(signed, left, right, shift + amount)

        ladder: list[tuple[Callable[[float], _Inverse], float]] = []
        if self._ordering.symmetric:
            ladder += [(by_symmetry if symmetric else self._unpivoted_inverse, 0.0)]
        if symmetric and self.structure.definite:
            ladder += [(by_symmetry, amount) for amount in settings.regularisations]
        else:
            ladder += [(self._pivoted_inverse, a) for a in (0.0, settings.regularisations[0])]
        for factor, amount in ladder:
            with contextlib.suppress(RuntimeError):  # Both libraries raise it for a zero pivot.
                yield factor(amount)

    def _symmetric_inverse(
        self, signed: np.ndarray, left: np.ndarray, right: np.ndarray, shift: np.ndarray
    ) -> _Inverse:
        """J = TSKT⁻¹, with T = √(left / right), the signs S, and a symmetric K."""
        similarity = np.maximum(np.sqrt(left / right), 1e-50)
        scale = similarity * right
        values = scale[self._rows] * signed * scale[self._columns]
        values[self._diagonal] += self._signs * shift
        if self._ordering.work > settings.supernodal_work * self._ordering.counts.sum():
            solve = self._superlu(values).solve
        else:
            self._triangle.data = values[self._upper]
            if self._ldl is None:
                self._ldl = qdldl.Solver(self._triangle, upper=True)
            else:
                self._ldl.update(self._triangle, upper=True)
                if not self._ldl.factors()[1].all():  # Only the first factorisation checks this.
                    raise RuntimeError("zero pivot")
            solve = self._ldl.solve
        before = self._signs / similarity
        return lambda v, flip: (
            before * solve(similarity * v) if flip else similarity * solve(before * v)
        )

    def _unpivoted_inverse(self, amount: float) -> _Inverse:
        """Refinement makes up for small pivots. Exchanging them would triple a network's fill."""
        solve = self._superlu(self._shifted(amount)).solve
        return lambda v, flip: solve(v, "T" if flip else "N")

    def _pivoted_inverse(self, amount: float) -> _Inverse:
        dense = self._ordering.dense_rows[self._ordering.order]
        scale = np.where(dense, settings.dense_row_scale, 1)
        # Only COLAMD's order bounds the fill whatever the pivots are.
        order = "COLAMD" if self._ordering.symmetric else "NATURAL"
        values = self._shifted(amount) * scale[self._rows]
        solve = self._superlu(values, order, settings.pivot_threshold).solve
        return lambda v, flip: scale * solve(v, "T") if flip else solve(scale * v)

    def _shifted(self, amount: float) -> np.ndarray:
        values = self._matrix.data.copy()
        values[self._diagonal] += amount
        return values

    def _superlu(self, values: np.ndarray, order: str = "NATURAL", threshold: float = 0.0) -> Any:
        like = self._matrix
        matrix = scipy.sparse.csc_matrix((values, like.indices, like.indptr), like.shape)
        options = {"SymmetricMode": threshold == 0, "Equil": False}
        return splu(matrix, order, threshold, options=options)


def _dot(a: np.ndarray, b: np.ndarray) -> Any:
    return np.einsum("i,i", a, b)  # BLAS would wake its threads for this.


def _norm(vector: np.ndarray) -> Any:
    return np.sqrt(_dot(vector, vector))
