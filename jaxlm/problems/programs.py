"""What the quadratic programs share: their dual and their scaling."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix, as_dense
from jaxlm.linalg.kernels import dense
from jaxlm.linalg.products import Scales, scaled_sums, times
from jaxlm.linalg.structured.saddle import SaddleBlocks
from jaxlm.support.control import rarely
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import (
    any_of,
    concatenate,
    diagonal_of,
    epsilon,
    pad_to,
    positive_or,
    power_of_two,
    sum_of,
)
from jaxlm.systems.dual import Dual
from jaxlm.systems.scaling import Scaling, equilibrated, is_well_scaled, typical
from jaxlm.systems.system import Box


class _Settings(NamedTuple):
    rows_each: int = 4  # The dual has a row for each constraint, and pays up to so many for each x,
    few_rows: int = 64  # plus these.
    condition_power: float = -0.4  # Of ε: beyond this cond(P), the dual's x is a useless start.
    far: float = 1e4  # A bound this many times further out than the nearer ones sets no scale.
    noise: float = 1e-10  # A bound below this may be a zero, beside which all others would be far.


settings = _Settings()


class Program(NamedTuple):
    """min ½xᵀPx + qᵀx with lower ≤ Ax ≤ upper, barriers of weight w, and perhaps bounds on x.

    Its scaling is for the unknowns (x, y) and for the rows (Px + q + Aᵀy, Ax).
    """

    P: AnyMatrix
    q: Array
    A: AnyMatrix
    lower: Array
    upper: Array
    w: Array
    x_box: Box | None = None

    def with_objective_scale(self, factor: Array) -> "Program":
        """With the objective and its barriers multiplied by a factor."""
        box = self.x_box and self.x_box._replace(weight=self.x_box.weight * factor)
        return self._replace(P=self.P * factor, q=self.q * factor, w=self.w * factor, x_box=box)

    def has_small_dual(self, bounded: bool) -> bool:
        """Whether factoring active rows is quicker than factoring a matrix in the unknowns."""
        m, n = self.A.shape
        rows = m + n * bounded
        few = 0 < rows <= settings.rows_each * n + settings.few_rows
        return few and max(rows, n) <= crossovers.active_set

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
        growth = diagonal_of(P) * diagonal_of(inverse)
        flaws = [
            ~(
                (diagonal_of(P) > 0)
                & (growth > 0)
                & (growth < epsilon(P) ** settings.condition_power)
            ),
            self.w != 0,
        ]
        moves, lower, upper = dense.product(A, inverse), self.lower, self.upper
        H = dense.product(moves, A, transpose_right=True, symmetric=True)
        if x_box is not None:
            H, moves = concatenate([H, moves.T]), concatenate([moves, inverse])
            H = concatenate([H, moves], -1)
            lower, upper = (
                concatenate([lower, x_box.lower], -1),
                concatenate([upper, x_box.upper], -1),
            )
            flaws.append(x_box.weight != 0)

        def from_dual(a: Array, b: Array) -> Array:
            x = b[m:] if x_box is not None else times(moves, a, axis=0) - times(inverse, self.q)
            return unknowns(x, a[:m], b[:m])

        usable = ~any_of(concatenate(flaws))
        return Dual(H, -times(moves, self.q), lower, upper, usable, from_dual)

    def scaling(self) -> Scaling:
        own, n = self._scaling(1.0, 1.0, 1.0, jnp.ones((), self.q.dtype)), self.q.size
        sides = [self.lower / own.rows[n:], self.upper / own.rows[n:]]
        groups = [sides] + ([] if self.x_box is None else [[self.x_box.lower, self.x_box.upper]])
        bounds = (jnp.maximum(*(positive_or(jnp.abs(a), 0.0) for a in pair)) for pair in groups)
        matrix = SaddleBlocks.of(self.P, self.A)
        suitable = is_well_scaled(matrix, own.rows, own.unknowns, self.q / own.rows[:n], *bounds)
        return rarely(~suitable, lambda _: self._balanced_scaling(), own)

    def _balanced_scaling(self) -> Scaling:
        n, matrix = self.q.size, SaddleBlocks.of(self.P, self.A)
        scales = equilibrated(matrix)
        # The matrix is symmetric but for a sign, so a row and its column can share one scale.
        shared = jnp.sqrt(scales.unknowns) / jnp.sqrt(scales.rows)
        x = shared[:n]
        lengths = jnp.sqrt(matrix.sums(shared, pad_to(x, shared.size), 2, axis=1))
        rows = lengths[n:] / shared[n:]

        # x goes as far as the objective pulls it or a bound stops it, and as far as bounds push.
        lower, upper = self.lower / rows, self.upper / rows
        if (box := self.x_box) is not None:
            lower, upper = concatenate([lower, box.lower / x]), concatenate([upper, box.upper / x])
        stops = jnp.minimum(positive_or(upper, jnp.inf), positive_or(-lower, jnp.inf))
        curvature, slope, barrier, nearness, pushed = typical(
            lengths[:n], self.q * x, self.w, 1 / stops, jnp.clip(0, lower, upper)
        )
        pulled = positive_or((slope + jnp.sqrt(barrier) * jnp.sqrt(curvature)) / curvature, jnp.inf)
        # A bound far beyond all others stands for none, and sets no scale.
        nearest = jnp.minimum(1 / nearness, positive_or(pushed, jnp.inf))
        furthest = jnp.where(nearest > settings.noise, settings.far * nearest, jnp.inf)
        (stopped,) = typical(jnp.where(stops > furthest, 0, stops))
        free = positive_or(jnp.minimum(pulled, positive_or(stopped, jnp.inf)), 0.0)
        level = positive_or(jnp.maximum(pushed, free), positive_or(barrier / slope, 1.0))
        cost = positive_or(level * (level * curvature + slope) + barrier, 1.0)
        x = power_of_two(level * x)
        return self._scaling(x, x / cost, positive_or(1 / (level * rows), 1.0), cost)

    def _scaling(self, x: Scales, top: Scales, bottom: Scales, cost: Array) -> Scaling:
        """All scales from those of x. `top` and `bottom` only keep the rows' squares in range."""
        curved = scaled_sums(self.P, top, x, 2, axis=1)
        constraints = positive_or(jnp.sqrt(scaled_sums(self.A, bottom, x, 2, axis=1)), 1.0) / bottom
        costs, barrier = sum_of(x * (jnp.sqrt(curved) / top + jnp.abs(self.q))), sum_of(self.w)
        cost = positive_or(costs / self.q.size + barrier / max(self.w.size, 1), cost)
        y = power_of_two(cost / constraints)
        slopes = jnp.sqrt(curved + scaled_sums(self.A, y, top, 2, axis=0)) / top
        unknowns = concatenate([x * jnp.ones_like(self.q), y])
        return Scaling(unknowns, concatenate([positive_or(slopes, cost / x), constraints]))
