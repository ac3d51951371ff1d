"""Choosing a row of a plan when the code runs, so that each kind of step is compiled once."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.iteration.stepper import Memory, Step, Stepper
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.pytree import cast

T = TypeVar("T")


def row_of(rows: Sequence[T], index: Array, dtype: np.dtype) -> T:
    """rows[index], for trees of one structure. A leaf that they all share stays a plain value."""

    def entry(*column: Any) -> Any:
        if all(leaf is column[0] for leaf in column):
            return column[0]
        return cast(jnp.array(column), dtype)[index]

    return jax.tree.map(entry, *rows)


class OneOf(NamedTuple):
    """A stepper of each kind, and which of them steps. The memory has an entry for each."""

    steppers: list[Stepper]
    chosen: Array | int

    @classmethod
    def at(cls, rows: Sequence[Stepper], index: Array, dtype: np.dtype) -> "OneOf":
        kinds = {type(row): row for row in rows}
        steppers = [
            row_of([row if type(row) is kind else other for row in rows], index, dtype)
            for kind, other in kinds.items()
        ]
        return cls(steppers, row_of([list(kinds).index(type(row)) for row in rows], index, dtype))

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> list[Memory]:
        return [stepper.init(equations, point, operator) for stepper in self.steppers]

    def step(
        self,
        equations: Reformulated,
        point: Point,
        operator: Operator,
        memory: list[Memory],
        k: Array,
    ) -> Step:
        def take(i: int) -> Step:
            step = self.steppers[i].step(equations, point, operator, memory[i], k)
            return step._replace(
                memory=[*memory[:i], step.memory, *memory[i + 1 :]],
                evaluations=jnp.int32(step.evaluations),
                merit=step.point.norm if step.merit is None else step.merit,
            )

        return lax.switch(self.chosen, [functools.partial(take, i) for i in range(len(memory))])
