"""The proximal point method, for cones and contacts whose matrix is singular.

Adding α(z − anchor) to G makes the problem strongly monotone, and Newton's method safe. Its
solution becomes the next anchor. α falls while that is easy, and rises when it fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.methods.steps import backtrack
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.numerics import epsilon
from jaxlm.support.pytree import Node, replace, select


class _Settings(NamedTuple):
    gain: float = 0.01  # An inner problem is solved once its residual has fallen by this factor.
    easy: int = 6  # If that took at most so many steps,
    fall: float = 0.2  # α is multiplied by this.
    too_many: int = 20  # It is given up after so many,
    rise: float = 4.0  # and α is multiplied by this.
    shrink: float = 0.5  # A step is multiplied by this
    armijo: float = 1e-4  # until it gains this fraction of what it promised.
    # Of ε: an α that rounding does not swallow, and one at which the steps have ceased to move.
    least_power: float = 0.75
    most_power: float = -0.25


settings = _Settings()


class _Memory(NamedTuple):
    anchor: Point
    alpha: Array
    inner_steps: Array


class ProximalPoint(Node):
    """Each step is one Newton step on the present inner problem, with a line search."""

    first_alpha: Array | float

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> _Memory:
        return _Memory(point, self.first_alpha * jnp.ones_like(point.norm), jnp.int32(0))

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: _Memory, k: Array
    ) -> Step:
        (anchor, alpha, steps), eps = memory, epsilon(point.z)
        inner = replace(equations, proximal=(alpha, anchor.z))
        here = inner.point(point.z, point.value)
        d = -inner.jacobian(here, operator).factor_square(low_precision=False)(here.residual)
        search = backtrack(
            inner,
            here,
            d,
            inner.evaluate(here.z + d),
            settings.shrink,
            lambda t: (1 - settings.armijo * t) * here.norm**2,
        )
        solved = search.point.norm <= settings.gain * inner.point(anchor.z, anchor.value).norm + eps
        failed = ~solved & (~search.found | (steps + 1 >= settings.too_many))
        new = select(failed, anchor, equations.point(search.point.z, search.point.value))

        easy = solved & (steps < settings.easy)
        alpha *= jnp.where(failed, settings.rise, jnp.where(easy, settings.fall, 1))
        steps = jnp.where(solved | failed, 0, steps + 1)
        anchor = select(solved, new, anchor)
        memory = _Memory(anchor, jnp.maximum(alpha, eps**settings.least_power), steps)
        return Step(new, memory, 1 + search.evaluations, stalled=alpha > eps**settings.most_power)
