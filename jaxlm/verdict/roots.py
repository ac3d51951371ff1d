"""The verdict on equations and complementarity conditions.

By default a point passes if it is an exact solution after each row has been changed by 1e-8 of the
terms that make it up, and each unknown by 1e-8 of itself. That holds in any units or in none.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import epsilon, largest, pad_to, positive_or, rarely
from jaxlm.support.pytree import select
from jaxlm.systems.system import System
from jaxlm.systems.units import Units
from jaxlm.verdict import probes
from jaxlm.verdict.base import FEW_ROUNDINGS, MANY_ROUNDINGS, Judge, JudgedPoint, default_tolerance


def violation(system: System, x: Array, value: Array, units: Units | None = None) -> Array:
    """The largest violation of the system's conditions, in the given units or the user's."""
    x, value = system.report(x, value)
    box, k = system.box, system.box.size
    if units is not None:
        box = box.scaled(1 / units.unknowns, 1 / units.rows)
        x, value = x / units.unknowns, value / units.rows
    paired = SmoothedMin().residual(x[:k], value[:k], box, 0.0)
    return jnp.maximum(largest(paired), largest(value[k:]))


def rows_met(system: System, x: Array, value: Array, x_slack: Array, slack: Array) -> Array:
    """Which conditions hold exactly for some x and G within these distances of the given ones."""
    x, value = system.report(x, value)
    box, k = system.box, system.box.size
    low, high = x[:k] - x_slack[:k], x[:k] + x_slack[:k]
    # The barrier falls as x rises, so its extremes are at the two ends.
    large_enough = (high >= box.upper) | (value[:k] + slack[:k] >= box.barrier(high))
    small_enough = (low <= box.lower) | (value[:k] - slack[:k] <= box.barrier(low))
    paired = (high >= box.lower) & (low <= box.upper) & large_enough & small_enough
    return jnp.concatenate([paired, jnp.abs(value[k:]) <= slack[k:]]) & jnp.isfinite(value)


class RootJudge(Judge):
    def measured(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        residual = violation(self.system, x, value)
        if self.tol is not None:
            return JudgedPoint(x, value, residual, residual <= self.tol, residual)
        error = violation(self.system, x, value, units)
        return JudgedPoint(x, value, residual, jnp.zeros_like(error, bool), error)

    def judged(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        def examined(candidate: JudgedPoint) -> JudgedPoint:
            tidy = self.snapped(candidate.x, candidate.value, units)
            points = jnp.stack([candidate.x, tidy])
            values = jnp.stack([candidate.value, self.system.fn(tidy)])
            passes = jax.vmap(lambda x, value: self._passes(x, value, operator))(points, values)
            x, value = select(passes[1], (tidy, values[1]), (points[0], values[0]))
            residual = violation(self.system, x, value)
            return JudgedPoint(x, value, residual, jnp.any(passes), candidate.error)

        candidate = self.measured(x, value, operator, units)
        if self.tol is not None:
            return candidate
        # The test costs several passes over G′, and most iterates are plainly far from passing.
        return rarely(candidate.error <= default_tolerance(x) ** 0.5, examined, candidate)

    def _passes(self, x: Array, value: Array, operator: Operator) -> Array:
        terms = self.terms(operator, jnp.abs(x)) + jnp.abs(value)
        slacks = self._slacks(x, terms, operator, FEW_ROUNDINGS)
        met = rows_met(self.system, x, value, *slacks) & ~self._faded(x, value, operator)
        return jnp.all(met) & self._closes_gap(x, value, terms)

    def _slacks(
        self, x: Array, terms: Array, operator: Operator, roundings: int
    ) -> tuple[Array, Array]:
        """How far each unknown and each row may be from exact."""
        system, units = self.system, self.units
        tol = default_tolerance(x) if self.tol is None else 0.0
        # `report` is linear, so it also carries the size of G's terms over to x.
        sizes, _ = system.report(jnp.abs(x), -terms)
        if system.box.size:  # With x∘s = w, the smaller of the two need not be exact beside itself.
            balanced = jnp.sqrt(pad_to(system.box.weight, x.size) / units.unknowns / units.rows)
            sizes, terms = sizes + balanced * units.unknowns, terms + balanced * units.rows

        def slack(size: Array) -> Array:
            return jnp.maximum(tol * jnp.minimum(size, 1), roundings * epsilon(x) * size)

        return slack(sizes), jnp.minimum(slack(terms), self._ceiling(operator))

    def _ceiling(self, operator: Operator) -> Array:
        """The most that a row is ever excused: a small part of the size that the data give it.

        Without it, iterates that run off to infinity would hide any residual in their rounding.
        """
        sizes = self.terms(operator, self.start_sizes)
        constants = positive_or(jnp.abs(self.start_value), 0.0)
        growth = jnp.maximum(largest(positive_or(constants / sizes, 0.0)), 1)
        return epsilon(sizes) ** 0.375 * jnp.maximum(sizes * growth, constants)

    def _faded(self, x: Array, value: Array, operator: Operator) -> Array:
        """The rows that have gone flat on the way out, and may be zero only by underflow."""
        if self.system.matrix is not None:
            return jnp.zeros(value.shape, bool)
        now, before = (self.terms(op, self.start_sizes) for op in (operator, self.start_operator))
        outwards = jnp.any(jnp.abs(x) > jnp.abs(self.start))
        return (value == 0) & (now < epsilon(x) ** 0.75 * before) & outwards

    def _closes_gap(self, x: Array, value: Array, terms: Array) -> Array | bool:
        """Whether a convex program's duality gap is small beside the terms of its objective.

        Large multipliers can turn residuals that are each within tolerance into a wrong objective.
        """
        system = self.system
        if not system.convex or self.tol is not None:
            return True
        box, k = system.box, system.box.size
        x, value = system.report(x, value)
        bound = jnp.where(x[:k] - box.lower < box.upper - x[:k], box.lower, box.upper)
        bound = pad_to(jnp.where(jnp.isfinite(bound), bound, 0), x.size)
        asked = pad_to(jnp.where(box.weight > 0, value[:k] * (x - bound)[:k], 0), x.size)
        gap = jnp.sum(value * (x - bound) - asked)
        objective = jnp.abs(self.start_value * x) + jnp.abs(asked) + jnp.abs(bound * value)
        rounding = MANY_ROUNDINGS * epsilon(x) * jnp.abs(x) * terms
        return jnp.abs(gap) <= jnp.sum(default_tolerance(x) * objective + rounding)

    def reviewed(self, candidate: JudgedPoint, operator: Operator, last: bool) -> Array:
        system, x, value = self.system, candidate.x, candidate.value
        terms = self.terms(operator, jnp.abs(x))
        x_slack, slack = self._slacks(x, terms + jnp.abs(value), operator, MANY_ROUNDINGS)
        # A linear solve spreads its rounding over all unknowns, so tiny rows are not exact.
        sizes = self.terms(operator, self.units.unknowns)
        level = largest(positive_or(terms / sizes, 0.0))
        spread = MANY_ROUNDINGS * epsilon(x) * level
        if system.matrix is not None:
            if last and self.tol is None:
                spread = epsilon(x) ** (2 / 3) * level
            spread = jnp.minimum(spread, epsilon(x) ** 0.375)
            x_slack = jnp.maximum(x_slack, spread * self.units.unknowns)
            slack = jnp.maximum(slack, spread * sizes)
            met = rows_met(system, x, value, x_slack, slack)
            return jnp.all(met) & self._closes_gap(x, value, terms)

        tol, ceiling = default_tolerance(x), self._ceiling(operator)
        x_slack = jnp.maximum(x_slack, jnp.minimum(spread * self.units.unknowns, tol))
        slack = jnp.maximum(slack, jnp.minimum(spread * sizes, jnp.minimum(ceiling, tol)))
        met, faded = rows_met(system, x, value, x_slack, slack), self._faded(x, value, operator)
        noise = probes.is_rounding_error(system, x, value, operator, ~met | faded)
        excused = jnp.where(noise, jnp.maximum(ceiling, tol), slack)
        met = rows_met(system, x, value, x_slack, excused)
        return jnp.all(met) & probes.reaches_zero(system, self.start, x, faded & ~noise)
