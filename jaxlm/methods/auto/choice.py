"""The step that a row of a plan names."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.reformulated import Point, Reformulated
from jaxlm.iteration.stepper import Step, Stepper
from jaxlm.linalg.operators import Operator
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.homotopy import Homotopy
from jaxlm.methods.auto.interior import Interior
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.auto.plan import Attempt, Kind
from jaxlm.methods.auto.proximal import Proximal
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.support.numerics import concatenate, pad_to, split
from jaxlm.support.pytree import replace


def stepper_for(plan: list[Attempt], attempt: Attempt, instance: Instance) -> Stepper:
    """A stepper for every kind in the plan, of which the attempt picks one when the code runs."""

    def stepper(kind: Kind) -> Stepper:
        options = {each.quick for each in plan if each.kind == kind}
        quick = options.pop() if len(options) == 1 else attempt.quick
        if kind == Kind.NEWTON:
            return Newton(instance.judge.tol, quick)
        if kind == Kind.INTERIOR:
            return Interior(attempt.spread, attempt.relief)
        if kind == Kind.PROXIMAL:
            return Proximal(attempt.spread)
        damped = Damped(quick, attempt.project, attempt.adaptive, attempt.memory)
        descent: Stepper = damped if kind == Kind.DAMPED else Homotopy()
        return Smooth(descent) if instance.system.box.size else descent

    kinds = sorted({each.kind for each in plan})
    if kinds == [Kind.NEWTON]:
        return stepper(Kind.NEWTON)
    chosen = sum(jnp.int32(attempt.kind > kind) for kind in kinds[:-1])
    return Choice([stepper(kind) for kind in kinds], chosen)


class Smooth(NamedTuple):
    """A stepper on Fischer and Burmeister's equations, whose squared norm has no kinks."""

    stepper: Stepper

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Any:
        return self.stepper.init(*_on_smooth_equations(equations, point), operator)

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Any, k: Array
    ) -> Step:
        step = self.stepper.step(*_on_smooth_equations(equations, point), operator, memory, k)
        new = equations.point(step.point.z, step.point.value)
        return step._replace(point=new, progress=step.point.norm)


def _on_smooth_equations(equations: Reformulated, point: Point) -> tuple[Reformulated, Point]:
    smooth = replace(equations, reformulation=FischerBurmeister())
    return smooth, smooth.point(point.z, point.value)


class Choice(NamedTuple):
    """The stepper that `chosen` picks. They take turns with one vector for their memory."""

    steppers: list[Stepper]
    chosen: Array | int

    def _layouts(self, equations: Reformulated, point: Point, operator: Operator) -> list[Any]:
        return [
            jax.eval_shape(functools.partial(each.init, equations, point, operator))
            for each in self.steppers
        ]

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Array:
        layouts = self._layouts(equations, point, operator)
        size = max(sum(leaf.size for leaf in jax.tree.leaves(layout)) for layout in layouts)

        def begin(stepper: Stepper) -> Array:
            return _packed(stepper.init(equations, point, operator), size, point.z.dtype)

        return lax.switch(self.chosen, [functools.partial(begin, each) for each in self.steppers])

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Array, k: Array
    ) -> Step:
        alone = len(self.steppers) == 1

        def take(stepper: Stepper, layout: Any) -> tuple[Any, Array, Array]:
            step = stepper.step(equations, point, operator, _unpacked(memory, layout), k)
            if step.progress is None:
                step = step._replace(progress=step.point.norm)
            reached = step.point if alone else step.point[:2]
            # One vector is one kernel, where each number and flag would be another.
            report = jnp.array(step[2:], memory.dtype)
            return reached, _packed(step.memory, memory.size, memory.dtype), report

        pairs = zip(self.steppers, self._layouts(equations, point, operator), strict=True)
        branches = [functools.partial(take, *pair) for pair in pairs]
        reached, memory, report = lax.switch(self.chosen, branches)
        evaluations, moved, stalled, settled, progress, gained = report
        # F at the new point is compiled once, instead of in each branch.
        new = reached if alone else equations.point(*reached)
        flags = moved > 0, stalled > 0, settled > 0
        return Step(new, memory, jnp.int32(evaluations), *flags, progress, gained > 0)


def _packed(memory: Any, size: int, dtype: Any) -> Array:
    return pad_to(concatenate(jnp.ravel(a).astype(dtype) for a in jax.tree.leaves(memory)), size)


def _unpacked(vector: Array, layout: Any) -> Any:
    leaves, structure = jax.tree.flatten(layout)
    pairs = zip(split(vector, tuple(leaf.size for leaf in leaves)), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [a.reshape(leaf.shape).astype(leaf.dtype) for a, leaf in pairs]
    )
