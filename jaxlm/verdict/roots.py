"""The termination test for equations, complementarity conditions and convex programs.

With t = |G′||x| + |G| the terms of each row, a point whose pairs are exact passes if

1. its componentwise backward error is small: |r| ≤ tol·t, after Oettli and Prager;
2. Newton's step is short, or r is down to rounding;
3. that step and the effect of rounding, which estimate the forward error, are small beside x;
4. Newton's matrix is regular, or x is not so large that rounding could hide a contradiction;
5. a function's rows are not flat there, and a program does not curve down.

A point that is close but fails gets a few Newton steps on its active set, and is tested again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import all_of, largest, underflow
from jaxlm.support.pytree import select
from jaxlm.systems.system import QuadraticProgram
from jaxlm.systems.units import Units
from jaxlm.verdict import functions
from jaxlm.verdict.base import Effort, Judge, JudgedPoint
from jaxlm.verdict.conditions import meets_contact_measure, rows_met, violation
from jaxlm.verdict.curvature import curves_down, is_firm
from jaxlm.verdict.errors import Candidate, Estimate
from jaxlm.verdict.tolerances import tolerances


class _Trial(NamedTuple):
    """A candidate, which of its rows meet clause 1, and whether it passes the first four."""

    x: Array
    value: Array
    terms: Array
    met: Array
    estimate: Estimate
    passes: Array


@dataclass(frozen=True)
class RootJudge(Judge):
    """If the linear solver is not `direct`, it cannot tell a singular matrix from a slow one."""

    direct: bool = True

    def error(self, x: Array, value: Array, units: Units) -> Array:
        return violation(self.system, x, value, units if self.tol is None else None)

    def is_promising(self, error: Array) -> Array:
        return error <= (tolerances(error).backward ** 0.5 if self.tol is None else self.tol)

    def unjudged(self, x: Array, value: Array, residual: Array, error: Array) -> JudgedPoint:
        point = super().unjudged(x, value, residual, error)
        examines = isinstance(self.system, QuadraticProgram) and self.tol is None
        return point._replace(saddle=point.solved) if examines else point

    def measured(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        residual = violation(self.system, x, value)
        point = self.unjudged(x, value, residual, self.error(x, value, units))
        return point if self.tol is None else point._replace(solved=residual <= self.tol)

    def judged(
        self,
        x: Array,
        value: Array,
        operator: Operator,
        units: Units,
        effort: Array | Effort,
        has_steps: Array,
    ) -> JudgedPoint:
        system, stalled = self.system, effort != Effort.UNDER_WAY
        if self.tol is not None:  # Only the residual makes a success, but rounding ends the search.
            point = self.measured(x, value, operator, units)
            ends = rarely(stalled, lambda _: self._is_at_rounding(x, value, operator), point.solved)
            return point._replace(solved=point.solved | ends)

        scales = units
        if system.matrix is None:  # A function's rows change their size with x.
            scales = units._replace(unknowns=jnp.maximum(units.unknowns, jnp.abs(x)))
            scales = scales.with_unit_rows(operator, units.rows)
        equations = Reformulated(system, SmoothedMin(), scales)
        first, firm = self._first_trial(equations, x, value, operator, stalled is False)
        trial = self._corrected(equations, first, operator, effort, has_steps)
        solved, estimate = trial.passes, trial.estimate
        if system.matrix is None:

            def is_noise(_: Array) -> Array:
                return functions.is_noise(equations, *trial[:2], estimate.step, trial.met)

            doubtful = stalled is not False and stalled & ~solved & estimate.regular
            solved = rarely(doubtful, lambda _: estimate.accurate & is_noise(_), solved)
            solved = functions.is_isolated(system, *trial[:3], units, solved)
        if system.box.has_friction:
            solved &= meets_contact_measure(system.box, *trial[:2], self.start_value, trial.terms)
        x, value = select(solved, trial[:2], (x, value))
        point = self.measured(x, value, operator, units)._replace(solved=solved)
        if isinstance(system, QuadraticProgram):
            saddle = curves_down(equations, x, value, operator, solved & ~firm)
            point = point._replace(saddle=saddle)
        return point

    def _first_trial(
        self, equations: Reformulated, x: Array, value: Array, operator: Operator, hurry: bool
    ) -> tuple[_Trial, Array]:
        """The point as it is, or its candidate if that passes without exact factors.

        Also returns whether a program's P is so well conditioned that clause 1 pins x down.
        """
        system, tol, no, zeros = self.system, tolerances(x), jnp.array(False), jnp.zeros_like(x)
        nowhere = jnp.zeros(value.shape, bool)
        trial = _Trial(x, value, value, nowhere, Estimate(zeros, zeros, no, no, no), no)
        if not (hurry and isinstance(operator, Blocks)):
            return trial, no
        found, firm = Candidate.near(equations, operator, (x, value), x, value), no
        if isinstance(system, QuadraticProgram) and system.box.bounds is not None:
            firm = is_firm(system.quadratic.P, tol.backward**0.5)
            error = min(tol.backward, tol.forward_in_program * tol.backward**0.5)
            error = jnp.where(found.has_corner(), 0, error)
            passes = firm & all_of(found.rows_within(error)) & found.shows_constants()
        else:
            rough = found.estimate(quick=True)
            passes = all_of(found.rows_within(tol.backward)) & rough.short & rough.accurate
        x, value = select(passes, (found.x, found.value), (x, value))
        return trial._replace(x=x, value=value, terms=found.terms, passes=passes), firm

    def _corrected(
        self,
        equations: Reformulated,
        first: _Trial,
        operator: Operator,
        effort: Array | Effort,
        has_steps: Array,
    ) -> _Trial:
        """The first of a point and its corrections that passes, or the last. G′ stays as it is."""
        system, tol, units = self.system, tolerances(first.x), equations.units
        assert units is not None
        level = jnp.maximum(largest(first.x / units.unknowns), 1)
        close = violation(system, first.x, first.value, units) <= tol.backward * level
        last = jnp.where(close & has_steps, tol.corrections, 0)

        def is_open(state: tuple[_Trial, Array]) -> Array:
            return ~state[0].passes & (state[1] <= last) & (close | (effort != Effort.UNDER_WAY))

        def advance(state: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
            (old, turn), step = state, state[0].estimate.step
            # Every other turn keeps what is tiny, in case the data ask for it.
            zero = (turn % 2 == 1) & self._is_zero(old, units, normwise=turn == tol.corrections)
            x = jnp.where(zero, 0, old.x - step)
            guess = old.value + operator.mv(x - old.x)
            found = Candidate.near(equations, operator, first[:2], x, guess)
            return self._tested(found, (turn > 0) | (last == 0)), turn + 1

        return repeat(is_open, advance, (first, jnp.int32(0)), tol.corrections + 1)[0]

    def _is_zero(self, old: _Trial, units: Units, normwise: Array) -> Array:
        """The unknowns that are negligible after the step, and still shrinking or lost in noise.

        A row whose terms all vanish, such as x² = 0, can only be met exactly.
        """
        step, noise, regular, *_ = old.estimate
        tol, cones = tolerances(old.x), self.system.box.cones
        spread = largest((noise + jnp.abs(step)) / units.unknowns) * units.unknowns
        noise = noise if cones is None else cones.pooled(noise)
        noise = jnp.where(normwise | ~regular, spread, noise)
        doubt = jnp.maximum(0.99 * jnp.abs(old.x), tol.ulps * noise)
        negligible = jnp.abs(old.x - step) < jnp.minimum(doubt, tol.backward * units.unknowns)
        return negligible & ~self.system.weighted

    def _tested(self, found: Candidate, corrected: Array) -> _Trial:
        system, tol = self.system, tolerances(found.x)
        far = jnp.abs(found.x) > tol.far * self.start_sizes
        estimate = found.estimate(not self.direct, far)
        regular, floor = estimate.regular, jnp.where(corrected, self._floor, 0)
        # Redundant contacts are the rule, and their own measure takes the place of clause 2.
        strict = jnp.where(regular, 0, tol.backward if system.box.has_friction else tol.singular)
        met, exact = (found.rows_within(error, floor) for error in (tol.backward, strict))
        short = estimate.short & (regular | (not (self.direct and system.is_square)))
        settled = short | (all_of(exact) & (corrected | ~regular))
        passes = all_of(met) & settled & estimate.accurate
        plain = system.box.size == 0 and system.is_square and not system.convex
        if plain and self.direct and found.x.dtype == jnp.float32:
            # Equations that float32 finds singular are often only ill conditioned. Then any point
            # with a residual at rounding level passes, so that level must itself be small.
            passes &= regular | (tol.eps * largest(found.terms) <= tol.backward)
        return _Trial(found.x, found.value, found.terms, met, estimate, passes)

    @property
    def _floor(self) -> Array:
        """The size below which an unknown counts as zero.

        Only a program's units show the scale of every block of its data. Otherwise the floor is
        where the squares in φ underflow.
        """
        system, least = self.system, 4 * underflow(self.start) ** 0.5
        least = tolerances(self.start).floor if system.convex else least
        return jnp.where(system.weighted, 0, least * jnp.minimum(self.units.unknowns, 1))

    def _is_at_rounding(self, x: Array, value: Array, operator: Operator) -> Array:
        """Whether the error is normwise rounding, and not that of iterates which have run away."""
        sizes, rounding = jnp.maximum(jnp.abs(x), self.start_sizes), tolerances(x).rounding
        tol = rounding * (self.terms(operator, sizes) + jnp.abs(value))
        met = rows_met(self.system, x, value, rounding * sizes, tol)
        return all_of(met) & ~self.is_far_out(x, self.start_sizes)
