"""A sparse G′, and the choice between factoring it as a band and on the host."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg import coordinates
from jaxlm.linalg.block_diagonal import BlockDiagonal
from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.linalg.kernels import Solve, banded
from jaxlm.linalg.kernels.host import calls as host
from jaxlm.linalg.kernels.host.factors import Structure
from jaxlm.linalg.kernels.host.ordering import find_ordering
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.linalg.products import Scales, scaled_sums
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import static

# The most that factors may take, unless the user says otherwise.
MAX_BYTES = 2**31


class _Settings(NamedTuple):
    """What a band on an accelerator may cost. These come from published rates, not a timing."""

    speedup: int = 1000  # Its multiplications for each of the host's.
    host_call_work: int = 10**8  # Those that it makes in the time of the calls to the host.


settings = _Settings()


def suits_band(pattern: Pattern, dtype: Any, max_bytes: int) -> bool:
    """Whether a band fits, and costs less than the host's factors."""
    rows, size = pattern.shape
    if rows != size:  # Its steps factor [I Kᵀ; K −I].
        ends = pattern.rows + size, pattern.columns
        pattern = Pattern(np.concatenate(ends), np.concatenate(ends[::-1]), (rows + size,) * 2)
    if pattern.shape[0] > platform().largest_banded_order:
        return False
    band = banded.find_band(pattern)
    if band.entries_held * dtype.itemsize > max_bytes:
        return False
    excess = band.block_rows * band.block**3 - settings.host_call_work
    return excess <= 0 or excess <= settings.speedup * find_ordering(pattern).work


class SparseMatrix(Operator):
    """G′ by its entries.

    Attributes:
        negated, definite: As in `Structure`.
        max_bytes: The most that factors may take.
    """

    entries: Coordinates
    max_bytes: int = static()
    negated: tuple[tuple[int, int], ...] = static(default=())
    definite: bool = static(default=False)

    def mv(self, v: Array) -> Array:
        return self.entries @ v

    def rmv(self, v: Array) -> Array:
        return self.entries.T @ v

    def sums(self, left: Scales, right: Scales, power: int, axis: int) -> Array:
        return scaled_sums(self.entries, left, right, power, axis)

    def diagonal(self) -> Array:
        return self.entries.diagonal()

    def between(self, shift: BlockDiagonal, left: BlockDiagonal, right: Array) -> Operator:
        product = left.times_sparse(self.entries * right[self.entries.pattern.columns])
        return SparseMatrix(product + shift.coordinates(), self.max_bytes)

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        pattern = self.entries.pattern
        shift = jnp.zeros_like(jacobian.right) if jacobian.shift is None else jacobian.shift
        arrays = self.entries.values, jacobian.left, jacobian.right, shift
        if suits_band(pattern, self.entries.dtype, self.max_bytes):
            return banded.factor(_assembled(pattern, *arrays))
        structure = Structure(pattern, self.negated, self.definite)
        if (size := structure.factor_bytes()) > self.max_bytes:
            raise ValueError(
                f"This pattern fills in too much: its factors take {size / 2**30:.3g} GiB, over "
                f"the limit of {self.max_bytes / 2**30:.3g} GiB. Pass "
                "linear_solver=jaxlm.MatrixFree(), or raise the limit with "
                "jaxlm.Sparse(max_bytes=...)."
            )
        return host.factor(structure, arrays, jacobian.mv, functools.partial(_by_band, pattern))

    def factor(self, jacobian: Jacobian, damping: Array, low_precision: bool) -> Solve:
        solve, size = self.factor_augmented(jacobian, damping), self.entries.shape[1]
        return lambda rhs: solve(jnp.pad(rhs, (size, 0)))

    def factor_augmented(self, jacobian: Jacobian, damping: Array) -> Solve:
        """(g, F) ↦ (JᵀJ + Λ)⁻¹(g + JᵀF), where Λ = diag(damping).

        With K = JΛ^(−½), it solves [I Kᵀ; K −I](u, r) = (Λ^(−½)g, F) and takes Λ^(−½)u. That system
        has J's sparsity even if a row is dense, and the square root of the condition number.
        """
        (rows, size), dtype = self.entries.shape, self.entries.dtype
        tiny = jnp.finfo(dtype).tiny ** 0.5
        scale = jnp.broadcast_to(1 / jnp.sqrt(jnp.maximum(damping, tiny)), (size,))
        shift = None if jacobian.shift is None else jacobian.shift * scale
        entries = self.entries
        scaled = _assembled(
            entries.pattern, entries.values, jacobian.left, jacobian.right * scale, shift
        )
        whole = SparseMatrix(_augmented(scaled), self.max_bytes, ((size, size + rows),))
        ones = jnp.ones(size + rows, dtype)
        solve = Jacobian(whole, ones, ones, ones).factor_square(low_precision=False)
        return lambda rhs: scale * solve(jnp.concatenate([scale * rhs[:size], -rhs[size:]]))[:size]


def _augmented(matrix: Coordinates) -> Coordinates:
    """[0 Kᵀ; −K 0]."""
    rows, size = matrix.shape
    return coordinates.gather([(matrix.T, 0, size), (-matrix, size, 0)], (size + rows,) * 2)


def _assembled(
    pattern: Pattern, values: Array, left: Array, right: Array, shift: Array | None
) -> Coordinates:
    matrix = Coordinates(left[pattern.rows] * right[pattern.columns] * values, pattern)
    return (
        matrix if shift is None else matrix + coordinates.identity(len(shift), shift.dtype) * shift
    )


def _by_band(pattern: Pattern, transpose: bool, *arrays: Array) -> Array:
    values, left, right, shift, rhs = arrays
    matrix = _assembled(pattern, values, left, right, shift)
    return banded.factor(matrix.T if transpose else matrix)(rhs)
