"""Descents and homotopies for problems with pairs, on equations whose merit function is smooth."""

from typing import Any

from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.pytree import Node, replace


class OnSmoothEquations(Node):
    """A stepper that takes `_step` on Fischer and Burmeister's equations, as ‖F‖² has no kinks."""

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Any:
        return self._init(*_smoothed(equations, point))

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Any, k: Array
    ) -> Step:
        step = self._step(*_smoothed(equations, point), operator, memory)
        if equations.system.box.size == 0:
            return step
        new = equations.point(step.point.z, step.point.value)
        return step._replace(point=new, progress=step.point.norm)

    def _init(self, equations: Reformulated, point: Point) -> Any:
        raise NotImplementedError

    def _step(self, equations: Reformulated, point: Point, operator: Operator, memory: Any) -> Step:
        raise NotImplementedError


def _smoothed(equations: Reformulated, point: Point) -> tuple[Reformulated, Point]:
    if equations.system.box.size == 0:
        return equations, point
    smooth = replace(equations, reformulation=FischerBurmeister())
    return smooth, smooth.point(point.z, point.value)
