"""The termination test for equations, complementarity conditions and convex programs.

With t = |G′||x| + |G| the terms of each row, a point whose pairs are exact passes if

1. its backward error is small: |r| ≤ max(τ min(t, 1), 16εt), after Oettli and Prager;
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

from jaxlm.linalg.operators import Explicit, Operator
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import all_of, norm_inf, underflow
from jaxlm.support.pytree import select
from jaxlm.systems.scaling import Scaling, row_terms
from jaxlm.systems.system import QuadraticProgram
from jaxlm.termination import functions
from jaxlm.termination.base import (
    Effort,
    Occasion,
    Result,
    TerminationTest,
    is_far_out,
    is_first_attempt,
)
from jaxlm.termination.conditions import meets_contact_measure, rows_met, violation
from jaxlm.termination.curvature import curves_down, is_strongly_convex
from jaxlm.termination.errors import Candidate, Estimate
from jaxlm.termination.tolerances import tolerances


class _Trial(NamedTuple):
    """A candidate, which of its rows meet clause 1, and whether it passes the first four."""

    x: Array
    value: Array
    terms: Array
    met: Array
    estimate: Estimate
    passes: Array


@dataclass(frozen=True)
class RootTest(TerminationTest):
    """`direct` is False for a Krylov solver, which cannot tell a singular K from a slow solve."""

    direct: bool = True

    def error(self, x: Array, value: Array, scaling: Scaling) -> Array:
        return violation(self.system, x, value, scaling if self.tol is None else None)

    def is_promising(self, error: Array) -> Array:
        return error <= (tolerances(error).promising if self.tol is None else self.tol)

    def unchecked(self, x: Array, value: Array, residual: Array, error: Array) -> Result:
        point = super().unchecked(x, value, residual, error)
        examines = isinstance(self.system, QuadraticProgram) and self.tol is None
        return point._replace(saddle=point.solved) if examines else point

    def measure(self, x: Array, value: Array, operator: Operator, scaling: Scaling) -> Result:
        residual = violation(self.system, x, value)
        point = self.unchecked(x, value, residual, self.error(x, value, scaling))
        return point if self.tol is None else point._replace(solved=residual <= self.tol)

    def check(
        self, x: Array, value: Array, operator: Operator, scaling: Scaling, occasion: Occasion
    ) -> Result:
        system, effort = self.system, occasion.effort
        stalled = effort != Effort.UNDER_WAY
        if self.tol is not None:  # Only the residual makes a success, but rounding ends the search.
            point = self.measure(x, value, operator, scaling)
            ends = rarely(stalled, lambda _: self._is_at_rounding(x, value, operator), point.solved)
            return point._replace(solved=point.solved | ends)

        scales = scaling
        if system.matrix is None:  # A function's rows change their size with x.
            scales = scaling._replace(unknowns=jnp.maximum(scaling.unknowns, jnp.abs(x)))
            scales = scales.with_unit_rows(operator, scaling.rows)
        equations = Reformulated(system, SmoothedMin(), scales)
        first, definite = self._first_trial(equations, x, value, operator, effort)
        trial = self._corrected(equations, first, operator, occasion)
        at, solved, estimate = (trial.x, trial.value), trial.passes, trial.estimate
        if system.matrix is None:

            def is_noise(_: Array) -> Array:
                return functions.is_noise(equations, *at, estimate.step, trial.met)

            doubtful = not is_first_attempt(effort) and stalled & ~solved & estimate.regular
            solved = rarely(doubtful, lambda _: estimate.accurate & is_noise(_), solved)
            solved = functions.has_no_flat_row(system, *at, trial.terms, scaling, solved)
        if system.box.has_friction:
            solved &= meets_contact_measure(system.box, *at, self.start_value, trial.terms)
        x, value = select(solved, at, (x, value))
        point = self.measure(x, value, operator, scaling)._replace(solved=solved)
        if isinstance(system, QuadraticProgram):
            saddle = curves_down(equations, x, value, operator, solved & ~definite)
            point = point._replace(saddle=saddle)
        return point

    def _first_trial(
        self,
        equations: Reformulated,
        x: Array,
        value: Array,
        operator: Operator,
        effort: Array | Effort,
    ) -> tuple[_Trial, Array]:
        """The point as it is, or in a first attempt its candidate if that passes cheaply.

        Also returns whether a program's P is so well conditioned that clause 1 pins x down.
        """
        system, tol, no, zeros = self.system, tolerances(x), jnp.array(False), jnp.zeros_like(x)
        nowhere = jnp.zeros(value.shape, bool)
        trial = _Trial(x, value, value, nowhere, Estimate(zeros, zeros, no, no, no), no)
        if not (is_first_attempt(effort) and isinstance(operator, Explicit) and system.is_square):
            return trial, no
        found, definite = Candidate.near(equations, operator, (x, value), x, value), no
        if isinstance(system, QuadraticProgram) and system.box.bounds is not None:
            definite = is_strongly_convex(system.quadratic.P, tol.curved)
            most = min(tol.backward, tol.forward_in_program * tol.curved)
            error = jnp.where(found.is_degenerate(), min(tol.singular, most), most)
            passes = definite & all_of(found.rows_within(error, self._floor))
            passes &= found.rounding_is_below_constants()
        else:
            estimate = found.cheap_estimate()
            passes = all_of(found.rows_within(tol.backward)) & estimate.short & estimate.accurate
        x, value = select(passes, (found.x, found.value), (x, value))
        return trial._replace(x=x, value=value, terms=found.terms, passes=passes), definite

    def _corrected(
        self, equations: Reformulated, first: _Trial, operator: Operator, occasion: Occasion
    ) -> _Trial:
        """The first of a point and its corrections that passes, or the last. G′ stays as it is."""
        system, tol, scaling = self.system, tolerances(first.x), equations.scaling
        assert scaling is not None
        effort, has_steps, asked = occasion
        level = jnp.maximum(norm_inf(first.x / scaling.unknowns), 1)
        close = asked & (violation(system, first.x, first.value, scaling) <= tol.backward * level)
        last = jnp.where(close & has_steps, tol.corrections, 0)

        def is_open(state: tuple[_Trial, Array]) -> Array:
            return ~state[0].passes & (state[1] <= last) & (close | (effort != Effort.UNDER_WAY))

        def advance(state: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
            (old, turn), step = state, state[0].estimate.step
            # Every other turn keeps what is tiny, in case the data ask for it.
            zero = (turn % 2 == 1) & self._is_zero(old, scaling, normwise=turn == tol.corrections)
            x = jnp.where(zero, 0, old.x - step)
            guess = old.value + operator.mv(x - old.x)
            found = Candidate.near(equations, operator, (first.x, first.value), x, guess)
            return self._tested(found, (turn > 0) | (last == 0)), turn + 1

        def corrected(first: _Trial) -> _Trial:
            return repeat(is_open, advance, (first, jnp.int32(0)), tol.corrections + 1)[0]

        # XLA would hoist K's constant parts out of a loop that seldom runs.
        return rarely(not is_first_attempt(effort) or close & ~first.passes, corrected, first)

    def _is_zero(self, old: _Trial, scaling: Scaling, normwise: Array) -> Array:
        """The unknowns that are negligible after the step, and still shrinking or lost in noise.

        A row whose terms all vanish, such as x² = 0, can only be met exactly.
        """
        step, noise, regular, *_ = old.estimate
        tol, cones = tolerances(old.x), self.system.box.cones
        spread = norm_inf((noise + jnp.abs(step)) / scaling.unknowns) * scaling.unknowns
        before, after = jnp.abs(old.x), jnp.abs(old.x - step)
        if cones is not None:  # A cone shrinks as a whole, and φ does not see it below the floor.
            noise, before = cones.pooled(noise), jnp.maximum(cones.pooled(before), self._floor)
        noise = jnp.where(normwise | ~regular, spread, noise)
        doubt = jnp.maximum(tol.shrinking * before, tol.ulps * noise)
        negligible = after < jnp.minimum(doubt, tol.backward * scaling.unknowns)
        return negligible & ~self.system.weighted

    def _tested(self, found: Candidate, corrected: Array) -> _Trial:
        system, tol = self.system, tolerances(found.x)
        far = jnp.abs(found.x) > tol.far * self.start_sizes
        estimate = found.estimate(not self.direct, far)
        # Along a null vector even the tiniest row can decide x, as the costs of an LP do.
        regular = estimate.regular
        floor = jnp.where(corrected & (regular | system.convex), self._floor, 0)
        strict = jnp.where(regular, 0, self._error_if_singular)
        met, exact = (found.rows_within(error, floor) for error in (tol.backward, strict))
        short = estimate.short & (regular | (not (self.direct and system.is_square)))
        settled = short | (all_of(exact) & (corrected | ~regular))
        passes = all_of(met) & settled & estimate.accurate
        plain = system.box.size == 0 and system.is_square and not system.convex
        if plain and self.direct and found.x.dtype == jnp.float32:
            # Equations that float32 finds singular are often only ill conditioned. Then any point
            # with a residual at rounding level passes, so that level must itself be small.
            passes &= regular | (tol.eps * norm_inf(found.terms) <= tol.backward)
        return _Trial(found.x, found.value, found.terms, met, estimate, passes)

    @property
    def _error_if_singular(self) -> float:
        """The backward error that replaces a short step in clause 2."""
        system, tol = self.system, tolerances(self.start)
        if system.box.has_friction:  # Redundant contacts are the rule, and FCLIB's measure decides.
            return tol.backward
        return max(tol.singular, system.size * tol.per_unknown) if system.convex else tol.singular

    @property
    def _floor(self) -> Array:
        """The size below which an unknown counts as zero.

        In a program it is the rounding that modelling tools leave in data. Elsewhere a whole block
        of unknowns may rightly be that small, and it is near where the squares in φ underflow.
        """
        system, tol = self.system, tolerances(self.start)
        least = tol.floor if system.convex else underflow(self.start) ** tol.floor_power
        return jnp.where(system.weighted, 0, least * jnp.minimum(self.scaling.unknowns, 1))

    def _is_at_rounding(self, x: Array, value: Array, operator: Operator) -> Array:
        """Whether the error is normwise rounding, and not that of iterates which have run away."""
        sizes, rounding = jnp.maximum(jnp.abs(x), self.start_sizes), tolerances(x).rounding
        tol = rounding * (row_terms(operator, sizes) + jnp.abs(value))
        met = rows_met(self.system, x, value, rounding * sizes, tol)
        return all_of(met) & ~is_far_out(x, self.start_sizes)
