"""Levenberg–Marquardt steps, for fits and for equations on which Newton's method has failed.

The step is d = −(JᵀJ + μD²)⁻¹JᵀF, where D holds the lengths of J's columns, as in Moré's code. A
second-order correction on the same factors removes what the linear model misses at z + d. μ follows
the ratio of the actual decrease of ‖F‖² to the predicted one, by Nielsen's rule. An unknown at an
active bound has its column of J set to zero.

Near the end of a fit, the correction may give way to a subspace minimisation or to a cutting plane.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.methods.auto.kinks import along_kink
from jaxlm.methods.auto.merit import OnSmoothMerit
from jaxlm.methods.auto.subspace import subspace_minimum
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import rarely
from jaxlm.support.numerics import concatenate, epsilon, inner, norm, norm_inf, positive_or
from jaxlm.support.pytree import select, static
from jaxlm.systems.system import Fit, shows_kinks


class _Settings(NamedTuple):
    first_damping: float = 1e-2  # Close to a Gauss–Newton step, but safe against a singular J.
    metric_memory: float = 0.9  # D falls no faster, or an unknown whose column vanishes diverges.
    acceptable: float = 1e-4  # The least ratio at which a step is taken.
    fastest_fall: float = 0.2  # Of μ, in one step,
    fall_if_exact: float = 0.02  # or this,
    exact: float = 0.01  # if the ratio is so close to 1.

    # Fits
    ulps: int = 8  # ‖F‖² is known to within so many ulps of its terms.
    poor_ratio: float = 0.1  # For a step lost in that noise, if ‖JᵀF‖ grew: taken, but μ rises.
    gradient_gain: float = 0.9  # A new least ‖JᵀF‖ by this factor is progress that ‖F‖ may hide.
    large_residual: float = 0.05  # The residual is large once a step removes less of ‖F‖².
    short_power: float = 0.4  # Of ε: a relative step that is worth a termination test.

    # Bounds
    standoff: float = 1e-3  # Of its distance to a bound: a projected step keeps a logarithm finite.
    # A peak whose height is cut to zero at once never finds its place. So a step goes only this
    # fraction of the way to the domain's edge, and lands on it only from `landing`, scaled.
    approach: float = 0.9
    landing: float = 0.03


settings = _Settings()


class _FitMemory(NamedTuple):
    """What only a fit carries from step to step.

    Attributes:
        gradient, last_step: JᵀF before the last step, and that step.
        gradient_norm, least_gradient_norm: The last and the least ‖D⁻¹JᵀF‖.
        radius: The length of the last step that was taken.
        on_kink: Whether that step went along a kink.
    """

    gradient: Array
    last_step: Array
    gradient_norm: Array
    least_gradient_norm: Array
    radius: Array
    on_kink: Array


class _Memory(NamedTuple):
    """What one step tells the next.

    Attributes:
        growth: The factor for μ after a rejection.
        metric: D.
        reference: The ‖F‖² to beat.
        proposal: The last step as it was before the domain cut it.
    """

    mu: Array
    growth: Array
    metric: Array
    reference: Array
    proposal: Array | None
    fit: _FitMemory | None


class _Trial(NamedTuple):
    """The LM step d from a point, and what the linear model F + Jd makes of it.

    Attributes:
        active: The unknowns at an active bound.
        scale: The D in use.
        end: The point z + d.
        change, missed: Jd, and F(z + d) − F − Jd.
        predicted: ‖F‖² − ‖F + Jd‖².
        noise: The rounding error of ‖F‖².
        correction: −(JᵀJ + μD²)⁻¹Jᵀ missed.
    """

    jacobian: Jacobian
    active: Array
    gradient: Array
    metric: Array
    scale: Array
    proposal: Array
    step: Array
    end: Point
    change: Array
    missed: Array
    predicted: Array
    noise: Array
    correction: Array


class LevenbergMarquardt(OnSmoothMerit):
    """An LM step and its second-order correction, with the damping set by a ratio test.

    Attributes:
        low_precision: Whether to use the normal equations instead of QR.
        project: Whether to keep the iterates inside the bounds of the pairs.
        adaptive: Whether to damp each unknown by its column's norm, or all alike once scaled.
        nonmonotone: The weight of the past in the ‖F‖² to beat. At 0 the method is monotone.
    """

    low_precision: bool = static(default=False)
    project: Array | bool = False
    adaptive: Array | bool = True
    nonmonotone: Array | float = 0.0

    def _init(self, equations: Reformulated, point: Point) -> _Memory:
        one, zeros, far = jnp.ones_like(point.norm), jnp.zeros_like(point.z), jnp.inf
        fit = _FitMemory(zeros, zeros, far * one, far * one, far * one, jnp.array(False))
        return _Memory(
            mu=settings.first_damping * one,
            growth=2 * one,
            metric=zeros,
            reference=point.norm**2,
            proposal=None if equations.domain is None else zeros,
            fit=fit if isinstance(equations.system, Fit) else None,
        )

    def _step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: _Memory
    ) -> Step:
        trial, fit = self._trial(equations, point, operator, memory), memory.fit
        follows_kinks = not self.low_precision and shows_kinks(equations.system, operator)
        if fit is not None:
            trial = _by_subspace(point, trial, fit)
            if follows_kinks:
                trial, fit = _by_cutting_plane(equations, point, trial, memory.mu, fit)
        corrected = equations.evaluate(self._confined(equations, trial.end.z, trial.correction))
        better = select(corrected.norm < trial.end.norm, corrected, trial.end)

        ratio = (memory.reference - better.norm**2) / trial.predicted
        ratio = jnp.where(jnp.isfinite(better.norm) & (trial.predicted > 0), ratio, -1)
        if fit is not None:
            ratio = _unless_noise(ratio, point, better, trial, fit)
        accepted = ratio > settings.acceptable
        new, mu = select(accepted, better, point), self._next_damping(memory, ratio)
        remembered = _Memory(
            mu,
            growth=jnp.where(accepted, 2, 2 * memory.growth).astype(mu.dtype),
            metric=trial.metric,
            reference=new.norm**2 + self.nonmonotone * (memory.reference - new.norm**2),
            proposal=None if equations.domain is None else trial.proposal,
            fit=fit,
        )

        eps, length = epsilon(mu), norm(trial.scale * trial.step)
        # The normal equations cannot follow a direction with ‖Jd‖ < √ε ‖Dd‖.
        weak = eps * length**2 > inner(trial.change, trial.change)
        needs_qr = self.low_precision & accepted & weak
        stalled = (mu > 1 / eps) | (new.norm == 0) | needs_qr
        step = Step(new, remembered, evaluations=2, moved=accepted, stalled=stalled)
        if fit is None:
            return step
        # A short step marks the end of a fit only if ‖Dd‖μ/√ε, which bounds the step at μ = √ε, is
        # short too, or if μ is rising because a large residual curves the cost more than JᵀJ shows.
        stretch = jnp.where(mu > memory.mu, 1, jnp.maximum(memory.mu / eps**0.5, 1))
        short = eps**settings.short_power * (norm(trial.scale * point.z) + point.norm)
        fit, gained = _remembered(fit, trial, new.z - point.z, accepted, follows_kinks)
        settled = (stretch * length <= short) | (new.norm == 0)
        return step._replace(memory=remembered._replace(fit=fit), settled=settled, gained=gained)

    def _trial(
        self, equations: Reformulated, point: Point, operator: Operator, memory: _Memory
    ) -> _Trial:
        jacobian, domain = equations.jacobian(point, operator), equations.domain
        active = jnp.zeros(point.z.shape, bool)
        if domain is not None and memory.proposal is not None:
            active = domain.active_bounds(point.z, jacobian.rmv(point.residual))
            active |= domain.active_bounds(point.z, -memory.proposal)
            jacobian = jacobian._replace(right=jnp.where(active, 0, jacobian.right))
        jacobian = jacobian.assembled()
        gradient, columns = jacobian.rmv(point.residual), jacobian.column_norms()
        metric = jnp.maximum(settings.metric_memory * memory.metric, positive_or(columns, 0.0))
        scale = positive_or(jnp.where(self.adaptive & (metric > 0), metric, norm_inf(metric)), 1.0)
        solve = jacobian.factor(memory.mu * scale**2, self.low_precision)

        proposal = -solve(point.residual)
        target = self._confined(equations, point.z, proposal)
        if domain is not None:
            target = _clipped_or_shortened(jacobian, point, proposal, target)
        end = equations.evaluate(target)
        change = jacobian.mv(step := end.z - point.z)
        missed = end.residual - point.residual - change
        noise = settings.ulps * epsilon(step) * point.norm * (point.norm + norm(columns * point.z))
        predicted = -(2 * inner(point.residual, change) + inner(change, change))
        model = jacobian, active, gradient, metric, scale
        return _Trial(*model, proposal, step, end, change, missed, predicted, noise, -solve(missed))

    def _next_damping(self, memory: _Memory, ratio: Array) -> Array:
        usual = jnp.maximum(1 - (2 * ratio - 1) ** 3, settings.fastest_fall)
        factor = jnp.where(jnp.abs(ratio - 1) < settings.exact, settings.fall_if_exact, usual)
        # The normal equations cannot feel a damping below ε, nor QR factors one below ε².
        floor = epsilon(ratio) ** (1 if self.low_precision else 2)
        factor = jnp.where(ratio > settings.acceptable, factor, memory.growth)
        return jnp.maximum(memory.mu * factor, floor)

    def _confined(self, equations: Reformulated, z: Array, step: Array) -> Array:
        """z + step, stopped just short of the bounds if the iterates are to stay inside."""
        box, k, target = equations.box, equations.system.box.size, z + step
        if (domain := equations.domain) is not None:
            edge = domain.clip(target)
            far = (edge != target) & (jnp.abs(edge - z) > settings.landing)
            return jnp.where(far, z + settings.approach * (edge - z), edge)
        if k == 0:
            return target
        stops = [
            jnp.where(jnp.isfinite(bound), bound + settings.standoff * (z[:k] - bound), bound)
            for bound in (box.lower, box.upper)
        ]
        inside = concatenate([jnp.clip(target[:k], *stops), target[k:]])
        return jnp.where(self.project, inside, target)


def _clipped_or_shortened(jacobian: Jacobian, point: Point, step: Array, clipped: Array) -> Array:
    """The clipped point, or the whole step cut at its first bound, whichever the model prefers."""
    cut = clipped != point.z + step
    fractions = jnp.where(cut, (clipped - point.z) / step, 1)
    first = cut & (fractions <= jnp.min(fractions))
    shortened = jnp.where(first, clipped, point.z + jnp.min(fractions) * step)
    costs = [norm(point.residual + jacobian.mv(z - point.z)) for z in (clipped, shortened)]
    return jnp.where(costs[0] <= costs[1], clipped, shortened)


def _by_subspace(point: Point, trial: _Trial, fit: _FitMemory) -> _Trial:
    """With a large residual, the minimum on the plane of two steps if it beats the correction."""
    corrected = trial.change + trial.missed + trial.jacobian.mv(trial.correction)
    gauss_newton = inner(trial.change, trial.change)
    curvature = gauss_newton + 2 * inner(point.residual, trial.missed)  # dᵀHd
    behind = jnp.where(trial.active, 0, fit.last_step), trial.gradient - fit.gradient
    move, change = subspace_minimum(trial.gradient, trial.step, curvature, *behind)
    wins = (change < inner(2 * point.residual + corrected, corrected)) & (curvature > trial.noise)
    wins &= -change < settings.large_residual * point.norm**2
    # A shrinking column does not mean less curvature if most of that comes from the residual.
    kept = jnp.where(curvature > 2 * gauss_newton + trial.noise, settings.metric_memory, 1)
    correction = jnp.where(wins, point.z + move - trial.end.z, trial.correction)
    return trial._replace(metric=trial.metric / kept, correction=correction)


def _by_cutting_plane(
    equations: Reformulated, point: Point, trial: _Trial, mu: Array, fit: _FitMemory
) -> tuple[_Trial, _FitMemory]:
    """A step that fails near the end of a fit may have crossed a kink."""
    failed = (trial.end.norm >= point.norm) & (trial.predicted > trial.noise)
    kinked = failed & (fit.on_kink | (trial.predicted < settings.large_residual * point.norm**2))
    known = equations, point, trial.jacobian, trial.scale, mu, trial.step, fit.radius
    correction, predicted = rarely(
        kinked, lambda _: along_kink(*known), (trial.correction, trial.predicted)
    )
    return trial._replace(correction=correction, predicted=predicted), fit._replace(on_kink=kinked)


def _unless_noise(ratio: Array, old: Point, new: Point, trial: _Trial, fit: _FitMemory) -> Array:
    """Near a minimiser ‖F‖² changes by less than its rounding. Then μ follows the gradient."""
    unseen = jnp.abs(trial.predicted) < trial.noise
    unseen &= jnp.abs(new.norm**2 - old.norm**2) < trial.noise
    falls = norm(trial.gradient / trial.scale) < fit.gradient_norm
    return jnp.where(unseen, jnp.where(falls, 1, settings.poor_ratio), ratio)


def _remembered(
    fit: _FitMemory, trial: _Trial, move: Array, accepted: Array, follows_kinks: bool
) -> tuple[_FitMemory, Array]:
    """The memory after a move, and whether the gradient has reached a new low."""
    size = norm(trial.gradient / trial.scale)
    gained = size < settings.gradient_gain * fit.least_gradient_norm
    least = jnp.where(gained, size, fit.least_gradient_norm)
    if follows_kinks:
        radius = positive_or(norm(move), fit.radius)
        fit = fit._replace(radius=radius, on_kink=fit.on_kink & accepted)
    return _FitMemory(trial.gradient, move, size, least, fit.radius, fit.on_kink), gained
