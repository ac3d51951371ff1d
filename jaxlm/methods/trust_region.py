"""Zhao and Tang's method: a general damping parameter and a nonmonotone trust region."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.methods.base import Method
from jaxlm.methods.steps import power_damping
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.numerics import epsilon, norm
from jaxlm.support.parameters import Number, parameter
from jaxlm.support.pytree import is_traced, select

_ORDERED = [
    ("min_damping", "damping"),
    ("accept_ratio", "poor_ratio"),
    ("poor_ratio", "good_ratio"),
]


class TrustRegionLM(Method):
    """One LM step with λ = μ((1 − θ)‖F‖^δ + θ‖JᵀF‖^δ), accepted by a nonmonotone ratio test.

    The ratio r is (W − ‖F(z + d)‖²) over the predicted reduction, where W is a running average
    of ‖F‖². A rejected step counts as an iteration, and reuses the Jacobian.

    It is from L. Zhao and J. Tang, "Levenberg-Marquardt method with a general LM parameter and a
    nonmonotone trust region technique", Journal of Applied Analysis & Computation 14,
    1959–1976, 2024.

    Args:
        damping: μ₀, the first value of μ.
        gradient_weight: θ in [0, 1].
        exponent: δ in (0, 3).
        averaging: τ in (0, 1], the weight of the newest ‖F‖² in W. At 1 this is Fan's method.
        accept_ratio: p₀. The step is taken if r ≥ p₀.
        poor_ratio: p₁. μ grows if r < p₁.
        good_ratio: p₂. μ shrinks if r > p₂.
        damping_factor: What μ is multiplied or divided by.
        min_damping: m₀, the floor of μ.
        reformulation: How complementarity becomes equations.

    Examples:
        >>> problem, known = jaxlm.testproblems.random_wlcp(jax.random.key(0), n=10, m=5)
        >>> print(jaxlm.solve(problem, method=jaxlm.TrustRegionLM(exponent=1.5)).success)
        True
    """

    damping: Number = parameter(1e-4, "(0, inf)")
    gradient_weight: Number = parameter(0.0, "[0, 1]")
    exponent: Number = parameter(1.0, "(0, 3)")
    averaging: Number = parameter(0.5, "(0, 1]")
    accept_ratio: Number = parameter(1e-4, "(0, 1)")
    poor_ratio: Number = parameter(0.25, "(0, 1)")
    good_ratio: Number = parameter(0.75, "(0, 1)")
    damping_factor: Number = parameter(4.0, "(1, inf)")
    min_damping: Number = parameter(1e-8, "(0, inf)")
    reformulation: Reformulation = FischerBurmeister(tau=2.0, power=3)

    def __post_init__(self) -> None:
        super().__post_init__()
        for low, high in _ORDERED:
            pair = getattr(self, low), getattr(self, high)
            if not is_traced(pair) and np.any(pair[0] > pair[1]):
                raise ValueError(
                    f"{low} must be at most {high}, but they are {pair[0]} and {pair[1]}"
                )

    def is_valid(self) -> Array:
        ordered = [getattr(self, low) <= getattr(self, high) for low, high in _ORDERED]
        return super().is_valid() & jnp.all(jnp.array(ordered))

    def init(
        self, equations: Reformulated, point: Point, operator: Operator
    ) -> tuple[Array, Array]:
        return jnp.asarray(self.damping), point.norm**2

    def step(
        self,
        equations: Reformulated,
        point: Point,
        operator: Operator,
        memory: tuple[Array, Array],
        k: Array,
    ) -> Step:
        mu, average = memory
        jacobian, theta = equations.jacobian(point, operator), self.gradient_weight
        damping = power_damping(mu * (1 - theta), point.norm, self.exponent)
        damping += power_damping(mu * theta, norm(jacobian.rmv(point.residual)), self.exponent)
        d = -jacobian.factor(damping)(point.residual)
        trial = equations.evaluate(point.z + d)

        change = jacobian.mv(d)
        predicted = -jnp.dot(2 * point.residual + change, change)
        rounding = 4 * epsilon(d) * average
        ratio = (average - trial.norm**2 + rounding) / (predicted + rounding)
        ratio = jnp.where(jnp.isfinite(trial.norm) & (predicted > 0), ratio, -1)

        accepted = ratio >= self.accept_ratio
        new = select(accepted, trial, point)
        average += self.averaging * (new.norm**2 - average)
        smaller = jnp.maximum(mu / self.damping_factor, self.min_damping)
        mu = jnp.where(ratio > self.good_ratio, smaller, mu)
        mu = jnp.where(ratio < self.poor_ratio, mu * self.damping_factor, mu)
        step = Step(new, (mu, average), 1, moved=accepted, stalled=jnp.all(trial.z == point.z))
        return step._replace(damping=damping, step_length=accepted.astype(d.dtype))
