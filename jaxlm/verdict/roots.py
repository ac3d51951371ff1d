"""The verdict on equations and complementarity conditions.

By default a point passes if it is an exact solution after each row has been changed by 1e-8 of the
terms that make it up, and each unknown by 1e-8 of itself. That holds in any units or in none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.support.control import rarely, unrolled, usually_spared
from jaxlm.support.numerics import (
    all_of,
    any_of,
    epsilon,
    largest,
    norm,
    pad_to,
    positive_or,
    scattered,
)
from jaxlm.support.pytree import select
from jaxlm.systems.units import Units
from jaxlm.verdict import probes
from jaxlm.verdict.base import (
    FEW_ROUNDINGS,
    MANY_ROUNDINGS,
    Effort,
    Judge,
    JudgedPoint,
    default_tolerance,
)
from jaxlm.verdict.conditions import meets_contact_measure, rows_met, violation

# ε to this power, 1e-6 in float64, is the most that is excused, as a share of the data's size.
CEILING_POWER = 0.375
# Rounding errors that move a root by more than this share of itself leave it unknown.
_LONGEST_STEP = 3e-3


class Slacks(NamedTuple):
    """How far the unknowns and the rows may be from exact.

    Attributes:
        own: Beside their own sizes.
        shared: Beside the largest row. A linear solve spreads its errors over all unknowns, so the
            tiny rows in the tail of a decaying solution are no more exact than that.
        ceiling: The most for a row, which is a small part of the size that the data give it.
            Iterates that run off to infinity would otherwise hide any residual in their rounding.
    """

    own: tuple[Array, ...]
    shared: tuple[Array, ...]
    ceiling: Array


def rounding_allowed(x: Array, effort: Array | Effort) -> Array:
    return jnp.where(effort == Effort.UNDER_WAY, FEW_ROUNDINGS, MANY_ROUNDINGS) * epsilon(x)


class _Test(NamedTuple):
    """Which rows are met, have gone flat, or hold no unknown; the whole; and what was allowed."""

    met: Array
    faded: Array
    empty: Array
    closed: Array
    x_slack: Array
    slack: Array
    ceiling: Array


class _Examined(NamedTuple):
    turn: Array
    test: _Test
    passes: Array


class RootJudge(Judge):
    def error(self, x: Array, value: Array, units: Units) -> Array:
        return violation(self.system, x, value, units if self.tol is None else None)

    def is_promising(self, error: Array) -> Array:
        return error <= (default_tolerance(error) ** 0.5 if self.tol is None else self.tol)

    def measured(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        residual = violation(self.system, x, value)
        point = self.unjudged(x, value, residual, self.error(x, value, units))
        return point if self.tol is None else point._replace(solved=residual <= self.tol)

    def judged(
        self, x: Array, value: Array, operator: Operator, units: Units, effort: Array | Effort
    ) -> JudgedPoint:
        if self.tol is not None:  # Only the residual makes a success, but rounding ends the search.
            point = self.measured(x, value, operator, units)
            at_limit = rarely(
                effort != Effort.UNDER_WAY,
                lambda _: self.is_at_limit(x, value, operator, effort),
                jnp.array(False),
            )
            return point._replace(solved=point.solved | at_limit)

        tidy = self.snapped(x, value, units)
        tidy_value, differs = self.system.fn(tidy), any_of(tidy != x)

        def is_open(old: _Examined) -> Array:
            return ~old.passes & (old.turn <= differs.astype(old.turn.dtype))

        def is_small(_: Array) -> Array:
            errors = violation(self.system, x, value), self.error(x, value, units)
            return jnp.maximum(*errors) <= default_tolerance(x)

        def examine(old: _Examined) -> _Examined:
            """The snapped point, and then the point as it is."""
            tested = select(old.turn == 0, (tidy, tidy_value), (x, value))
            test = self._test(*tested, operator, effort)
            passes = all_of(test.met & ~test.faded)
            if self.system.matrix is not None:
                # A solution that decays to nothing meets its tail's rows at the snapped point, and
                # the others as it is. A row that snapping empties but breaks is no part of a tail.
                tail = all_of(old.test.met | (test.met & ~old.test.empty)) & ~passes
                passes |= usually_spared(tail, is_small, tail)
            return _Examined(old.turn + 1, test, passes & test.closed)

        no, nowhere = jnp.array(False), jnp.zeros(value.shape, bool)
        blank = _Test(nowhere, nowhere, nowhere, no, *map(jnp.zeros_like, (x, value, value)))
        first = _Examined(jnp.int32(0), blank, no)
        turns, test, solved = unrolled(is_open, examine, first, limit=2)
        snaps = solved & (turns == 1)
        if self.system.matrix is None:
            doubtful = effort is not Effort.UNDER_WAY and (effort != Effort.UNDER_WAY) & ~solved
            solved = rarely(doubtful, lambda _: self._is_noise(x, value, operator, test), solved)
        x, value = select(snaps, (tidy, tidy_value), (x, value))
        solved = self._is_resolved(x, value, operator, units, solved)
        return self.measured(x, value, operator, units)._replace(solved=solved)

    def is_at_limit(
        self, x: Array, value: Array, operator: Operator, effort: Array | Effort
    ) -> Array:
        test = self._test(x, value, operator, effort)
        if self.system.matrix is not None:
            return all_of(test.met) & test.closed
        met = self._is_noise(x, value, operator, test)
        return self._is_resolved(x, value, operator, self.units, met) if self.tol is None else met

    def _test(self, x: Array, value: Array, operator: Operator, effort: Array | Effort) -> _Test:
        products = self.terms(operator, x)
        terms = products + jnp.abs(value)
        own, shared, ceiling = self._slacks(x, value, terms, operator, effort)
        x_slack, slack = own if effort is Effort.UNDER_WAY else map(jnp.maximum, own, shared)
        met = rows_met(self.system, x, value, x_slack, slack := jnp.minimum(slack, ceiling))
        faded, closed = self._faded(x, value, operator), self._closes_gap(x, value, terms)
        return _Test(met, faded, products == 0, closed, x_slack, slack, ceiling)

    def _slacks(
        self, x: Array, value: Array, terms: Array, operator: Operator, effort: Array | Effort
    ) -> Slacks:
        system, units, rounding = self.system, self.units, rounding_allowed(x, effort)
        at_start, usual = (self.terms(operator, a) for a in (self.start_sizes, units.unknowns))
        constants = positive_or(jnp.abs(self.start_value), 0.0)
        ratios = [constants / at_start, (terms - jnp.abs(value)) / usual]
        growth, level = (largest(positive_or(ratio, 0.0)) for ratio in ratios)
        data = jnp.maximum(at_start * jnp.maximum(growth, 1), constants)
        shared = tuple(
            self._shared_error(level, sizes, effort) for sizes in (units.unknowns, usual)
        )

        # `report` is linear, so it also carries the size of G's terms over to x.
        sizes, _ = system.report(jnp.abs(x), -terms)
        if system.box.size:  # With x∘s = w, the smaller of the two need not be exact beside itself.
            weights = pad_to(jnp.abs(system.box.weight), x.size)
            balanced = jnp.sqrt(weights / units.unknowns / units.rows)
            sizes, terms = sizes + balanced * units.unknowns, terms + balanced * units.rows
        tol = default_tolerance(x) if self.tol is None else 0.0
        own = tuple(jnp.maximum(tol * jnp.minimum(a, 1), rounding * a) for a in (sizes, terms))
        return Slacks(own, shared, epsilon(x) ** CEILING_POWER * data)

    def _faded(self, x: Array, value: Array, operator: Operator) -> Array:
        """The rows that have gone flat on the way out, and may be zero only by underflow."""
        if self.system.matrix is not None:
            return jnp.zeros(value.shape, bool)
        now, before = (self.terms(op, self.start_sizes) for op in (operator, self.start_operator))
        outwards = any_of(jnp.abs(x) > jnp.abs(self.start))
        return (value == 0) & (now < epsilon(x) ** 0.75 * before) & outwards

    def _closes_gap(self, x: Array, value: Array, terms: Array) -> Array:
        """Whether a measure of the whole is small, as FCLIB's must be for contacts."""
        box = self.system.box
        if self.tol is not None or box.cones is None or box.cones.friction is None:
            return jnp.array(True)
        allowed = default_tolerance(x) / 2 * norm(self.start_value)
        return meets_contact_measure(box, x, value, terms, allowed)

    def _is_resolved(
        self, x: Array, value: Array, operator: Operator, units: Units, solved: Array
    ) -> Array:
        """Whether Newton's step is short, if float32's rounding is beyond the tolerance."""
        system = self.system
        if x.dtype == jnp.float64 or system.box.size or system.matrix or not system.is_square:
            return solved
        # After many steps, some rounding of large terms happens to give a residual of zero.
        rounding = epsilon(x) / 2 * self.terms(operator, x)
        doubt = jnp.maximum(jnp.abs(value), rounding)

        def is_short(_: Array) -> Array:
            sizes = jnp.maximum(jnp.abs(x), units.unknowns)
            rows = 1 / positive_or(self.terms(operator, sizes), 1.0)
            solve = Jacobian(operator, None, rows, sizes).factor_square(quick=False)
            # A residual that is all rounding can happen to ask for a short step.
            noise = largest(rows * doubt) * scattered(sizes.shape, sizes.dtype)
            return largest(jax.vmap(solve)(jnp.stack([rows * value, noise]))) <= _LONGEST_STEP

        return rarely(solved & any_of(doubt > default_tolerance(doubt)), is_short, solved)

    def _is_noise(self, x: Array, value: Array, operator: Operator, test: _Test) -> Array:
        """Whether all that keeps a function's rows from zero is the rounding inside it."""
        system = self.system
        noise = probes.is_rounding_error(system, x, value, operator, ~test.met | test.faded)
        # A start that is itself a solution shows no size of the data, and makes the ceiling tiny.
        least = jnp.where(self.is_far_out(x, self.start_sizes), 0, default_tolerance(x))
        excused = jnp.where(noise, jnp.maximum(test.ceiling, least), test.slack)
        met = rows_met(system, x, value, test.x_slack, excused)
        return all_of(met) & probes.reaches_zero(system, self.start, x, test.faded & ~noise)

    def _shared_error(self, level: Array, sizes: Array, effort: Array | Effort) -> Array:
        """The error allowed in quantities of these sizes, if the largest has reached `level`."""
        eps, tol = epsilon(level), default_tolerance(level)
        rounding, last_resort = MANY_ROUNDINGS * eps, eps ** (2 / 3)
        # For each effort: the share that is always allowed, and one that is up to the tolerance.
        if self.system.matrix is None:
            shares = np.array([[0, 0], [0, rounding], [0, rounding], [0, tol]])
        else:
            shares = np.array([[0, 0], [rounding, last_resort], [last_resort] * 2, [rounding, tol]])
        if self.tol is not None:
            shares = np.minimum(shares, [rounding, 0])
        always, within_tol = (
            jnp.minimum(share * level, eps**CEILING_POWER) * sizes
            for share in (
                lax.select_n(jnp.int32(effort), *column) for column in shares.T.astype(level.dtype)
            )
        )
        return jnp.maximum(always, jnp.minimum(within_tol, tol))
