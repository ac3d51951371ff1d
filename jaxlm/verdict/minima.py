"""The termination test of a least-squares fit.

A point passes if the Gauss–Newton step from it is short, would remove next to nothing of F, and
does not lead along an asymptote. No single slope can tell that, if the unknowns are correlated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian, Matrix, Operator
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import (
    all_of,
    any_of,
    epsilon,
    inner,
    inset,
    largest,
    norm,
    positive_or,
    safe_norm,
    sizes_of,
    total,
)
from jaxlm.support.pytree import select
from jaxlm.systems.units import Units, column_sums, row_terms
from jaxlm.verdict.base import Effort, Judge, JudgedPoint
from jaxlm.verdict.probes import is_lowest_nearby
from jaxlm.verdict.tolerances import tolerances

# Each pass through the damped QR factors shrinks a numerically null direction tenfold.
_MOST_PASSES = 16


class MinimumJudge(Judge):
    def error(self, x: Array, value: Array, units: Units) -> Array:
        return sizes_of(safe_norm(value))

    def is_promising(self, error: Array) -> Array:
        return error < jnp.inf  # The cost does not tell. A step says when it has settled.

    def measured(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        at, solved = _Model(self, x, value, operator), jnp.array(False)
        if self.tol is not None:  # Where an unknown has no effect, x may be on a plateau or a peak.
            solved = all_of(at.active | (at.columns > 0)) | (at.cost <= at.rounding)
            solved &= at.residual <= self.tol
        return JudgedPoint(x, value, at.residual, solved, at.cost)

    def judged(
        self,
        x: Array,
        value: Array,
        operator: Operator,
        units: Units,
        effort: Array | Effort,
        has_steps: Array,
    ) -> JudgedPoint:
        if self.tol is not None:
            return self.measured(x, value, operator, units)
        at = _Model(self, x, value, operator)
        likely, certain = at.by_normal_equations()
        unsure = ~certain & (likely | (effort != Effort.UNDER_WAY))
        solved = rarely(unsure, lambda _: at.is_minimum(effort), certain)
        # A minimiser must not lose to an earlier point whose cost is lower only by rounding.
        error = at.cost - jnp.where(solved, at.rounding, 0)
        exact = at.exact_at(self.snapped(x, value, units))
        return select(exact.solved, exact, JudgedPoint(x, value, at.residual, solved, error))


class _Rank(NamedTuple):
    """What J's rank says of the unknowns that have drifted or that cancel, if any are `suspect`.

    It is `deficient` if they can move without changing F. That is an `asymptote`, and no valley of
    minimisers, if they could not at the start, or have grown until their rounding shows in ‖F‖.
    """

    suspect: Array
    deficient: Array
    asymptote: Array


class _Model:
    """The linear model F + Jd at x. Steps are for unit columns, and so in the units of F.

    Attributes:
        cost, rounding: ‖F‖, and its rounding error ε (Σ ‖Jⱼ‖ |xⱼ| + ‖F‖).
        noise: A step that removes less of F changes ‖F‖² by less than its rounding error.
        slopes: JⱼᵀF / ‖Jⱼ‖, or 0 where a bound is `active`. The largest is the `residual`.
        columns, sums, sizes: ‖Jⱼ‖, Σᵢ |Jᵢⱼ|, and |xⱼ| + |startⱼ|.
        scale: ‖F‖₁, by which F is divided so that its squares stay in range.
        drifted: The unknowns that have grown by orders of magnitude, or shrunk and still matter.
    """

    def __init__(self, judge: Judge, x: Array, value: Array, operator: Operator) -> None:
        self.judge, self.x, self.value, self.operator = judge, x, value, operator
        self.tol, self.eps, domain = tolerances(x), epsilon(x), judge.system.domain
        self.sizes, self.sums = jnp.abs(x) + judge.start_sizes, column_sums(operator)
        self.scale, safe = positive_or(total(value), 1.0), positive_or(self.sums, 1.0)
        self.columns = columns = safe * jnp.sqrt(operator.sums(1.0, 1 / safe, 2, axis=0))
        self.cost = cost = sizes_of(self.scale * norm(value / self.scale))
        self.rounding = rounding = positive_or(self.eps * (total(columns * x) + cost), 0.0)
        self.noise = jnp.sqrt(self.tol.ulps * rounding) * jnp.sqrt(cost + rounding)
        gradient, self.active = operator.rmv(value / self.scale), jnp.zeros(x.shape, bool)
        finite = (cost < jnp.inf) & jnp.isfinite(self.sums)
        if domain is not None:  # F is taken just inside a bound. At a pole that makes all of it.
            self.active = domain.holds_back(x, gradient)
            margin = (
                jnp.maximum(self.tol.backward**0.5 * cost, inset(x) ** 0.25)
                + self.tol.ulps * rounding
            )
            finite &= ~(self.active & (columns * inset(x) > margin))
        self.inverses = jnp.where(self.active, 0, positive_or(1 / columns, 0.0))
        slopes = jnp.where(self.active, 0, gradient) / positive_or(columns, 1.0) * self.scale
        self.slopes = jnp.where(finite, slopes, jnp.inf)
        self.residual, far = largest(self.slopes), self.tol.far
        self.jacobian = Jacobian(operator, None, jnp.ones_like(value), self.inverses).assembled()
        matters = columns * jnp.abs(x) > jnp.maximum(cost / far**0.5, rounding * far)
        shrunk = (jnp.abs(x) * far < jnp.abs(judge.start)) & matters
        self.drifted = (shrunk | (jnp.abs(x) > far * judge.start_sizes)) & ~self.active

    def moves(self, step: Array, stalled: bool = False) -> Array:
        """Where |dⱼ| and its rounding error are no small part of |xⱼ| + |startⱼ|, or Jⱼ = 0."""
        most = (self.tol.forward if stalled else self.tol.step) * self.sizes * self.columns
        return ~((jnp.abs(step) + self.rounding <= most) & (most > 0)) & ~self.active

    def by_normal_equations(self) -> tuple[Array, Array]:
        """Whether x is likely to be a minimiser, and whether that is certain without QR factors."""
        cost, rounding, tol = self.cost, self.rounding, self.tol.backward
        step = self.jacobian.factor(jnp.full_like(self.x, 4 * self.eps))(self.value / self.scale)
        likely = self.residual <= jnp.maximum(tol * jnp.minimum(cost, 1), rounding)
        likely &= ~any_of(self.moves(step * self.scale))
        trusted = norm(step) * self.scale <= self.tol.trusted * tol * cost + rounding
        # Rounding that shows in an inexact fit's cost can hide an asymptote from this step.
        trusted &= (rounding < tol * cost) | (cost < self.tol.ulps * rounding)
        return likely, likely & trusted & ~any_of(self.drifted)

    def exact_at(self, snapped: Array) -> JudgedPoint:
        """‖F‖₁ ≤ ε Σ |Jᵢⱼ xⱼ| with the negligible unknowns at zero, as a row such as x² needs."""
        value, terms = self.judge.system.fn(snapped), total(self.sums * snapped)
        misfit, moved = total(value), any_of(snapped != self.x)
        if self.judge.system.domain is not None:  # F is taken just inside a bound, even of zero.
            least = inset(jnp.zeros_like(terms))
            of_inset = jnp.minimum(2 * least * total(self.sums), jnp.sqrt(least))
            misfit, moved = jnp.maximum(misfit - of_inset, 0), moved | (terms == 0)
        at_rest = ~any_of((snapped != 0) & (self.moves(self.slopes) | self.drifted))
        fits = (misfit <= self.eps * terms) & (misfit < jnp.inf) & at_rest & moved
        return JudgedPoint(snapped, value, misfit, fits, misfit)

    def is_minimum(self, effort: Array | Effort) -> Array:
        """The test by QR factors. If a stalled point fails it, it is tried again as a kink."""
        if effort is Effort.UNDER_WAY or not isinstance(self.operator, Matrix):
            return self._is_smooth_minimum(effort)

        def attempt(state: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
            at = _Model(self.judge, self.x, self.value, state[0])
            passes, (between, kinked) = at._is_smooth_minimum(effort), at._across_kink()
            return between, passes, kinked & ~passes & (effort != Effort.UNDER_WAY)

        start = self.operator, jnp.array(False), jnp.array(True)
        return repeat(lambda state: state[2], attempt, start, 2)[1]

    def _across_kink(self) -> tuple[Matrix, Array]:
        """The mean of J here and just downhill with the least gradient, and if the two oppose."""
        step = self.slopes / safe_norm(self.slopes) * self.noise
        beyond = Dense().linearize(self.judge.system, self.x - self.inverses * step)
        assert isinstance(self.operator, Matrix) and isinstance(beyond, Matrix)
        here, there = self.slopes / self.scale, self.inverses * beyond.rmv(self.value / self.scale)
        theta = inner(here, here - there) / inner(here - there, here - there)
        between = (1 - theta) * self.operator.dense() + theta * beyond.dense()
        near = ~any_of(self.moves(step, stalled=True) & (step != 0))
        return Matrix.of(between), near & (inner(here, there) < 0)

    def _is_smooth_minimum(self, effort: Array | Effort) -> Array:
        """‖Jd‖ ≤ tol ‖F‖ for a short step d. After a stall, ‖Jd‖ ≤ noise for a longer one."""
        solve = self._factored(self.jacobian)
        step, rank = self._gauss_newton(solve), self._rank(solve)
        # Rounding in a huge null component can wipe out the rest of d, but not the slopes.
        removable = jnp.maximum(norm(self.jacobian.mv(step)) * self.scale, self.residual)
        step *= self.scale
        passes = (removable <= self.tol.backward * self.cost + self.rounding) & (
            removable < jnp.inf
        )
        passes &= ~rank.asymptote & ~any_of(self.moves(step))
        if effort is Effort.UNDER_WAY:
            return passes
        # A start far out on an asymptote is rank deficient too.
        finite = ~rank.asymptote & ~(rank.deficient & any_of(self.drifted))
        level = finite & (removable <= self.noise)
        restless = self.moves(step, stalled=True)
        passes |= level & ~any_of(restless) & (effort != Effort.UNDER_WAY)

        def by_probes(_: Array) -> Array:
            """J can be singular at a minimum, as at that of (x² + 1)², and then tells nothing."""
            alone = self.moves(self.slopes, stalled=True)
            exact = finite & self._is_rounding_error(step, removable, any_of(restless & ~alone))
            hopeful = exact | (self._is_stationary() & (level | ~rank.suspect))
            together = jnp.where(alone | exact, 0, step * self.inverses)
            alone &= ~exact | (self.columns == 0)  # An exact fit must not be one by underflow.
            lengths = self.sizes, positive_or(self.cost / self.columns, self.sizes)
            around = self.judge.system, self.x, self.cost, self.tol.ulps * self.rounding
            return is_lowest_nearby(*around, hopeful, alone, together, lengths)

        return rarely(~passes & (effort >= Effort.ALL_TRIED), by_probes, passes)

    def _is_stationary(self) -> Array:
        """Whether each slope is noise, or each relative gradient |JⱼᵀF| sizeⱼ / ‖F‖² is small."""
        slopes = jnp.abs(self.slopes)
        relative = slopes / self.cost * (self.columns * self.sizes / self.cost)
        return all_of((slopes <= self.noise) | (relative <= self.tol.gradient))

    def _is_rounding_error(self, step: Array, removable: Array, jointly: Array) -> Array:
        """Whether the fit is exact but for rounding inside the function, which J does not show."""
        terms = inner(self.columns, self.sizes)
        most = jnp.maximum(self.tol.backward * jnp.minimum(terms, 1), self.tol.rounding * terms)
        short = ~any_of((self.moves(step) & (self.columns != 0)) | self.drifted)
        # A start that is itself the solution shows no sizes. Then the step is short if F is linear,
        # unless it is long only `jointly`, by the unknowns' correlation.
        far_on = self.judge.system.fn(self.x - self.tol.long_move * self.inverses * step)
        linear = jnp.abs(norm(far_on / removable) / self.tol.long_move - 1) < self.tol.stray
        linear &= (self.cost <= jnp.maximum(most, self.tol.backward)) & ~jointly
        return ((self.cost <= most) & short) | linear

    def _factored(self, jacobian: Jacobian) -> Solve:
        """F ↦ J⁺F by QR, damped at the level of J's rounding errors."""
        damping = jnp.full_like(self.x, self.eps**2 * (8 + self.value.size**0.5))
        return jacobian.factor(damping, quick=False)

    def _gauss_newton(self, solve: Solve) -> Array:
        """J⁺F / scale, with J⁺J applied until the numerically null directions are gone."""

        def filtered(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = solve(self.jacobian.mv(state[0]))
            return new, 2 * norm(new) < norm(state[0])

        start = solve(self.value / self.scale), jnp.array(True)
        return repeat(lambda state: state[1], filtered, start, _MOST_PASSES)[0]

    def _rank(self, solve: Solve) -> _Rank:
        judge, x, size = self.judge, self.x, self.rounding / self.eps
        terms, first = jnp.where(self.active, 0, self.columns * x), judge.start_operator
        whole = size * norm(self.jacobian.mv(terms) / size) + self.cost
        cancels = jnp.abs(terms) > self.tol.cancelling * whole
        uneven = 1 + np.cos(np.arange(x.size, dtype=x.dtype)) / 2
        move = jnp.where(self.drifted | cancels, uneven, 0)
        # The rows of the start's J are scaled by the move's terms, lest a huge one hide the others.
        rows = 1 / positive_or(row_terms(first, move * judge.start_sizes), 1.0)
        columns = 1 / positive_or(first.sums(rows, 1.0, 1, axis=0), 1.0)
        at_start = Jacobian(first, None, rows, columns).assembled()
        returned = solve(self.jacobian.mv(move)), self._factored(at_start)(at_start.mv(move))
        now, before = (norm(move - back) > self.tol.deficient * norm(move) for back in returned)
        needed = first.sums(1.0, judge.start, 1, axis=0) + total(judge.start_value)
        grown = self.sums * jnp.abs(x) > self.tol.grown * needed
        shows = self.rounding >= self.tol.backward ** jnp.where(grown, 1, 0.5) * self.cost
        imprecise = any_of((grown | self.drifted) & cancels & shows)
        return _Rank(any_of(move > 0), now, jnp.where(before, imprecise, now))
