"""What a method reports to the loop, and when the loop gives it up."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Point, Reformulated

# Any pytree of arrays. Each method has its own.
Memory = Any


class Step(NamedTuple):
    """What one iteration of a method reports. It counts as one factorisation.

    Attributes:
        point: The next iterate. It must be finite.
        memory: Whatever the method carries on to its next step, shaped like what `init` returns.
        evaluations: How many times it evaluated the function.
        moved: False if the point is the old one, whose Jacobian then serves again.
        stalled: Whether the method can get no further.
        settled: False to carry on even if the point would pass the termination test.
        merit: What the method drives down, if not `point.norm`.
        gained: Whether the step was progress even if the merit does not show it.
        damping, step_length: Its λ and its t, for `history="iterates"`.
    """

    point: Point
    memory: Memory
    evaluations: Array | int
    moved: Array | bool = True
    stalled: Array | bool = False
    settled: Array | bool = True
    merit: Array | None = None
    gained: Array | bool = False
    damping: Array | None = None
    step_length: Array | None = None


class Stepper(Protocol):
    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Memory:
        """The memory before the first step."""

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Memory, k: Array
    ) -> Step:
        """Iteration k = 0, 1, …, given G′ at the point."""


def require_like_memory(stepper: Stepper, memory: Memory, step: Step) -> None:
    """JAX would only complain of some entry in the loop's state."""
    name = type(stepper).__name__
    if not (isinstance(step, Step) and isinstance(step.point, Point)):
        raise TypeError(f"{name}.step must return Step(point, memory, evaluations) with a Point")
    before, after = (jax.tree.map(_shape_of, each) for each in (memory, step.memory))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise TypeError(
            f"{name}.step must return a memory like that of init, which is {before}, but returned "
            f"{after}. Pass the memory on in every Step, and define init if there is one."
        )


def _shape_of(leaf: Array) -> str:
    return f"array{list(jnp.shape(leaf))}"


class StallLimit(NamedTuple):
    """An attempt ends after so many `steps` in a row with merit ≥ `gain` × the least so far.

    Attributes:
        total: The most steps in all.
        target: The ‖F‖ that ends it too, whatever the termination test says.
    """

    steps: Array | int
    gain: Array | float
    total: Array | int = 2**30
    target: Array | float = -1.0
