"""What a method reports to the loop, and how long the loop waits for it."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Point, Reformulated


class Step(NamedTuple):
    """What one iteration of a method reports. It made one factorisation.

    Attributes:
        point: The next iterate. It must be finite.
        memory: Whatever the method carries on to its next step.
        evaluations: How many times it evaluated the function.
        moved: False if the point is the old one, whose Jacobian then serves again.
        stalled: Whether the method can get no further.
        settled: False to carry on even if the point passes as solved.
        progress: What the method drives down, if not `point.norm`.
        gained: Whether the step was progress even if that does not show it.
    """

    point: Point
    memory: Any
    evaluations: Array | int
    moved: Array | bool = True
    stalled: Array | bool = False
    settled: Array | bool = True
    progress: Array | None = None
    gained: Array | bool = False


class Stepper(Protocol):
    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Any:
        """The memory before the first step."""

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Any, k: Array
    ) -> Step:
        """Iteration k = 0, 1, …, given G′ at the point."""


class Patience(NamedTuple):
    """When an attempt is given up.

    Attributes:
        steps: How many steps in a row may fail to set a record.
        gain: The factor by which a new record must beat the old one.
        limit: The most steps in all.
        enough: The ‖F‖ that will do, even without a verdict.
    """

    steps: Array | int
    gain: Array | float
    limit: Array | int = 2**30
    enough: Array | float = -1.0
