"""Descent methods need a smooth merit function ‖F‖², which the minimum's kinks would spoil."""

from jax import Array

from jaxlm.iteration.stepper import Memory, Step
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.pytree import Node, replace


class OnSmoothMerit(Node):
    """A stepper that takes `_step` on the Fischer–Burmeister equations, if there are pairs."""

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Memory:
        return self._init(*_smoothed(equations, point))

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Memory, k: Array
    ) -> Step:
        step = self._step(*_smoothed(equations, point), operator, memory)
        if equations.system.box.size == 0:
            return step
        new = equations.point(step.point.z, step.point.value)
        return step._replace(point=new, merit=step.point.norm)

    def _init(self, equations: Reformulated, point: Point) -> Memory:
        raise NotImplementedError

    def _step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Memory
    ) -> Step:
        raise NotImplementedError


def _smoothed(equations: Reformulated, point: Point) -> tuple[Reformulated, Point]:
    if equations.system.box.size == 0:
        return equations, point
    smooth = replace(equations, reformulation=FischerBurmeister())
    return smooth, smooth.point(point.z, point.value)
