"""The two-step method TS-LMM, which converges cubically."""

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.methods.base import Method
from jaxlm.methods.steps import backtrack, power_damping, repeated_steps
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.parameters import Number, parameter
from jaxlm.support.pytree import select


class TwoStepLM(Method):
    """Two LM steps on one factorisation, with λ = μ‖F‖^δ.

    Both are taken if they cut ‖F‖ by the factor θ. Otherwise an Armijo search runs along the
    first, d, until ‖F(z + td)‖² ≤ ‖F‖² + σt FᵀJd.

    It is from L. Dong and P. Zhang, "A two-step Levenberg-Marquardt type method for solving
    weighted linear complementarity problems", Asian Journal of Mathematics and Computer Research
    33(1), 110–124, 2026, doi:10.56557/ajomcor/2026/v33i110385.

    Args:
        damping: μ.
        exponent: δ in [1, 2].
        contraction: θ in (0, 1).
        backtrack: ρ in (0, 1), which shortens t.
        armijo: σ in (0, 1).
        reformulation: How complementarity becomes equations.

    Examples:
        >>> problem, known = jaxlm.testproblems.random_wlcp(jax.random.key(0), n=10, m=5)
        >>> print(jaxlm.solve(problem, method=jaxlm.TwoStepLM()).success)
        True
    """

    damping: Number = parameter(1e-5, "(0, inf)")
    exponent: Number = parameter(1.0, "[1, 2]")
    contraction: Number = parameter(0.5, "(0, 1)")
    backtrack: Number = parameter(0.8, "(0, 1)")
    armijo: Number = parameter(1e-6, "(0, 1)")
    reformulation: Reformulation = FischerBurmeister(tau=2.0, power=3)

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: None, k: Array
    ) -> Step:
        jacobian = equations.jacobian(point, operator)
        solve = jacobian.factor(damping := power_damping(self.damping, point.norm, self.exponent))
        steps = repeated_steps(equations, point, solve, 2)
        contracts = steps.after_all.norm <= self.contraction * point.norm
        slope = jnp.dot(point.residual, jacobian.mv(steps.first))
        search = backtrack(
            equations,
            point,
            steps.first,
            select(contracts, steps.after_all, steps.after_first),
            self.backtrack,
            bound=lambda t: point.norm**2 + self.armijo * t * slope,
            accept_at_once=contracts,
        )
        return search.as_step(None, 2, damping)
