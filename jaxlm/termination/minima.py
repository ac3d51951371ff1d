"""The termination test of a least-squares fit.

No single slope shows a minimum if the unknowns are correlated, so the tests read the Gauss–Newton
step d = J⁺F. With τ the tolerance and ρ the rounding error of ‖F‖, a point passes by any of these.

| Test | Applies | Case |
|---|---|---|
| `by_normal_equations` | always | a well-conditioned fit |
| `is_exact_at_zero` | always | blank data, or the row x² |
| `has_converged` | if the first is unsure | correlated parameters |
| `is_at_noise_level` | after a stall | a large residual in float32 |
| any of those, `across_kink` | after a stall | a hinge on a sample |
| `is_singular_minimum` | when all has been tried | (x² + 1)², or an unused parameter |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Matrix, Operator
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import all_of, any_of, inner, inset, magnitudes, norm, norm_1, safe_norm
from jaxlm.support.pytree import select
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import shows_kinks
from jaxlm.termination.asymptotes import Rank, rank_at, unseen_part
from jaxlm.termination.base import (
    Effort,
    Occasion,
    Result,
    TerminationTest,
    is_first_attempt,
    without_negligible,
)
from jaxlm.termination.gauss_newton import Model
from jaxlm.termination.probes import is_lowest_nearby


class MinimumTest(TerminationTest):
    def error(self, x: Array, value: Array, scaling: Scaling) -> Array:
        return magnitudes(safe_norm(value))

    def is_promising(self, error: Array) -> Array:
        return error < jnp.inf  # ‖F‖ does not tell. A step says when it has settled.

    def measure(self, x: Array, value: Array, operator: Operator, scaling: Scaling) -> Result:
        at, solved = Model(self, x, value, operator), jnp.array(False)
        if self.tol is not None:  # Where a column is zero, x may be on a plateau or a peak.
            solved = all_of(at.active | (at.columns > 0)) | (at.norm <= at.rounding)
            solved &= at.residual <= self.tol
        return Result(x, value, at.residual, solved, at.norm)

    def check(
        self, x: Array, value: Array, operator: Operator, scaling: Scaling, occasion: Occasion
    ) -> Result:
        if self.tol is not None:
            return self.measure(x, value, operator, scaling)
        at, effort = Model(self, x, value, operator), occasion.effort
        likely, certain = by_normal_equations(at)
        unsure = occasion.asked & ~certain & (likely | (effort != Effort.UNDER_WAY))
        solved = rarely(unsure, lambda _: self._on_either_side(at, effort), certain)
        # A minimiser must not lose to an earlier point whose ‖F‖ is lower only by rounding.
        error = at.norm - jnp.where(solved, at.rounding, 0)
        exact = is_exact_at_zero(at, self.system.confined(without_negligible(x, scaling)))
        return select(exact.solved, exact, Result(x, value, at.residual, solved, error))

    def _on_either_side(self, at: Model, effort: Array | Effort) -> Array:
        """The tests by QR. A stalled point that fails them is tried once more, as a kink."""
        if is_first_attempt(effort) or not shows_kinks(self.system, at.operator):
            return _by_qr(at, effort)

        def attempt(state: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
            model = Model(self, at.x, at.value, state[0])
            passes, (between, kinked) = _by_qr(model, effort), across_kink(model)
            return between, passes, kinked & ~passes & (effort != Effort.UNDER_WAY)

        assert isinstance(at.operator, Matrix)
        start = at.operator, jnp.array(False), jnp.array(True)
        return repeat(lambda state: state[2], attempt, start, 2)[1]


class _Step(NamedTuple):
    """d = J⁺F by QR, and ‖Jd‖, which is how much of F it would remove."""

    d: Array
    removable: Array
    rank: Rank


def _by_qr(at: Model, effort: Array | Effort) -> Array:
    solve = at.pseudo_inverse(at.jacobian)
    step = _Step(*at.step(solve), rank_at(at, solve))
    passes = has_converged(at, step)
    if is_first_attempt(effort):
        return passes
    passes |= is_at_noise_level(at, step) & (effort != Effort.UNDER_WAY)
    last_resort = ~passes & (effort >= Effort.ALL_TRIED)
    return rarely(last_resort, lambda _: is_singular_minimum(at, step), passes)


def by_normal_equations(at: Model) -> tuple[Array, Array]:
    """Likely if max |slope| ≤ max(τ min(‖F‖, 1), ρ) and d is short. Certain if ‖d‖ ≲ τ‖F‖ + ρ."""
    tol = at.tol
    solve = at.jacobian.factor(jnp.full_like(at.x, 4 * tol.eps))
    step = solve(at.value / at.scale)
    likely = at.residual <= jnp.maximum(tol.backward * jnp.minimum(at.norm, 1), at.rounding)
    likely &= ~any_of(at.moving(step * at.scale, tol.step))
    trusted = norm(step) * at.scale <= tol.trusted * tol.backward * at.norm + at.rounding
    # JᵀJ cannot see the direction of an asymptote, so any sign of one leaves the test to QR.
    return likely, likely & trusted & ~any_of(at.drifted | (unseen_part(at, solve) != 0))


def is_exact_at_zero(at: Model, x: Array) -> Result:
    """‖F‖₁ ≤ ε Σ |Jᵢⱼ xⱼ| at x, whose negligible unknowns are zero and whose others are at rest."""
    value, terms = at.test.system.fn(x), norm_1(at.sums * x)
    misfit, is_new = norm_1(value), any_of(x != at.x)
    if at.test.system.domain is not None:  # F is evaluated just inside a bound, even of zero.
        least = inset(jnp.zeros_like(terms))
        of_inset = jnp.minimum(2 * least * norm_1(at.sums), jnp.sqrt(least))
        misfit, is_new = jnp.maximum(misfit - of_inset, 0), is_new | (terms == 0)
    at_rest = ~any_of((x != 0) & (at.moving(at.slopes, at.tol.step) | at.drifted))
    exact = (misfit <= at.tol.eps * terms) & (misfit < jnp.inf)
    return Result(x, value, misfit, exact & at_rest & is_new, misfit)


def has_converged(at: Model, step: _Step) -> Array:
    """‖Jd‖ ≤ τ‖F‖ + ρ for a short d, on no asymptote."""
    small = (step.removable <= at.tol.backward * at.norm + at.rounding) & (step.removable < jnp.inf)
    return small & ~step.rank.asymptote & ~any_of(at.moving(step.d, at.tol.step))


def is_at_noise_level(at: Model, step: _Step) -> Array:
    """‖Jd‖² is below the rounding error of ‖F‖², and d is within the forward tolerance."""
    return _is_level(at, step) & ~any_of(at.moving(step.d, at.tol.forward))


def _is_level(at: Model, step: _Step) -> Array:
    return _is_bounded(at, step.rank) & (step.removable <= at.noise)


def _is_bounded(at: Model, rank: Rank) -> Array:
    """A start far out on an asymptote is rank deficient too, and only the drift gives it away."""
    return ~rank.asymptote & ~(rank.deficient & any_of(at.drifted))


def across_kink(at: Model) -> tuple[Matrix, Array]:
    """Clarke's generalised J with the least gradient, and whether the slopes oppose nearby.

    It is (1 − θ)J + θJ′, where J′ is the Jacobian just downhill.
    """
    step = at.slopes / safe_norm(at.slopes) * at.noise
    beyond = Dense().linearize(at.test.system, at.x - at.inverses * step)
    assert isinstance(at.operator, Matrix) and isinstance(beyond, Matrix)
    here, there = at.slopes / at.scale, at.inverses * beyond.rmv(at.value / at.scale)
    theta = inner(here, here - there) / inner(here - there, here - there)
    between = (1 - theta) * at.operator.dense() + theta * beyond.dense()
    near = ~any_of(at.moving(step, at.tol.forward) & (step != 0))
    return Matrix.of(between), near & (inner(here, there) < 0)


def is_singular_minimum(at: Model, step: _Step) -> Array:
    """The gradient or F is negligible, and ‖F‖ rises both ways wherever J cannot tell."""
    alone = at.moving(at.slopes, at.tol.forward)
    exact = _is_bounded(at, step.rank) & _is_exact_but_for_rounding(at, step, alone)
    stationary = _has_small_gradient(at) & (_is_level(at, step) | ~step.rank.suspect)
    together = jnp.where(alone | exact, 0, step.d * at.inverses)
    alone &= ~exact | (at.columns == 0)  # An exact fit must not be one by underflow.
    return is_lowest_nearby(at, exact | stationary, alone, together)


def _has_small_gradient(at: Model) -> Array:
    """Each slope is noise, or its relative gradient |JⱼᵀF| sizeⱼ / ‖F‖² is small."""
    slopes = jnp.abs(at.slopes)
    relative = slopes / at.norm * (at.columns * at.sizes / at.norm)
    return all_of((slopes <= at.noise) | (relative <= at.tol.gradient))


def _is_exact_but_for_rounding(at: Model, step: _Step, alone: Array) -> Array:
    """‖F‖ ≤ max(τ, 16ε Σ ‖Jⱼ‖ sizeⱼ), and F is linear far along d, so it has a root within d."""
    tol, terms = at.tol, inner(at.columns, at.sizes)
    far_on = at.test.system.fn(at.x - tol.long_move * at.inverses * step.d)
    linear = jnp.abs(norm(far_on / step.removable) / tol.long_move - 1) < tol.stray
    # F is linear too if d is long only by correlation, as in a line fitted far from the origin.
    correlated = any_of(at.moving(step.d, tol.forward) & ~alone)
    return linear & ~correlated & (at.norm <= jnp.maximum(tol.backward, tol.rounding * terms))
