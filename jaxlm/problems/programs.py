"""What the quadratic programs share: their dual, their units, and a check on their matrix."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix, Coordinates, as_dense
from jaxlm.linalg.kernels import dense
from jaxlm.linalg.products import scaled_sums
from jaxlm.linalg.structured.saddle import SaddleBlocks
from jaxlm.support.numerics import (
    all_of,
    concatenate,
    diagonal_of,
    epsilon,
    positive_or,
    power_of_two,
    sum_of,
)
from jaxlm.support.pytree import is_traced
from jaxlm.systems.dual import LARGEST_DUAL, Dual
from jaxlm.systems.system import Box
from jaxlm.systems.units import Units, equilibrated, is_well_scaled, typical

# The dual's matrix has a row for each constraint, so it is too large if they far outnumber x.
_MOST_ROWS_EACH, _FEW_ROWS = 4, 64
# A bound is far if it is this many times further from zero than is usual for the nearer ones.
_FAR = 1e4


class Program(NamedTuple):
    """min ½xᵀPx + qᵀx with lower ≤ Ax ≤ upper, barriers of weight w, and perhaps bounds on x.

    Its units are for the unknowns (x, y) and for the rows (Px + q + Aᵀy, Ax).
    """

    P: AnyMatrix
    q: Array
    A: AnyMatrix
    lower: Array
    upper: Array
    w: Array
    x_box: Box | None = None

    def has_small_dual(self, bounded: bool) -> bool:
        """Whether factoring active rows is quicker than factoring a matrix in the unknowns."""
        m, n = self.A.shape
        rows = m + n * bounded
        return 0 < rows <= _MOST_ROWS_EACH * n + _FEW_ROWS and max(rows, n) <= LARGEST_DUAL

    def dual(
        self,
        x_box: Box | None,
        unknowns: Callable[[Array, Array, Array], Array],
    ) -> Dual:
        """The dual form, with a row for each row of A and then for each bound on x.

        Its multipliers a satisfy Px + q = [Aᵀ I]a. `unknowns` takes x, and a and b for A's rows.
        """
        P, A, m = as_dense(self.P), as_dense(self.A), self.lower.size
        inverse = dense.inverse(P)
        # The dual loses as many digits as P is ill conditioned, and needs at least half of them.
        growth = diagonal_of(P) * diagonal_of(inverse)
        usable = all_of((diagonal_of(P) > 0) & (growth > 0) & (growth < epsilon(P) ** -0.5))
        moves, lower, upper = dense.product(A, inverse), self.lower, self.upper
        if x_box is None:
            H = dense.product(moves, A, transpose_right=True)
        else:
            moves = concatenate([moves, inverse])
            H = concatenate([dense.product(moves, A, transpose_right=True), moves], -1)
            lower, upper = (
                concatenate([lower, x_box.lower], -1),
                concatenate([upper, x_box.upper], -1),
            )
            usable &= all_of(x_box.weight == 0)

        def from_dual(a: Array, b: Array) -> Array:
            x = b[m:] if x_box is not None else a @ moves - inverse @ self.q
            return unknowns(x, a[:m], b[:m])

        usable &= all_of(self.w == 0)
        return Dual(H, -(moves @ self.q), lower, upper, usable, from_dual)

    def own_units(self) -> tuple[Units, Array]:
        units = self._units(
            jnp.ones_like(self.q), jnp.ones((), self.q.dtype), jnp.ones_like(self.lower)
        )
        gradients, constraints = units.rows[: self.q.size], units.rows[self.q.size :]
        sides = [positive_or(jnp.abs(side), 0.0) / constraints for side in (self.lower, self.upper)]
        constants = [self.q / gradients, jnp.maximum(*sides)]
        if (box := self.x_box) is not None:
            constants += [
                jnp.maximum(*(positive_or(jnp.abs(b), 0.0) for b in (box.lower, box.upper)))
            ]
        return units, is_well_scaled(SaddleBlocks.of(self.P, self.A), units, *constants)

    def balanced_units(self) -> Units:
        n, size = self.q.size, self.q.size + self.lower.size
        scales = equilibrated(SaddleBlocks.of(self.P, self.A), size, size, self.q.dtype)
        # The matrix is symmetric but for a sign, so a row and its column can share one scale.
        shared = jnp.sqrt(scales.unknowns) / jnp.sqrt(scales.rows)
        x, rows = shared[:n], _row_lengths(self.A, 1 / shared[n:], shared[:n])
        curvature = typical(_row_lengths(self.P, 1 / x, x) * x, 0.0)
        slope, barrier = typical(self.q * x, 0.0), typical(self.w, 0.0)

        # x goes as far as the objective pulls it or a bound stops it, and as far as bounds push.
        pulled = positive_or(slope / curvature + jnp.sqrt(barrier / curvature), jnp.inf)
        lower, upper = self.lower / rows, self.upper / rows
        if (box := self.x_box) is not None:
            lower, upper = concatenate([lower, box.lower / x]), concatenate([upper, box.upper / x])
        stops = jnp.minimum(positive_or(upper, jnp.inf), positive_or(-lower, jnp.inf))
        pushes = jnp.clip(0, lower, upper)
        # A bound far beyond all others stands for none, and sets no scale.
        nearest = jnp.minimum(1 / typical(1 / stops, 0.0), pushed := typical(pushes, jnp.inf))
        stops, pushed = jnp.where(stops > _FAR * nearest, 0, stops), positive_or(pushed, 0.0)
        free = positive_or(jnp.minimum(pulled, typical(stops, jnp.inf)), 0.0)
        level = positive_or(jnp.maximum(pushed, free), positive_or(barrier / slope, 1.0))
        cost = positive_or(level * (level * curvature + slope) + barrier, 1.0)
        return self._units(power_of_two(level * x), cost, positive_or(level * rows, 1.0))

    def _units(self, x: Array, cost: Array, constraints: Array) -> Units:
        """All units from those of x. Rough sizes of the cost and of Ax keep squares in range."""
        curvatures = _row_lengths(self.P, cost / x, x)
        constraints = positive_or(_row_lengths(self.A, constraints, x), constraints)
        barrier = sum_of(self.w) / max(self.w.size, 1)
        cost = positive_or(sum_of(x * (curvatures + jnp.abs(self.q))) / x.size + barrier, cost)
        y = power_of_two(cost / constraints)
        gradients = jnp.hypot(curvatures, _column_lengths(self.A, y, cost / x))
        rows = concatenate([positive_or(gradients, cost / x), constraints])
        return Units(concatenate([x, y]), rows)


def _row_lengths(matrix: AnyMatrix, roughly: Array, columns: Array) -> Array:
    return roughly * jnp.sqrt(scaled_sums(matrix, 1 / roughly, columns, 2, axis=1))


def _column_lengths(matrix: AnyMatrix, rows: Array, roughly: Array) -> Array:
    return roughly * jnp.sqrt(scaled_sums(matrix, rows, 1 / roughly, 2, axis=0))


def warn_if_triangular(name: str, matrix: Any) -> None:
    """Solvers such as OSQP take one triangle of a symmetric matrix, and people pass that here."""
    if is_traced(matrix):
        return
    if isinstance(matrix, Coordinates):
        values, pattern = np.asarray(matrix.values), matrix.pattern
        sides = (
            values[..., pattern.rows < pattern.columns],
            values[..., pattern.rows > pattern.columns],
        )
        above, below = (side.any() for side in sides)
    else:
        entries = np.asarray(matrix)
        if entries[..., 0, 1:].any() and entries[..., 1:, 0].any():  # The usual case, at a glance.
            return
        used = entries.any(axis=tuple(range(entries.ndim - 2)))
        above, below = np.triu(used, 1).any(), np.tril(used, -1).any()
    if above != below:
        warnings.warn(
            f"{name} is triangular, and is used as it stands: the other triangle counts as zero. "
            f"If you meant the symmetric matrix, as OSQP does, pass {name} + {name}.T - "
            f"diag(diag({name})). If not, pass ({name} + {name}.T) / 2 to silence this warning.",
            stacklevel=3,
        )
