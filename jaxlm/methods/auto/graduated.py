"""Graduated non-convexity (Blake and Zisserman, 1987) in two levels, for a loss that levels off.

Beside the fit's own descent, a second one runs from the same start on a convex loss. When that one
ends, the first jumps to its point if the true cost is lower there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.methods.auto.damped import Damped
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import rarely
from jaxlm.support.pytree import Node, replace, select
from jaxlm.systems.robust import RobustFit

# The convex descent need only find the basin. It ends once a step leaves this fraction of ‖F‖.
_LEVEL, _MOST_STEPS = 0.999, 30


class _Scout(NamedTuple):
    """The descent on the convex loss, and the true F at its point."""

    point: Point
    memory: Any
    true_point: Point
    going: Array


class Graduated(Node):
    descent: Damped

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> tuple[Any, _Scout]:
        relaxed = _relaxed(equations)
        start = relaxed.evaluate(point.z)
        scout = _Scout(start, self.descent.init(relaxed, start, operator), point, jnp.array(True))
        return self.descent.init(equations, point, operator), scout

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Any, k: Array
    ) -> Step:
        relaxed, (own, old) = _relaxed(equations), memory

        def advance(scout: _Scout) -> _Scout:
            there = Dense().linearize(relaxed.system, relaxed.position(scout.point.z))
            step = self.descent.step(relaxed, scout.point, there, scout.memory, k)
            level = step.moved & (step.point.norm > _LEVEL * scout.point.norm)
            going = ~(level | step.stalled) & (k < _MOST_STEPS)
            return _Scout(step.point, step.memory, equations.evaluate(step.point.z), going)

        step = self.descent.step(equations, point, operator, own, k)
        scout = rarely(old.going, advance, old)
        jumps = old.going & ~scout.going & (scout.true_point.norm < step.point.norm)
        afresh = scout.true_point, self.descent.init(equations, scout.true_point, operator)
        new, own = select(jumps, afresh, (step.point, step.memory))
        return Step(
            new,
            (own, scout),
            evaluations=step.evaluations + jnp.where(old.going, 3, 0).astype(k.dtype),
            moved=step.moved | jumps,
            stalled=step.stalled & ~old.going,
            settled=step.settled & ~old.going,
            gained=step.gained | old.going,
        )


def _relaxed(equations: Reformulated) -> Reformulated:
    assert isinstance(equations.system, RobustFit)
    return replace(equations, system=equations.system.relaxed)
