"""Ding, Fang, Wang and Sheng's Shamanskii-like method NSLM."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.methods.base import Method
from jaxlm.methods.steps import backtrack, power_damping, repeated_steps
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.modulus import Modulus
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.parameters import Number, count, parameter
from jaxlm.support.pytree import select


class ShamanskiiLM(Method):
    """r LM steps on one factorisation, with damping μ‖F‖^δ.

    Their sum s is taken if it cuts ‖F‖ by the factor ρ. Otherwise s is kept if FᵀJs ≤ −λ, and
    replaced by the first step if not, and t shrinks until
    ‖F(z + ts)‖² ≤ (1 + ωₖ)‖F‖² − ξ₀t²‖s‖² − ξ₁t²‖F‖².

    It is from D. Ding, M. Fang, M. Wang and Y. Sheng, "A modulus-based Shamanskii-like
    Levenberg–Marquardt method for solving nonlinear complementary problems", March 2024, volume
    54(3), 411–416.

    Args:
        inner_steps: r ≥ 1.
        damping: μ.
        exponent: δ in [1, 2].
        contraction: ρ in (0, 1).
        min_descent: λ.
        backtrack: υ in (0, 1), which shortens t.
        step_penalty: ξ₀.
        residual_penalty: ξ₁.
        allowance: ω₀.
        allowance_decay: The ratio of ωₖ₊₁ to ωₖ, in (0, 1).
        reformulation: How complementarity becomes equations.

    Examples:
        >>> problem, start = jaxlm.testproblems.luksan_ncp("broyden_tridiagonal", n=20)
        >>> print(jaxlm.solve(problem, start, method=jaxlm.ShamanskiiLM(inner_steps=3)).success)
        True
    """

    inner_steps: int = count(4)
    damping: Number = parameter(1e-5, "(0, inf)")
    exponent: Number = parameter(1.8, "[1, 2]")
    contraction: Number = parameter(0.9, "(0, 1)")
    min_descent: Number = parameter(1e-5, "(0, inf)")
    backtrack: Number = parameter(0.5, "(0, 1)")
    step_penalty: Number = parameter(0.05, "(0, inf)")
    residual_penalty: Number = parameter(0.05, "(0, inf)")
    allowance: Number = parameter(0.1, "(0, inf)")
    allowance_decay: Number = parameter(0.01, "(0, 1)")
    reformulation: Reformulation = Modulus()

    # The search asks for a decrease in proportion to ‖F‖² itself.
    needs_zero_residual: ClassVar[bool] = True

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: None, k: Array
    ) -> Step:
        jacobian = equations.jacobian(point, operator)
        solve = jacobian.factor(damping := power_damping(self.damping, point.norm, self.exponent))
        steps = repeated_steps(equations, point, solve, self.inner_steps)
        contracts = steps.after_all.norm <= self.contraction * point.norm
        descends = jnp.dot(point.residual, jacobian.mv(steps.total)) <= -self.min_descent
        s, trial = select(
            contracts | descends, (steps.total, steps.after_all), (steps.first, steps.after_first)
        )
        ceiling = (1 + self.allowance * self.allowance_decay ** k.astype(s.dtype)) * point.norm**2
        penalty = self.step_penalty * jnp.dot(s, s) + self.residual_penalty * point.norm**2
        search = backtrack(
            equations,
            point,
            s,
            trial,
            self.backtrack,
            bound=lambda t: ceiling - t**2 * penalty,
            accept_at_once=contracts,
        )
        return search.as_step(None, self.inner_steps, damping)
