"""The verdict on a convex program, whose conditions can hold to 1e-8 while x is still far off.

So its duality gap must be small too, costs that the answer does not touch excuse no error, and
Newton's step along the active constraints must be short.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.products import scaled_sums, times
from jaxlm.support.control import rarely
from jaxlm.support.numerics import (
    epsilon,
    largest,
    pad_to,
    positive_or,
    scattered,
    sum_of,
    total,
)
from jaxlm.systems.quadratic import Quadratic
from jaxlm.systems.system import QuadraticProgram, System
from jaxlm.systems.units import Units
from jaxlm.verdict.base import MANY_ROUNDINGS, Effort, JudgedPoint, default_tolerance
from jaxlm.verdict.roots import CEILING_POWER, RootJudge, Slacks, rounding_allowed

# Redundant constraints can make the multipliers huge for no reason. A row is excused only ε to this
# power of the data's size while other attempts may still find smaller ones.
_EARLY_CEILING_POWER = 0.5
# The longest step that passes once an attempt can get no further, as a share of x.
_FURTHEST = 3e-3
# The most doubt about the objective that passes, as a share of the primal one plus the dual.
_WIDEST_GAP = 5e-4
# No constraint is excused more than the first share of its terms, or of 1 if they are smaller, nor
# more than the second share of its unit.
_INFEASIBLE, _INFEASIBLE_IN_UNITS = 1e-4, 2e-6
# The curvature of a sparse program is examined up to this many unknowns, as a dense matrix.
_LARGEST_EXAMINED = 300


def shows_curvature(system: System, unweighted: Array | bool) -> Array | bool:
    """Whether the verdict examines a program's curvature."""
    sparse = system.matrix is not None and system.matrix.is_sparse
    if not isinstance(system, QuadraticProgram) or (sparse and system.size > _LARGEST_EXAMINED):
        return False
    return system.box.bounds is not None or unweighted  # A barrier on all unknowns curves them all.


@dataclass(frozen=True)
class ProgramJudge(RootJudge):
    """Judges by the default rule.

    Attributes:
        examines: What `shows_curvature` says.
    """

    examines: Array | bool = False

    @property
    def _quadratic(self) -> Quadratic | None:
        return self.system.quadratic if isinstance(self.system, QuadraticProgram) else None

    def unjudged(self, x: Array, value: Array, residual: Array, error: Array) -> JudgedPoint:
        point = super().unjudged(x, value, residual, error)
        return point if self.examines is False else point._replace(saddle=point.solved)

    def judged(
        self, x: Array, value: Array, operator: Operator, units: Units, effort: Array | Effort
    ) -> JudgedPoint:
        point = super().judged(x, value, operator, units, effort)
        if self.examines is False:
            return point
        solved, saddle = self._examined(point.x, point.value, operator, effort, point.solved)
        return point._replace(solved=solved | saddle, saddle=saddle)

    def is_at_limit(
        self, x: Array, value: Array, operator: Operator, effort: Array | Effort
    ) -> Array:
        met = super().is_at_limit(x, value, operator, effort)
        return met if self.examines is False else self._examined(x, value, operator, effort, met)[0]

    def _pressed(self, x: Array, value: Array) -> tuple[Array, Array]:
        """Which unknowns their rows press against a bound, and the nearer bound of each."""
        box, k, (units, rows) = self.system.box, self.system.box.size, self.units
        low = x[:k] - box.lower < box.upper - x[:k]
        bound, push = jnp.where(low, box.lower, box.upper), jnp.where(low, value[:k], -value[:k])
        pressed = jnp.abs(x[:k] - bound) / units[:k] < push / rows[:k]
        return pad_to(pressed | (box.lower == box.upper), x.size, False), pad_to(bound, x.size)

    def _examined(
        self, z: Array, value: Array, operator: Operator, effort: Array | Effort, met: Array
    ) -> tuple[Array, Array]:
        """Whether a point that meets the conditions is near a minimiser, and if it is a saddle."""
        program, box = self._quadratic, self.system.box
        assert program is not None

        def examine(_: tuple[Array, Array]) -> tuple[Array, Array]:
            (pressed, bound), x, m = self._pressed(z, value), program.x, program.A.shape[0]
            barrier = positive_or(pad_to(box.weight, z.size) / (z - bound) ** 2, 0.0)
            barrier, units = jnp.where(pressed, 0, barrier), self.units.unknowns[x]
            # Rows of A have unknowns of their own before x, unless they are all equations.
            active = (pressed[:m] if program.first else True) & ~pressed[x.stop :]
            barriers = barrier[x], pad_to(barrier[: program.first], m)
            noise = epsilon(z) * self.terms(operator, z) * scattered(z.shape, z.dtype)
            # A multiplier that is too small to notice may still be all that holds x in its place.
            excess = jnp.where(pressed, 0, value - pad_to(box.barrier(z[: box.size]), z.size))
            slope = excess[x] + times(program.A, pad_to(excess[: program.first], m), axis=0)
            step_for, convex = program.face_steps(units, pressed[x], active, barriers)
            # The slope is known only to its rounding, which could happen to cancel it.
            step = jnp.abs(jax.vmap(step_for)(jnp.stack([slope, noise[x]]))).sum(0)
            tol = default_tolerance(z)
            share = jnp.where(effort == Effort.UNDER_WAY, min(tol**0.5, _FURTHEST), _FURTHEST)
            length, size = largest(step / units), largest(z[x] / units)
            return (length <= share * jnp.maximum(size, tol**0.5)) & convex, ~convex

        # If P is well conditioned, the conditions alone pin x down.
        firm = program.is_curved_by(default_tolerance(z) ** 0.5)
        return rarely(met & self.examines & ~firm, examine, (met, jnp.zeros_like(met)))

    def _slacks(
        self, z: Array, value: Array, terms: Array, operator: Operator, effort: Array | Effort
    ) -> Slacks:
        """Huge multipliers and other rows' terms swell the rounding, and excuse no infeasible x."""
        own, shared, ceiling = super()._slacks(z, value, terms, operator, effort)
        program, (units, rows) = self._quadratic, self.units
        sizes, _ = self.system.report(jnp.abs(z), -terms)

        def limited(slack: Array, terms: Array, unit: Array) -> Array:
            most = jnp.minimum(_INFEASIBLE * jnp.maximum(terms, 1), _INFEASIBLE_IN_UNITS * unit)
            return jnp.minimum(slack, most)

        constraints = jnp.arange(terms.size) >= (program.x.stop if program else terms.size)
        x_shared = limited(shared[0], sizes, units)
        shared = x_shared, jnp.where(constraints, limited(shared[1], terms, rows), shared[1])
        # Modelling tools leave rows such as 0 ≤ −1e-17.
        noise = jnp.minimum(rounding_allowed(z, effort) * units, _INFEASIBLE)
        own = jnp.where(sizes <= noise, jnp.maximum(noise, own[0]), own[0]), own[1]
        early = epsilon(z) ** (_EARLY_CEILING_POWER - CEILING_POWER)
        ceiling *= jnp.where(effort < Effort.ALL_TRIED, early, 1)
        if program is not None:
            ceiling = jnp.minimum(ceiling, self._share_of_costs(program, z, value, terms))
        return Slacks(own, shared, ceiling)

    def _share_of_costs(self, program: Quadratic, z: Array, value: Array, terms: Array) -> Array:
        """Neither a huge cost that x avoids nor huge multipliers may drown the costs that count."""
        x, eps, units = program.x, epsilon(z), self.units.unknowns[program.x]
        weights, sizes = pad_to(self.system.box.weight, z.size), jnp.abs(z[x]) / units
        barrier = sum_of(weights[: x.start])
        level, curved = (
            jnp.maximum(largest(sizes), 1),
            scaled_sums(program.P, units, units, 1, axis=1),
        )
        costs = level * curved + units * jnp.abs(program.q) + weights[x] + barrier
        pressed, _ = self._pressed(z, value)
        if self.system.box.size > x.stop:  # A soft row that gives way is a cost too.
            prices = jnp.where(pressed, z, 0)[x.stop :]
            costs += scaled_sums(program.A, prices, units, 1, axis=0)
        touched = largest(jnp.where(pressed[x], 0, costs * sizes))
        least = 1 / largest(positive_or(1 / costs, 0.0))
        scale = jnp.maximum(jnp.maximum(touched / level, least), costs)
        most = eps**CEILING_POWER * scale / units - eps * terms[x]
        return jnp.pad(most, (x.start, z.size - x.stop), constant_values=jnp.inf)

    def _closes_gap(self, x: Array, value: Array, terms: Array) -> Array:
        """Large multipliers can turn residuals that are each small into a wrong objective."""
        x, value = self.system.report(x, value)
        (pressed, bound), weighted = self._pressed(x, value), self.system.box.weight > 0
        weighted = pad_to(weighted, x.size, False) & jnp.isfinite(bound)
        bound = jnp.where(pressed | weighted, bound, 0)
        products, prices = value * (x - bound), bound * value
        gaps = jnp.where(weighted, 0, products)
        costs = jnp.abs(self.start_value * x) + jnp.abs(products - gaps)
        rounding = MANY_ROUNDINGS * epsilon(x) * jnp.abs(x) * terms
        allowed = default_tolerance(x) * (costs + jnp.abs(prices)) + rounding
        size = (
            sum_of(costs) + jnp.abs(sum_of(prices)) + largest(self.units.unknowns * self.units.rows)
        )
        # The rounding of huge multipliers leaves the objective unknown, and must not excuse that.
        return (jnp.abs(sum_of(gaps)) <= sum_of(allowed)) & (total(gaps) <= _WIDEST_GAP * size)
