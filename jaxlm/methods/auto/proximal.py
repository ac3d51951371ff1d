"""Proximal steps, for cones and contacts whose matrix is singular.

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
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import epsilon
from jaxlm.support.pytree import Node, replace, select

# An inner problem is solved once its residual has fallen by this factor.
_GAIN = 0.01
# It was easy if that took at most the first number of steps, and is given up after the second.
_EASY, _TOO_MANY = 6, 20
# The factors for α after an easy inner problem, and after a failed one.
_FALL, _RISE = 0.2, 4.0
# A step is halved until it gains this share of what it promised.
_ARMIJO = 1e-4


class _Memory(NamedTuple):
    anchor: Point
    alpha: Array
    inner_steps: Array


class Proximal(Node):
    """Each step is one Newton step on the present inner problem, with a line search."""

    first_alpha: Array | float

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> _Memory:
        return _Memory(point, self.first_alpha * jnp.ones_like(point.norm), jnp.int32(0))

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: _Memory, k: Array
    ) -> Step:
        (anchor, alpha, steps), eps = memory, epsilon(point.z)
        inner = replace(equations, reformulation=SmoothedMin(), proximal=(alpha, anchor.z))
        here = inner.point(point.z, point.value)
        d = -inner.jacobian(here, operator).factor_square(quick=False)(here.residual)
        search = backtrack(
            inner,
            here,
            d,
            inner.evaluate(here.z + d),
            0.5,
            lambda t: (1 - _ARMIJO * t) * here.norm**2,
        )
        solved = search.point.norm <= _GAIN * inner.point(anchor.z, anchor.value).norm + eps
        failed = ~solved & (~search.found | (steps + 1 >= _TOO_MANY))
        new = select(failed, anchor, equations.point(search.point.z, search.point.value))

        alpha *= jnp.where(failed, _RISE, jnp.where(solved & (steps < _EASY), _FALL, 1))
        steps = jnp.where(solved | failed, 0, steps + 1)
        memory = _Memory(select(solved, new, anchor), jnp.maximum(alpha, eps**0.75), steps)
        return Step(new, memory, 1 + search.evaluations, stalled=alpha > eps**-0.25)
