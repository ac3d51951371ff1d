"""Tian, Yu and Yuan's method: one step and a nonmonotone, derivative-free line search."""

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.methods.base import Method
from jaxlm.methods.steps import backtrack, power_damping
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.parameters import Number, parameter


class LineSearchLM(Method):
    """One LM step d with λ = θ‖F‖², taken whole if it cuts ‖F‖ by the factor σ.

    Otherwise t shrinks until ½‖F(z + td)‖² ≤ C − γ‖td‖², where C is a weighted average of all
    earlier values of ½‖F‖².

    It is from P. Tian, Z. Yu and Y. Yuan, "A smoothing Levenberg-Marquardt algorithm for linear
    weighted complementarity problem", AIMS Mathematics 8(4), 9862–9876, 2023,
    doi:10.3934/math.2023498.

    Args:
        damping: θ in (0, 1).
        contraction: σ in (0, 1).
        backtrack: δ in (0, 1), which shortens t.
        step_penalty: γ in (0, 1).
        memory: η in [0, 1), the weight that C keeps on the past. At 0 the search is monotone.
        reformulation: How complementarity becomes equations.

    Examples:
        >>> problem, known = jaxlm.testproblems.random_wlcp(jax.random.key(0), n=10, m=5)
        >>> print(jaxlm.solve(problem, method=jaxlm.LineSearchLM()).success)
        True
    """

    damping: Number = parameter(1e-4, "(0, 1)")
    contraction: Number = parameter(0.5, "(0, 1)")
    backtrack: Number = parameter(0.8, "(0, 1)")
    step_penalty: Number = parameter(0.01, "(0, 1)")
    memory: Number = parameter(0.85, "[0, 1)")
    reformulation: Reformulation = FischerBurmeister(tau=1.0, power=3)

    def init(
        self, equations: Reformulated, point: Point, operator: Operator
    ) -> tuple[Array, Array]:
        return point.norm**2 / 2, jnp.ones_like(point.norm)

    def step(
        self,
        equations: Reformulated,
        point: Point,
        operator: Operator,
        memory: tuple[Array, Array],
        k: Array,
    ) -> Step:
        average, weight = memory
        damping = power_damping(self.damping, point.norm, 2)
        d = -equations.jacobian(point, operator).factor(damping)(point.residual)
        trial = equations.evaluate(point.z + d)
        search = backtrack(
            equations,
            point,
            d,
            trial,
            self.backtrack,
            bound=lambda t: 2 * (average - self.step_penalty * t**2 * jnp.dot(d, d)),
            accept_at_once=trial.norm <= self.contraction * point.norm,
        )
        past = self.memory * weight
        average = (past * average + search.point.norm**2 / 2) / (past + 1)
        return search.as_step((average, past + 1), 1, damping)
