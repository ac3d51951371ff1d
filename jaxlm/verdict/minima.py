"""The verdict on a least-squares fit, where the best point is the one of least cost.

By default a point passes if the full Gauss–Newton step from it would remove no more than 1e-8 of F,
and would hardly move any unknown. No single slope can tell that, if the unknowns are correlated.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.support.control import in_any_instance, rarely, repeat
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
    total,
)
from jaxlm.support.pytree import select
from jaxlm.systems.units import Units, column_sums
from jaxlm.verdict.base import (
    MANY_ROUNDINGS,
    Effort,
    Judge,
    JudgedPoint,
    default_tolerance,
    far_factor,
)
from jaxlm.verdict.probes import is_lowest_nearby
from jaxlm.verdict.roots import RootJudge

# The tolerance to these powers: the step, as a share of its unknown, that counts as rest while a
# solve is under way, and once it can get no further.
_REST_POWER, _LAST_REST_POWER = 0.75, 0.375
# The normal equations hide what a weak direction could remove, but not the length of its step. They
# are trusted while that is within this multiple of the tolerance.
_TRUSTED_LENGTH = 30
# Each pass through the damped factors shrinks a direction that is only rounding error tenfold.
_MOST_PASSES = 16
# Unknowns are redundant if the data give back less than all but this share of a move in them.
_LOST_SHARE = 0.02
# Unknowns cancel if their terms are this many times as large as the sum of all terms.
_CANCELLING = 30
# A term that had only to make up for the first residual would stay within this multiple of the two.
_SWOLLEN = 1.5


class _Slopes(NamedTuple):
    """‖F‖, its rounding error, the lengths ‖Jⱼ‖ of the columns, and the shares |JⱼᵀF| / ‖Jⱼ‖.

    An unknown that a bound holds back has no share, and is at rest. `sums` are Σᵢ |Jᵢⱼ|.
    """

    cost: Array
    rounding: Array
    columns: Array
    shares: Array
    held: Array
    sums: Array

    def with_unit_columns(self, operator: Operator, value: Array) -> Jacobian:
        scales = jnp.where(self.held, 0, positive_or(1 / self.columns, 0.0))
        return Jacobian(operator, None, jnp.ones_like(value), scales).assembled()


class MinimumJudge(Judge):
    def error(self, x: Array, value: Array, units: Units) -> Array:
        return self.step_error(value, safe_norm(value))

    def step_error(self, residual: Array, length: Array) -> Array:
        return jnp.where(jnp.isnan(length), jnp.inf, length)

    def is_promising(self, error: Array) -> Array:
        return error < jnp.inf  # The cost does not tell. A step says when it has settled.

    def measured(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        cost, rounding, columns, shares, held, _ = self._slopes(x, value, operator)
        residual, solved = largest(shares), jnp.zeros_like(cost, bool)
        if self.tol is not None:
            # Where an unknown has no effect, the point may be a plateau or a peak.
            solved = (residual <= self.tol) & (all_of(held | (columns > 0)) | (cost <= rounding))
        return JudgedPoint(x, value, residual, solved, cost)

    def judged(
        self, x: Array, value: Array, operator: Operator, units: Units, effort: Array | Effort
    ) -> JudgedPoint:
        if self.tol is not None:
            return self.measured(x, value, operator, units)
        slopes, tol = self._slopes(x, value, operator), default_tolerance(x)
        cost, rounding, residual = slopes.cost, slopes.rounding, largest(slopes.shares)
        jacobian = slopes.with_unit_columns(operator, value)
        step = jacobian.factor(jnp.full_like(x, 4 * epsilon(x)))(value / positive_or(cost, 1.0))
        restless = self._restless(x, slopes, step, tol**_REST_POWER)
        likely = (residual <= jnp.maximum(tol * jnp.minimum(cost, 1), rounding)) & ~restless.any()
        certain = likely & (norm(step) * cost <= _TRUSTED_LENGTH * tol * cost + rounding)
        certain &= ~any_of(drifted := self._drifted(x, slopes))
        # Rounding that shows in an inexact fit's cost can hide an asymptote from the quick step.
        certain &= (rounding < tol * cost) | (cost < MANY_ROUNDINGS * rounding)
        solved = rarely(
            ~certain & (likely | (effort != Effort.UNDER_WAY)),
            lambda _: self._is_minimum(x, value, operator, slopes, effort),
            certain,
        )

        # An exact fit whose terms all vanish is never small beside them, until it is snapped.
        tidy = self.snapped(x, value, units)
        tidy_value = self.system.fn(tidy)
        misfit = total(tidy_value)
        fits = (misfit <= epsilon(x) * inner(slopes.sums, jnp.abs(tidy))) & (misfit < jnp.inf)
        restless = self._restless(
            x, slopes, slopes.shares / positive_or(cost, 1.0), tol**_REST_POWER
        )
        fits &= all_of((tidy == 0) | ~(restless | drifted))
        exact = JudgedPoint(tidy, tidy_value, misfit, fits, misfit)
        # A minimiser must not lose to an earlier point whose cost is lower only by rounding.
        point = JudgedPoint(x, value, residual, solved, cost - jnp.where(solved, rounding, 0))
        return select(fits & any_of(tidy != x), exact, point)

    def is_at_limit(
        self, x: Array, value: Array, operator: Operator, effort: Array | Effort
    ) -> Array:
        return self._is_minimum(x, value, operator, self._slopes(x, value, operator), effort)

    def _slopes(self, x: Array, value: Array, operator: Operator) -> _Slopes:
        ones, scale = jnp.ones_like(value), positive_or(total(value), 1.0)
        sums = column_sums(operator, self.system)
        safe = positive_or(sums, 1.0)
        columns = safe * jnp.sqrt(operator.sums(ones, 1 / safe, 2, axis=0))
        gradient, held = operator.rmv(value / scale), jnp.zeros(x.shape, bool)
        if (domain := self.system.domain) is not None:
            held = domain.holds_back(x, gradient)
        shares = jnp.where(held, 0, jnp.abs(gradient)) / positive_or(columns, 1.0) * scale
        cost = scale * norm(value / scale)
        finite = jnp.isfinite(cost) & jnp.isfinite(sums)
        rounding = epsilon(x) * (total(columns * x) + cost)
        if domain is not None:  # F is taken just inside a bound. At a pole that makes all of it.
            margin = jnp.maximum(default_tolerance(x) ** 0.5 * cost, inset(x) ** 0.25)
            finite &= ~(held & (columns * inset(x) > margin + MANY_ROUNDINGS * rounding))
        return _Slopes(
            jnp.where(jnp.isnan(cost), jnp.inf, cost),
            positive_or(rounding, 0.0),
            columns,
            jnp.where(finite, shares, jnp.inf),
            held,
            sums,
        )

    def _restless(self, x: Array, slopes: _Slopes, step: Array, share: float) -> Array:
        """The unknowns that a step, given for unit columns and a unit F, moves by over a share."""
        moves = (jnp.abs(step) * slopes.cost + slopes.rounding) / slopes.columns
        return ~(moves <= share * (jnp.abs(x) + self.start_sizes)) & ~slopes.held

    def _drifted(self, x: Array, slopes: _Slopes) -> Array:
        """The unknowns that have grown or shrunk by many orders of magnitude, and still matter."""
        far, effects = far_factor(x), slopes.columns * jnp.abs(x)
        matters = effects > jnp.maximum(slopes.cost / far**0.5, slopes.rounding * far)
        shrunk = (jnp.abs(x) * far < jnp.abs(self.start)) & matters
        return (shrunk | (jnp.abs(x) > far * self.start_sizes)) & ~slopes.held

    def _is_minimum(
        self, x: Array, value: Array, operator: Operator, slopes: _Slopes, effort: Array | Effort
    ) -> Array:
        """The test with exact factors, and what it allows for once progress has ended."""
        cost, rounding, columns, shares, *_ = slopes
        tol, drifted = default_tolerance(x), self._drifted(x, slopes)
        cancelling = columns * jnp.abs(x) > _CANCELLING * (safe_norm(operator.mv(x)) + cost)
        suspect = drifted | (cancelling & ~slopes.held)
        step, removable, redundant, always = self._full_step(value, operator, slopes, suspect)
        # A valley that was there from the start has minimisers all along it. But terms that have
        # outgrown the start's until their rounding shows in the cost may be on an asymptote.
        at_start = self.start_operator.sums(jnp.ones_like(value), self.start, 1, axis=0)
        swollen = slopes.sums * jnp.abs(x) > _SWOLLEN * (at_start + total(self.start_value))
        shows = rounding >= jnp.where(swollen, tol, tol**0.5) * cost
        precise = ~any_of((swollen | drifted) & cancelling & shows)
        lost = (redundant & ~(always & all_of(columns > 0))) | (always & ~precise)
        passes = (removable <= tol * cost + rounding) & (largest(shares) < jnp.inf) & ~lost
        passes &= ~any_of(self._restless(x, slopes, step, tol**_REST_POWER))
        if effort is Effort.UNDER_WAY:
            return passes

        # A step that gains less than the rounding of ‖F‖² cannot be told from no step.
        unseen = jnp.sqrt(MANY_ROUNDINGS * rounding) * jnp.sqrt(cost + rounding)
        restless = self._restless(x, slopes, step, tol**_LAST_REST_POWER)
        lost |= redundant & drifted.any()  # A start far out on an asymptote looks redundant too.
        level = (removable <= unseen) & (largest(shares) <= unseen) & ~lost
        passes |= level & ~restless.any() & (effort != Effort.UNDER_WAY)

        def by_probes(_: Array) -> Array:
            """J can be singular at a minimum, as at that of (x² + 1)², and then tells nothing."""
            sizes = jnp.abs(x) + self.start_sizes
            flat = (shares <= unseen) | ((shares / cost) * (columns * sizes / cost) <= tol**0.625)
            hopeful = all_of(flat) & (level | ~(lost | suspect.any()))
            alone = self._restless(x, slopes, shares / cost, tol**_LAST_REST_POWER)
            together = jnp.where(alone | slopes.held, 0, step / columns)
            together = jnp.where(level & all_of(alone | ~restless), 0, together)
            lengths = sizes, positive_or(cost / columns, sizes)
            margin = MANY_ROUNDINGS * rounding
            lowest = is_lowest_nearby(
                self.system, x, cost, margin, hopeful, alone, together, lengths
            )
            exact = RootJudge(**vars(self)).is_at_limit(x, value, operator, effort)
            return lowest | (exact & ~lost & all_of(alone | ~restless))

        return rarely(~passes & (effort >= Effort.ALL_TRIED), by_probes, passes)

    def _full_step(
        self, value: Array, operator: Operator, slopes: _Slopes, suspect: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The Gauss–Newton step, what it removes of ‖F‖, and whether the suspects are redundant.

        The last answer is given for this point, and then for the start. The step leaves out the
        directions in which the columns are dependent but for rounding.
        """
        eps, ones = epsilon(value), jnp.ones_like(slopes.columns)
        damping = ones * eps**2 * (8 + value.size**0.5)
        move = jnp.where(suspect, 1 + jnp.cos(jnp.arange(ones.size, dtype=ones.dtype)) / 2, 0)
        # Rows are scaled by the suspects' terms, lest one huge row make the start look redundant.
        rows = 1 / positive_or(self.terms(self.start_operator, move * self.start_sizes), 1.0)
        columns = self.start_operator.sums(rows, ones, 1, axis=0)
        at_start = Jacobian(self.start_operator, None, rows, 1 / positive_or(columns, 1.0))
        jacobians = at_start.assembled(), slopes.with_unit_columns(operator, value)

        def examine(turn: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
            jacobian = select(turn == 0, *jacobians)
            solve = jacobian.factor(damping, quick=False)

            def one_pass(state: tuple[Array, ...]) -> tuple[Array, ...]:
                count, rhs, old, back, _ = state
                new = solve(rhs)
                going = (count < 2) | ((norm(new) < norm(old) / 2) & (count < _MOST_PASSES))
                rhs = jnp.where(count == 0, value / positive_or(slopes.cost, 1.0), jacobian.mv(new))
                return count + 1, rhs, new, jnp.where(count == 0, new, back), going

            start: Any = jnp.int32(0), jacobian.mv(move), move, move, jnp.array(True)
            _, removed, step, back, _ = repeat(lambda state: state[4], one_pass, start)
            return step, norm(removed), norm(move - back) > _LOST_SHARE * norm(move), found[2]

        no, first = jnp.array(False), jnp.where(in_any_instance(suspect.any()), 0, 1)
        found = lax.fori_loop(first, 2, examine, (ones, slopes.cost, no, no))
        step, share, redundant, always = found
        return step, share * slopes.cost, redundant, always
