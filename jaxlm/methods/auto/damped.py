"""Levenberg–Marquardt steps for hard problems, and for least squares.

The step is d = −(JᵀJ + μD²)⁻¹JᵀF, where D holds the lengths of J's columns. What the linear model
misses at z + d is then removed with the same factors, which bends the step along a curved valley.
μ follows the ratio of the actual decrease of ‖F‖² to the predicted one, by Nielsen's rule.
An unknown that a bound of the domain holds back has its column of J set to zero. In a fit, a step
that fails near the end may have crossed a kink, and is corrected for that instead of for curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Jacobian, Matrix, Operator
from jaxlm.methods.auto.conjugate import plane_minimum
from jaxlm.methods.auto.kinks import along_kink
from jaxlm.methods.auto.smooth import OnSmoothEquations
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import rarely
from jaxlm.support.numerics import (
    concatenate,
    epsilon,
    inner,
    largest,
    norm,
    positive_or,
)
from jaxlm.support.pytree import select, static
from jaxlm.systems.system import Fit

# μ at the start: close to a Gauss–Newton step, but safe against a singular Jacobian.
_FIRST_DAMPING = 1e-2
# D keeps this share of its last value. An unknown whose column fades would otherwise run away.
_METRIC_MEMORY = 0.9
# The least ratio at which a step is taken.
_ACCEPTABLE = 1e-4
# μ falls by at most the first factor, or by the second if the ratio is within the third of 1.
_FASTEST_FALL, _FALL_IF_EXACT, _EXACT = 0.2, 0.02, 0.01
# ‖F‖² is known to within this many roundings of its terms.
_ROUNDINGS = 8
# The ratio given to a step too small to measure if the gradient grew: taken, but with more damping.
_POOR_RATIO = 0.1
# A gradient below this share of the least one so far is progress, even if ‖F‖ does not show it.
_GRADIENT_GAIN = 0.9
# A fit counts as having a large residual once a step can remove less than this share of ‖F‖².
_NEARLY_LEVEL = 0.05
# A projected step keeps this share of its distance to a bound, where a logarithm is still finite.
_STANDOFF = 1e-3
# A step that would leave the domain goes this share of the way to its edge, and lands on it only
# from this close, in units. A peak whose height is cut to zero at once never finds its place.
_APPROACH, _LANDING = 0.9, 0.03


class _Memory(NamedTuple):
    """What one step tells the next.

    Attributes:
        growth: The factor for μ after a rejection.
        metric: D.
        reference: The ‖F‖² to beat.
        gradient, least_gradient: The last and the least norm of JᵀF.
        slopes: JᵀF before the last step.
        radius: The length of the last step that was taken.
        blocked: Whether the last step went along a kink.
        proposal: The last step as it was before the bounds cut it.
    """

    mu: Array
    growth: Array
    metric: Array
    reference: Array
    gradient: Array
    least_gradient: Array
    last_step: Array
    slopes: Array
    radius: Array
    blocked: Array
    proposal: Array


class Damped(OnSmoothEquations):
    """An LM step and a correction for curvature, with the damping set by a ratio test.

    Attributes:
        quick: Whether to use the normal equations instead of QR.
        project: Whether to keep the iterates inside the bounds.
        adaptive: Whether to damp each unknown by its column's norm, or all alike in their units.
        memory: How much of the past a step is compared with; at 0 the method is monotone.
    """

    quick: bool = static(default=False)
    project: Array | bool = False
    adaptive: Array | bool = True
    memory: Array | float = 0.0

    def _init(self, equations: Reformulated, point: Point) -> _Memory:
        one, zeros = jnp.ones_like(point.norm), jnp.zeros_like(point.z)
        unused = zeros[:0]
        return _Memory(
            mu=_FIRST_DAMPING * one,
            growth=2 * one,
            metric=zeros,
            reference=point.norm**2,
            gradient=jnp.inf * one,
            least_gradient=jnp.inf * one,
            last_step=zeros if isinstance(equations.system, Fit) else unused,
            slopes=zeros if isinstance(equations.system, Fit) else unused,
            radius=jnp.inf * one if isinstance(equations.system, Fit) else unused,
            blocked=jnp.zeros(() if isinstance(equations.system, Fit) else 0, bool),
            proposal=unused if equations.domain is None else zeros,
        )

    def _step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: _Memory
    ) -> Step:
        is_fit, eps = isinstance(equations.system, Fit), epsilon(point.z)
        jacobian = equations.jacobian(point, operator)
        held = jnp.zeros(point.z.shape, bool)
        if (domain := equations.domain) is not None:
            slopes = jacobian.rmv(point.residual)
            held = domain.holds_back(point.z, slopes) | domain.holds_back(point.z, -memory.proposal)
            jacobian = jacobian._replace(right=jnp.where(held, 0, jacobian.right))
        jacobian = jacobian.assembled()
        slopes, columns = jacobian.rmv(point.residual), jacobian.column_norms()
        metric = jnp.maximum(_METRIC_MEMORY * memory.metric, positive_or(columns, 0.0))
        scale = positive_or(jnp.where(self.adaptive & (metric > 0), metric, largest(metric)), 1.0)
        solve = jacobian.factor(memory.mu * scale**2, self.quick)

        proposal = -solve(point.residual)
        target = self._confined(equations, point.z, proposal)
        if domain is not None:
            target = _better_way_in(jacobian, point, proposal, target)
        first = equations.evaluate(target)
        change = jacobian.mv(first.z - point.z)
        missed = first.residual - point.residual - change
        noise = _ROUNDINGS * eps * point.norm * (point.norm + norm(columns * point.z))
        squared_change, slope = inner(change, change), inner(point.residual, change)
        bend = -solve(missed)
        if is_fit:
            bent = change + missed + jacobian.mv(bend)
            curvature = squared_change + 2 * inner(point.residual, missed)
            bent_gain = inner(2 * point.residual + bent, bent)
            behind = jnp.where(held, 0, memory.last_step), slopes - memory.slopes
            move, gain = plane_minimum(slopes, first.z - point.z, curvature, *behind)
            planar = (gain < bent_gain) & (curvature > noise)
            planar &= -gain < _NEARLY_LEVEL * point.norm**2
            # A fading column does not mean less curvature if most of that comes from the residual.
            metric /= jnp.where(curvature > 2 * squared_change + noise, _METRIC_MEMORY, 1)
            bend = jnp.where(planar, point.z + move - first.z, bend)
        predicted, step = -(2 * slope + squared_change), first.z - point.z
        radius, blocked, follows_kinks = memory.radius, memory.blocked, is_fit and not self.quick
        if follows_kinks and isinstance(operator, Matrix):
            blocked = (first.norm >= point.norm) & (predicted > noise)
            blocked &= memory.blocked | (predicted < _NEARLY_LEVEL * point.norm**2)
            known = equations, point, jacobian, scale, memory.mu, step, radius
            bend, predicted = rarely(blocked, lambda _: along_kink(*known), (bend, predicted))
        second = equations.evaluate(self._confined(equations, first.z, bend))
        trial = select(second.norm < first.norm, second, first)

        ratio = (memory.reference - trial.norm**2) / predicted
        ratio = jnp.where(jnp.isfinite(trial.norm) & (predicted > 0), ratio, -1)

        # Near the minimiser of a fit, ‖F‖² changes by less than its own rounding, and the ratio is
        # noise. Such a step is taken, and μ follows whether the step before it cut the gradient.
        vectors = slopes / scale, scale * step, scale * point.z
        gradient, length, size = map(norm, vectors)
        unseen = (jnp.abs(predicted) < noise) & (jnp.abs(trial.norm**2 - point.norm**2) < noise)
        by_gradient = jnp.where(gradient < memory.gradient, 1, _POOR_RATIO)
        ratio = jnp.where(unseen & is_fit, by_gradient, ratio)
        gained = is_fit & (gradient < _GRADIENT_GAIN * memory.least_gradient)

        accepted = ratio > _ACCEPTABLE
        new, mu = select(accepted, trial, point), self._next_damping(memory, ratio)
        remembered = _Memory(
            mu,
            growth=jnp.where(accepted, 2, 2 * memory.growth).astype(mu.dtype),
            metric=metric,
            reference=new.norm**2 + self.memory * (memory.reference - new.norm**2),
            gradient=gradient if is_fit else memory.gradient,
            least_gradient=jnp.where(gained, gradient, memory.least_gradient),
            last_step=new.z - point.z if is_fit else memory.last_step,
            slopes=slopes if is_fit else memory.slopes,
            radius=positive_or(norm(new.z - point.z), radius) if follows_kinks else radius,
            blocked=blocked & accepted if follows_kinks else blocked,
            proposal=memory.proposal if domain is None else proposal,
        )

        # A short step marks the end of a fit only if it would be short with a tiny μ too, or if μ
        # is rising because a large residual curves the cost more than JᵀJ shows.
        stretch = jnp.where(mu > memory.mu, 1, jnp.maximum(memory.mu / eps**0.5, 1))
        settled = stretch * length <= eps**0.4 * (size + point.norm)
        # The normal equations cannot follow a direction in which J changes by less than √ε.
        blind = self.quick & accepted & (eps * length**2 > squared_change)
        return Step(
            new,
            remembered,
            evaluations=2,
            moved=accepted,
            stalled=(mu > 1 / eps) | (new.norm == 0) | blind,
            settled=(settled | (new.norm == 0)) if is_fit else True,
            gained=gained,
        )

    def _next_damping(self, memory: _Memory, ratio: Array) -> Array:
        usual = jnp.maximum(1 - (2 * ratio - 1) ** 3, _FASTEST_FALL)
        factor = jnp.where(jnp.abs(ratio - 1) < _EXACT, _FALL_IF_EXACT, usual)
        # The normal equations cannot feel a damping below ε, nor QR factors one below ε².
        floor = epsilon(ratio) ** (1 if self.quick else 2)
        return jnp.maximum(memory.mu * jnp.where(ratio > _ACCEPTABLE, factor, memory.growth), floor)

    def _confined(self, equations: Reformulated, z: Array, step: Array) -> Array:
        """z + step, stopped just short of the bounds if the iterates are to stay inside."""
        box, k, target = equations.box, equations.system.box.size, z + step
        if (domain := equations.domain) is not None:
            edge = domain.clip(target)
            far = (edge != target) & (jnp.abs(edge - z) > _LANDING)
            return jnp.where(far, z + _APPROACH * (edge - z), edge)
        if k == 0:
            return target
        stops = [
            jnp.where(jnp.isfinite(bound), bound + _STANDOFF * (z[:k] - bound), bound)
            for bound in (box.lower, box.upper)
        ]
        inside = concatenate([jnp.clip(target[:k], *stops), target[k:]])
        return jnp.where(self.project, inside, target)


def _better_way_in(jacobian: Jacobian, point: Point, step: Array, clipped: Array) -> Array:
    """The clipped point, or the end of the whole step cut short, if the model prefers that."""
    cut = clipped != point.z + step
    shares = jnp.where(cut, (clipped - point.z) / step, 1)
    first = cut & (shares <= jnp.min(shares))
    shortened = jnp.where(first, clipped, point.z + jnp.min(shares) * step)
    costs = [norm(point.residual + jacobian.mv(z - point.z)) for z in (clipped, shortened)]
    return jnp.where(costs[0] <= costs[1], clipped, shortened)
