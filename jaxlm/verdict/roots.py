"""The verdict on equations and complementarity conditions.

By default a point passes if it is an exact solution after each row has been changed by 1e-8 of the
terms that make it up, and each unknown by 1e-8 of itself. That holds in any units or in none.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.support.numerics import epsilon, largest, norm, pad_to, positive_or, rarely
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
_CEILING_POWER = 0.375
# A program's multipliers can be huge for no reason, if its constraints are redundant. It is excused
# only ε to this power while other attempts may still find smaller ones.
_EARLY_CEILING_POWER = 0.5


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
            met, empty, closed = jax.vmap(functools.partial(self._test, operator=operator))(
                points, values
            )
            passes = jnp.all(met, axis=1) & closed
            solved = jnp.any(passes)
            if self.system.matrix is not None:
                # A solution that decays to nothing meets its tail's rows at the snapped point, and
                # the others as it is. A row that snapping empties but breaks is no part of a tail.
                small = jnp.maximum(candidate.residual, candidate.error) <= default_tolerance(x)
                solved |= jnp.all(met[1] | (met[0] & ~empty[1])) & closed[0] & small
            chosen = select(passes[1], (tidy, values[1]), (points[0], values[0]))
            residual = violation(self.system, *chosen)
            return JudgedPoint(*chosen, residual, solved, candidate.error)

        candidate = self.measured(x, value, operator, units)
        if self.tol is not None:
            return candidate
        # The test costs several passes over G′, and most iterates are plainly far from passing.
        return rarely(candidate.error <= default_tolerance(x) ** 0.5, examined, candidate)

    def _test(self, x: Array, value: Array, operator: Operator) -> tuple[Array, Array, Array]:
        """Which rows are met, which have no unknown in them, and whether the whole is right."""
        products = self.terms(operator, jnp.abs(x))
        terms = products + jnp.abs(value)
        slacks = self._slacks(x, terms, self._ceiling(operator, Effort.MORE_TO_TRY), FEW_ROUNDINGS)
        met = rows_met(self.system, x, value, *slacks) & ~self._faded(x, value, operator)
        return met, products == 0, self._closes_gap(x, value, terms)

    def _slacks(
        self, x: Array, terms: Array, ceiling: Array, roundings: int
    ) -> tuple[Array, Array]:
        """How far each unknown and each row may be from exact."""
        system, units = self.system, self.units
        tol = default_tolerance(x) if self.tol is None else 0.0
        # `report` is linear, so it also carries the size of G's terms over to x.
        sizes, _ = system.report(jnp.abs(x), -terms)
        if system.box.size:  # With x∘s = w, the smaller of the two need not be exact beside itself.
            balanced = jnp.sqrt(
                pad_to(jnp.abs(system.box.weight), x.size) / units.unknowns / units.rows
            )
            sizes, terms = sizes + balanced * units.unknowns, terms + balanced * units.rows

        def slack(size: Array) -> Array:
            return jnp.maximum(tol * jnp.minimum(size, 1), roundings * epsilon(x) * size)

        x_slack = slack(sizes)
        if system.convex:  # Modelling tools leave constraints such as 0 ≤ −1e-17.
            noise = roundings * epsilon(x) * units.unknowns
            x_slack = jnp.where(sizes <= noise, noise, x_slack)
        return x_slack, jnp.minimum(slack(terms), ceiling)

    def _ceiling(self, operator: Operator, effort: Effort) -> Array:
        """The most that a row is ever excused: a small part of the size that the data give it.

        Without it, iterates that run off to infinity would hide any residual in their rounding.
        """
        sizes = self.terms(operator, self.start_sizes)
        constants = positive_or(jnp.abs(self.start_value), 0.0)
        growth = jnp.maximum(largest(positive_or(constants / sizes, 0.0)), 1)
        early = self.system.convex and effort == Effort.MORE_TO_TRY
        power = _EARLY_CEILING_POWER if early else _CEILING_POWER
        return epsilon(sizes) ** power * jnp.maximum(sizes * growth, constants)

    def _faded(self, x: Array, value: Array, operator: Operator) -> Array:
        """The rows that have gone flat on the way out, and may be zero only by underflow."""
        if self.system.matrix is not None:
            return jnp.zeros(value.shape, bool)
        now, before = (self.terms(op, self.start_sizes) for op in (operator, self.start_operator))
        outwards = jnp.any(jnp.abs(x) > jnp.abs(self.start))
        return (value == 0) & (now < epsilon(x) ** 0.75 * before) & outwards

    def _closes_gap(self, x: Array, value: Array, terms: Array) -> Array:
        """Whether a measure of the whole is small: a program's duality gap, or FCLIB's for contact.

        Large multipliers can turn residuals that are each within tolerance into a wrong objective.
        """
        system, cones = self.system, self.system.box.cones
        if self.tol is None and cones is not None and cones.friction is not None:
            allowed = default_tolerance(x) / 2 * norm(self.start_value)
            return meets_contact_measure(system.box, x, value, terms, allowed)
        if not system.convex or self.tol is not None:
            return jnp.array(True)
        box, k = system.box, system.box.size
        x, value = system.report(x, value)
        bound = jnp.where(x[:k] - box.lower < box.upper - x[:k], box.lower, box.upper)
        bound = pad_to(jnp.where(jnp.isfinite(bound), bound, 0), x.size)
        asked = pad_to(jnp.where(box.weight > 0, value[:k] * (x - bound)[:k], 0), x.size)
        gap = jnp.sum(value * (x - bound) - asked)
        objective = jnp.abs(self.start_value * x) + jnp.abs(asked) + jnp.abs(bound * value)
        rounding = MANY_ROUNDINGS * epsilon(x) * jnp.abs(x) * terms
        return jnp.abs(gap) <= jnp.sum(default_tolerance(x) * objective + rounding)

    def reviewed(self, candidate: JudgedPoint, operator: Operator, effort: Effort) -> Array:
        system, x, value = self.system, candidate.x, candidate.value
        terms, ceiling = self.terms(operator, jnp.abs(x)), self._ceiling(operator, effort)
        x_slack, slack = self._slacks(x, terms + jnp.abs(value), ceiling, MANY_ROUNDINGS)
        # A linear solve spreads its errors over all unknowns, so the tiny rows in the tail of a
        # decaying solution are only exact beside the largest row.
        sizes = self.terms(operator, self.units.unknowns)
        level = largest(positive_or(terms / sizes, 0.0))
        x_slack = jnp.maximum(x_slack, self._shared_error(level, self.units.unknowns, effort))
        slack = jnp.maximum(slack, jnp.minimum(self._shared_error(level, sizes, effort), ceiling))
        met = rows_met(system, x, value, x_slack, slack)
        if system.matrix is not None:
            return jnp.all(met) & self._closes_gap(x, value, terms)

        faded = self._faded(x, value, operator)
        noise = probes.is_rounding_error(system, x, value, operator, ~met | faded)
        # A start that is itself a solution shows no size of the data, and makes the ceiling tiny.
        least = jnp.where(self.is_far_out(x, self.start_sizes), 0, default_tolerance(x))
        excused = jnp.where(noise, jnp.maximum(ceiling, least), slack)
        met = rows_met(system, x, value, x_slack, excused)
        return jnp.all(met) & probes.reaches_zero(system, self.start, x, faded & ~noise)

    def _shared_error(self, level: Array, sizes: Array, effort: Effort) -> Array:
        """The error allowed in quantities of these sizes, if the largest has reached `level`."""
        eps, tol, affine = epsilon(level), default_tolerance(level), self.system.matrix is not None
        rounding, last_resort = MANY_ROUNDINGS * eps, eps ** (2 / 3)
        # The first share of the size is always allowed, and the second only up to the tolerance.
        always, within_tol = (rounding, last_resort) if affine else (0.0, rounding)
        if self.tol is not None:
            within_tol = 0.0
        elif effort == Effort.NO_FALLBACKS:
            within_tol = tol
        elif effort == Effort.ALL_TRIED and affine:
            always = last_resort

        def error(share: float) -> Array:
            return jnp.minimum(share * level, eps**_CEILING_POWER) * sizes

        return jnp.maximum(error(always), jnp.minimum(error(within_tol), tol))
