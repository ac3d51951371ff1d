"""Graduated non-convexity (Blake and Zisserman, 1987) in two levels, for a loss that levels off.

Beside the fit's own descent, a second one runs from the same start on a convex loss. When that one
ends, the first jumps to its point if the true cost is lower there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Memory, Step
from jaxlm.linalg.operators import Operator
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.methods.auto.levenberg_marquardt import LevenbergMarquardt
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import rarely
from jaxlm.support.pytree import Node, replace, select
from jaxlm.systems.robust import RobustFit


class _Settings(NamedTuple):
    gain: float = 0.999  # The convex descent need only find the basin. It ends at this ‖F‖ ratio,
    steps: int = 30  # or after so many steps.


settings = _Settings()


class _Convex(NamedTuple):
    """The descent on the convex loss, and the true F at its point."""

    point: Point
    memory: Memory
    true_point: Point
    going: Array


class Graduated(Node):
    descent: LevenbergMarquardt

    def init(
        self, equations: Reformulated, point: Point, operator: Operator
    ) -> tuple[Memory, _Convex]:
        relaxed = _relaxed(equations)
        start = relaxed.evaluate(point.z)
        convex = _Convex(start, self.descent.init(relaxed, start, operator), point, jnp.array(True))
        return self.descent.init(equations, point, operator), convex

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Memory, k: Array
    ) -> Step:
        relaxed, (own, old) = _relaxed(equations), memory

        def advance(convex: _Convex) -> _Convex:
            there = Dense().linearize(relaxed.system, relaxed.position(convex.point.z))
            step = self.descent.step(relaxed, convex.point, there, convex.memory, k)
            level = step.moved & (step.point.norm > settings.gain * convex.point.norm)
            going = ~(level | step.stalled) & (k < settings.steps)
            return _Convex(step.point, step.memory, equations.evaluate(step.point.z), going)

        step = self.descent.step(equations, point, operator, own, k)
        convex = rarely(old.going, advance, old)
        jumps = old.going & ~convex.going & (convex.true_point.norm < step.point.norm)
        afresh = convex.true_point, self.descent.init(equations, convex.true_point, operator)
        new, own = select(jumps, afresh, (step.point, step.memory))
        return Step(
            new,
            (own, convex),
            evaluations=step.evaluations + jnp.where(old.going, 3, 0).astype(k.dtype),
            moved=step.moved | jumps,
            stalled=step.stalled & ~old.going,
            settled=step.settled & ~old.going,
            gained=step.gained | old.going,
        )


def _relaxed(equations: Reformulated) -> Reformulated:
    assert isinstance(equations.system, RobustFit)
    return replace(equations, system=equations.system.relaxed)
