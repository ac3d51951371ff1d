"""The two-step smoothing method of ScienceAsia 49 (2023)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.methods.base import Method
from jaxlm.methods.steps import backtrack, power_damping, repeated_steps
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import epsilon, norm, norm_inf
from jaxlm.support.parameters import Number, count, parameter
from jaxlm.support.pytree import select


class _Smoothing(NamedTuple):
    epsilon: Array
    beta: Array


class SmoothingLM(Method):
    """LM steps on the smoothed equations H_ε, with ε driven to zero as ‖H‖ falls.

    The damping is λ = ‖H‖^δ, with δ = 1/‖H‖ if ½‖H‖² ≥ 1 and 1 + 1/k otherwise. Along the sum d
    of the steps, t shrinks until ½‖H_ε‖² has fallen by min(σ, λ/4) t‖d‖².

    It is from the paper on a two-step smoothing Levenberg–Marquardt method for the nonlinear
    complementarity problem in ScienceAsia 49, 2023.

    Args:
        inner_steps: 2 as in the paper, or 1 for the one-step method.
        progress: η in (0, 1). ε is reset when ‖H‖ has fallen by this factor.
        closeness: α in (0, 1), the allowed size of ‖H − H_ε‖ relative to ‖H‖.
        armijo: σ in (0, 1).
        backtrack: s in (0, 1), which shortens t.
        consistency: γ, which bounds the distance of H_ε′ from a Jacobian of H by γ‖H‖.
        smoothing_decay: m in (0, 1). ε falls by at least this factor in each iteration.
        reformulation: How complementarity becomes equations. Smoothing adds ε²/4 to w.

    Examples:
        >>> problem, starts = jaxlm.testproblems.smoothing_example(1)
        >>> sol = jaxlm.solve(problem, starts[0], method=jaxlm.SmoothingLM())
        >>> print(abs(sol.x).round(3))
        [2. 0. 1.]
    """

    inner_steps: int = count(2)
    progress: Number = parameter(0.8, "(0, 1)")
    closeness: Number = parameter(0.7, "(0, 1)")
    armijo: Number = parameter(0.015, "(0, 1)")
    backtrack: Number = parameter(0.5, "(0, 1)")
    consistency: Number = parameter(10.0, "(0, inf)")
    smoothing_decay: Number = parameter(0.75, "(0, 1)")
    reformulation: Reformulation = SmoothedMin()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inner_steps > 2:
            raise ValueError(f"inner_steps must be 1 or 2, but is {self.inner_steps}")

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> _Smoothing:
        return _Smoothing(self._matching_epsilon(equations, point), point.norm)

    def step(
        self,
        equations: Reformulated,
        point: Point,
        operator: Operator,
        memory: _Smoothing,
        k: Array,
    ) -> Step:
        # The paper ends an iteration with this update, but it needs the new point's Jacobian.
        memory = select(k == 0, memory, self._updated(equations, point, operator, memory))
        smooth = equations.smoothed(memory.epsilon**2 / 4)
        here = smooth.point(point.z, point.value)

        exponent = jnp.where(
            point.norm**2 >= 2, 1 / point.norm, 1 + 1 / (k + 1).astype(here.z.dtype)
        )
        damping = power_damping(1.0, point.norm, exponent)
        solve = smooth.jacobian(here, operator).factor(damping)
        steps = repeated_steps(smooth, here, solve, self.inner_steps)
        in_domain = jnp.isfinite(steps.after_first.norm)
        d, trial = select(
            in_domain, (steps.total, steps.after_all), (steps.first, steps.after_first)
        )

        decrease = jnp.minimum(self.armijo, damping / 4) * jnp.dot(d, d)
        search = backtrack(
            smooth, here, d, trial, self.backtrack, bound=lambda t: here.norm**2 - 2 * t * decrease
        )
        new = equations.point(search.point.z, search.point.value)
        # The sum of two steps need not descend. Searching on would waste fifty trials each time.
        jammed = search.length < epsilon(d) ** 0.5
        return search.as_step(memory, self.inner_steps, damping)._replace(point=new, stalled=jammed)

    def _matching_epsilon(self, equations: Reformulated, point: Point) -> Array:
        """(α‖H‖ / 2κ)² with κ = √(2n)."""
        return (self.closeness * point.norm) ** 2 / (8 * max(equations.system.box.size, 1))

    def _updated(
        self, equations: Reformulated, point: Point, operator: Operator, old: _Smoothing
    ) -> _Smoothing:
        smoothed = equations.smoothed(old.epsilon**2 / 4).residual(point.z, point.value)
        gap = norm(point.residual - smoothed)
        reset = point.norm <= jnp.maximum(self.progress * old.beta, gap / self.closeness)
        decayed = self.smoothing_decay * old.epsilon
        consistent = _consistent_epsilon(equations, point, operator, self.consistency * point.norm)
        least = jnp.minimum(
            self._matching_epsilon(equations, point), jnp.minimum(decayed, consistent)
        )
        return select(reset, _Smoothing(least, point.norm), _Smoothing(decayed, old.beta))


def _consistent_epsilon(
    equations: Reformulated, point: Point, operator: Operator, distance: Array
) -> Array:
    """ε̄: below it, H_ε′ is within `distance` of a generalised Jacobian of H."""
    n, ones = equations.system.box.size, jnp.ones_like(point.z)
    if n == 0:
        return jnp.ones_like(distance)
    gaps = (equations.position(point.z) - point.value)[:n]
    gap_slopes = Jacobian(operator, ones, -ones, ones).row_norms()[:n]
    rho = jnp.min(jnp.where(gaps == 0, jnp.inf, gaps**2))
    excess = n * (norm_inf(gaps * gap_slopes) / 2) ** 2 - distance**2 * rho
    return jnp.where(excess > 0, rho * distance / jnp.sqrt(excess), 1)
