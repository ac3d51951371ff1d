"""The verdict on a least-squares fit, where the best point is the one of least cost.

By default a point passes if the full Gauss–Newton step from it would remove no more than 1e-8 of F,
and would hardly move any unknown. No single slope can tell that, if the unknowns are correlated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.operators import Jacobian, Operator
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
    sum_of,
    total,
)
from jaxlm.support.pytree import select
from jaxlm.systems.units import Units, column_sums, row_terms
from jaxlm.verdict.base import (
    MANY_ROUNDINGS,
    Effort,
    Judge,
    JudgedPoint,
    default_tolerance,
    far_factor,
)
from jaxlm.verdict.probes import LONG_MOVE, STRAY, is_lowest_nearby, reaches_zero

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

    An unknown that a bound holds back has no share, and is at rest. `sums` are Σᵢ |Jᵢⱼ|, and
    the squares of F / `scale` are in range.
    """

    cost: Array
    rounding: Array
    columns: Array
    shares: Array
    held: Array
    sums: Array
    scale: Array

    @property
    def unseen(self) -> Array:
        """A step that removes no more of F gains less than the rounding of ‖F‖²."""
        return jnp.sqrt(MANY_ROUNDINGS * self.rounding) * jnp.sqrt(self.cost + self.rounding)

    def with_unit_columns(self, operator: Operator, value: Array) -> Jacobian:
        scales = jnp.where(self.held, 0, positive_or(1 / self.columns, 0.0))
        return Jacobian(operator, None, jnp.ones_like(value), scales).assembled()


class _FullStep(NamedTuple):
    """The Gauss–Newton step for unit columns, and what it would remove of ‖F‖.

    Attributes:
        drifted, suspect: Whether some unknown has drifted, and whether one has or cancels others.
        redundant: Whether the suspects can move without changing F.
        lost: Whether that marks an asymptote, and not a valley of minimisers.
    """

    step: Array
    removable: Array
    drifted: Array
    suspect: Array
    redundant: Array
    lost: Array


class MinimumJudge(Judge):
    def error(self, x: Array, value: Array, units: Units) -> Array:
        return sizes_of(safe_norm(value))

    def is_promising(self, error: Array) -> Array:
        return error < jnp.inf  # The cost does not tell. A step says when it has settled.

    def measured(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        cost, rounding, columns, shares, held, *_ = self._slopes(x, value, operator)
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
        cost, rounding, drifted = slopes.cost, slopes.rounding, self._drifted(x, slopes)
        jacobian = slopes.with_unit_columns(operator, value)
        step = jacobian.factor(jnp.full_like(x, 4 * epsilon(x)))(value / slopes.scale)
        moving = self._restless(x, slopes, step * slopes.scale)
        tidy = self.snapped(x, value, units)
        unsure = (tidy != 0) & (self._restless(x, slopes, slopes.shares) | drifted)
        terms, moved, residual = (
            total(slopes.sums * tidy),
            any_of(tidy != x),
            largest(slopes.shares),
        )
        likely = (residual <= jnp.maximum(tol * jnp.minimum(cost, 1), rounding)) & ~any_of(moving)
        short = norm(step) * slopes.scale <= _TRUSTED_LENGTH * tol * cost + rounding
        certain = likely & short & ~any_of(drifted)
        # Rounding that shows in an inexact fit's cost can hide an asymptote from the quick step.
        certain &= (rounding < tol * cost) | (cost < MANY_ROUNDINGS * rounding)
        solved = rarely(
            ~certain & (likely | (effort != Effort.UNDER_WAY)),
            lambda _: self._is_minimum(x, value, jacobian, slopes, effort),
            certain,
        )

        # An exact fit whose terms all vanish is never small beside them, until it is snapped.
        misfit = total(tidy_value := self.system.fn(tidy))
        if self.system.domain is not None:  # F is taken just inside a bound, even one of zero.
            least = inset(jnp.zeros_like(terms))
            of_inset = jnp.minimum(2 * least * total(slopes.sums), jnp.sqrt(least))
            misfit, moved = jnp.maximum(misfit - of_inset, 0), moved | (terms == 0)
        fits = (misfit <= epsilon(x) * terms) & (misfit < jnp.inf) & ~any_of(unsure) & moved
        # A minimiser must not lose to an earlier point whose cost is lower only by rounding.
        point = JudgedPoint(x, value, residual, solved, cost - jnp.where(solved, rounding, 0))
        return select(fits, JudgedPoint(tidy, tidy_value, misfit, fits, misfit), point)

    def is_at_limit(
        self, x: Array, value: Array, operator: Operator, effort: Array | Effort
    ) -> Array:
        slopes = self._slopes(x, value, operator)
        return self._is_minimum(x, value, slopes.with_unit_columns(operator, value), slopes, effort)

    def _slopes(self, x: Array, value: Array, operator: Operator) -> _Slopes:
        scale = positive_or(total(value), 1.0)
        sums = column_sums(operator)
        safe = positive_or(sums, 1.0)
        columns = safe * jnp.sqrt(operator.sums(1.0, 1 / safe, 2, axis=0))
        gradient, held = operator.rmv(value / scale), jnp.zeros(x.shape, bool)
        if (domain := self.system.domain) is not None:
            held = domain.holds_back(x, gradient)
        shares = jnp.where(held, 0, jnp.abs(gradient)) / positive_or(columns, 1.0) * scale
        cost, terms = scale * norm(value / scale), total(columns * x)
        finite, rounding = jnp.isfinite(cost) & jnp.isfinite(sums), epsilon(x) * (terms + cost)
        if domain is not None:  # F is taken just inside a bound. At a pole that makes all of it.
            margin = jnp.maximum(default_tolerance(x) ** 0.5 * cost, inset(x) ** 0.25)
            finite &= ~(held & (columns * inset(x) > margin + MANY_ROUNDINGS * rounding))
        return _Slopes(
            sizes_of(cost),
            positive_or(rounding, 0.0),
            columns,
            jnp.where(finite, shares, jnp.inf),
            held,
            sums,
            scale,
        )

    def _restless(self, x: Array, slopes: _Slopes, step: Array, last: bool = False) -> Array:
        """The unknowns that a step for unit columns moves too far, under way or at the last."""
        share = default_tolerance(x) ** (_LAST_REST_POWER if last else _REST_POWER)
        most = share * (jnp.abs(x) + self.start_sizes) * slopes.columns
        return ~((jnp.abs(step) + slopes.rounding <= most) & (most > 0)) & ~slopes.held

    def _drifted(self, x: Array, slopes: _Slopes) -> Array:
        """The unknowns that have grown or shrunk by many orders of magnitude, and still matter."""
        far, effects = far_factor(x), slopes.columns * jnp.abs(x)
        matters = effects > jnp.maximum(slopes.cost / far**0.5, slopes.rounding * far)
        shrunk = (jnp.abs(x) * far < jnp.abs(self.start)) & matters
        return (shrunk | (jnp.abs(x) > far * self.start_sizes)) & ~slopes.held

    def _is_minimum(
        self, x: Array, value: Array, jacobian: Jacobian, slopes: _Slopes, effort: Array | Effort
    ) -> Array:
        """The test with exact factors, and what it allows for once progress has ended."""
        full, (cost, rounding, *_) = self._full_step(x, value, jacobian, slopes), slopes
        moves, moves_far = (any_of(self._restless(x, slopes, full.step, k)) for k in (False, True))
        residual = largest(slopes.shares)
        passes = (full.removable <= default_tolerance(x) * cost + rounding) & (residual < jnp.inf)
        passes &= ~full.lost & ~moves
        if effort is Effort.UNDER_WAY:
            return passes

        # A start far out on an asymptote looks redundant too.
        full = full._replace(lost=full.lost | (full.redundant & full.drifted))
        level = (jnp.maximum(full.removable, residual) <= slopes.unseen) & ~full.lost
        passes |= level & ~moves_far & (effort != Effort.UNDER_WAY)
        doubtful = ~passes & (effort >= Effort.ALL_TRIED)
        return rarely(doubtful, lambda _: self._by_probes(x, value, slopes, full, level), passes)

    def _by_probes(
        self, x: Array, value: Array, slopes: _Slopes, full: _FullStep, level: Array
    ) -> Array:
        """J can be singular at a minimum, as at that of (x² + 1)², and then tells nothing."""
        cost, rounding, columns, shares, held, *_ = slopes
        tol, sizes = default_tolerance(x), jnp.abs(x) + self.start_sizes
        flat = (shares <= slopes.unseen) | (shares / cost * (columns * sizes / cost) <= tol**0.625)
        alone, restless = (self._restless(x, slopes, step, True) for step in (shares, full.step))
        moves = any_of(self._restless(x, slopes, full.step) & (columns != 0))
        jointly, terms = any_of(restless & ~alone), inner(columns, sizes)
        hopeful = all_of(flat) & (level | ~(full.lost | full.suspect))
        together = jnp.where(alone | held | (level & ~jointly), 0, full.step / columns)
        lengths, margin = (sizes, positive_or(cost / columns, sizes)), MANY_ROUNDINGS * rounding
        lowest = is_lowest_nearby(self.system, x, cost, margin, hopeful, alone, together, lengths)

        # What is left of an exact fit may be rounding inside the function, which J does not show.
        noise = jnp.maximum(tol * jnp.minimum(terms, 1), MANY_ROUNDINGS * epsilon(x) * terms)
        # A start that is itself the solution shows no sizes. Then the step is short if F is linear.
        far_on = self.system.fn(x - positive_or(LONG_MOVE / columns, 0.0) * full.step)
        linear = jnp.abs(norm(far_on / full.removable) / LONG_MOVE - 1) < STRAY
        exact = (cost <= noise) & ~moves & ~full.drifted
        exact = (exact | ((cost <= jnp.maximum(noise, tol)) & linear & ~jointly)) & ~full.lost
        faded = exact & any_of(columns == 0) & (value == 0)
        return lowest | (exact & reaches_zero(self.system, self.start, x, faded))

    def _full_step(self, x: Array, value: Array, jacobian: Jacobian, slopes: _Slopes) -> _FullStep:
        """It leaves out the directions in which the columns are dependent but for rounding."""
        cost, rounding, columns, _, held, sums, scale = slopes
        tol, eps, drifted = default_tolerance(x), epsilon(x), self._drifted(x, slopes)
        effects, size = jnp.where(held, 0, columns * x), rounding / eps
        whole, first_misfit = norm(jacobian.mv(effects) / size), total(self.start_value)
        cancelling = jnp.abs(effects) > _CANCELLING * (size * whole + cost)
        # A valley that was there from the start has minimisers all along it. But terms that have
        # outgrown the start's until their rounding shows in the cost may be on an asymptote.
        at_start = self.start_operator.sums(1.0, self.start, 1, axis=0)
        swollen = sums * jnp.abs(x) > _SWOLLEN * (at_start + first_misfit)
        shows = rounding >= jnp.where(swollen, tol, tol**0.5) * cost

        # The suspects are redundant if the data do not give back a move in them.
        uneven = 1 + np.cos(np.arange(x.size, dtype=x.dtype)) / 2
        move = jnp.where(drifted | cancelling, uneven, 0)
        damping = jnp.full_like(x, eps**2 * (8 + value.size**0.5))
        solve, first = jacobian.factor(damping, quick=False), self._first_jacobian(move)
        returned = solve(jacobian.mv(move)), first.factor(damping, quick=False)(first.mv(move))

        def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
            old, _ = state
            new = solve(jacobian.mv(old))
            return new, sum_of(4 * new**2 - old**2) < 0

        start = solve(value / scale), jnp.array(True)
        step, _ = repeat(lambda state: state[1], one_pass, start, _MOST_PASSES)
        redundant, always = (norm(move - back) > _LOST_SHARE * norm(move) for back in returned)
        powerless, imprecise = (
            ~all_of(columns > 0),
            any_of((swollen | drifted) & cancelling & shows),
        )
        lost = (redundant & (~always | powerless)) | (always & imprecise)
        removable, suspect = norm(jacobian.mv(step)) * scale, any_of(move > 0)
        return _FullStep(step * scale, removable, any_of(drifted), suspect, redundant, lost)

    def _first_jacobian(self, move: Array) -> Jacobian:
        """J at the start. Rows are scaled by a move's terms, lest a huge one hide the others."""
        operator = self.start_operator
        rows = 1 / positive_or(row_terms(operator, move * self.start_sizes), 1.0)
        columns = 1 / positive_or(operator.sums(rows, 1.0, 1, axis=0), 1.0)
        return Jacobian(operator, None, rows, columns).assembled()
