"""What the termination tests for roots and for fits share."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.support.numerics import any_of, positive_or
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import System
from jaxlm.termination.tolerances import tolerances


class Effort(enum.IntEnum):
    """How much has been tried. The expensive parts of a test wait until a solve has stalled."""

    UNDER_WAY = 0
    STALLED = 1
    ALL_TRIED = 2


def is_first_attempt(effort: Array | Effort) -> bool:
    """Its effort is a Python constant, so the code for a stall is not even traced."""
    return effort is Effort.UNDER_WAY


class Occasion(NamedTuple):
    """Why a point is tested.

    Attributes:
        has_steps: Whether `max_steps` leaves room for corrections.
        asked: False if the instance only waits for its chunk, which it must then not hold up.
    """

    effort: Array | Effort
    has_steps: Array
    asked: Array | bool = True


class Result(NamedTuple):
    """A point in the system's own unknowns, G there, and whether it has passed the test.

    Attributes:
        residual: What `Solution.residual` reports.
        solved: Whether the solve may end here. With `tol` given, `residual` decides the status.
        error: Orders the points of one solve: the smallest is the best.
        saddle: Whether a program's KKT conditions hold at no minimiser. That ends the solve too.
    """

    x: Array
    value: Array
    residual: Array
    solved: Array
    error: Array
    saddle: Array | None = None


@dataclass(frozen=True)
class TerminationTest:
    """Tests the points of one solve, by default or against the user's `tol`.

    Attributes:
        start: Where the solve began, or the origin if G is affine. It shows when iterates diverge.
        start_value, start_operator: G and G′ there.
    """

    system: System
    tol: Array | None
    scaling: Scaling
    start: Array
    start_value: Array
    start_operator: Operator

    def error(self, x: Array, value: Array, scaling: Scaling) -> Array:
        """The cheap measure of each step's point."""
        raise NotImplementedError

    def is_promising(self, error: Array) -> Array:
        """Whether a point with this error is worth a `check`, which factors a matrix."""
        raise NotImplementedError

    def unchecked(self, x: Array, value: Array, residual: Array, error: Array) -> Result:
        return Result(x, value, residual, jnp.array(False), error)

    def measure(self, x: Array, value: Array, operator: Operator, scaling: Scaling) -> Result:
        """A point's residual and error. It is marked solved only if `tol` is given and met."""
        raise NotImplementedError

    def check(
        self, x: Array, value: Array, operator: Operator, scaling: Scaling, occasion: Occasion
    ) -> Result:
        """The whole test, which may return a corrected point. `scaling` is the attempt's."""
        raise NotImplementedError

    def is_diverging(self, x: Array, operator: Operator) -> Array:
        """Whether a failed solve has moved outwards, very far or to where G is nearly flat."""
        sizes = self.start_sizes
        now, before = (op.sums(1.0, sizes, 1, axis=0) for op in (operator, self.start_operator))
        flattened = (jnp.abs(x) > jnp.abs(self.start)) & (now * tolerances(x).far < before)
        return any_of(flattened) | is_far_out(x, jnp.maximum(sizes, self.scaling.unknowns))

    @property
    def start_sizes(self) -> Array:
        """|start|, or an unknown's scale if the start shows none."""
        if self.system.matrix is not None:
            return self.scaling.unknowns
        return positive_or(jnp.abs(self.start), self.scaling.unknowns)


def is_far_out(x: Array, sizes: Array) -> Array:
    return any_of(jnp.abs(x) > tolerances(x).far * sizes)


def without_negligible(x: Array, scaling: Scaling) -> Array:
    """A row such as x² is never small beside its own terms, and can only be met exactly."""
    return jnp.where(jnp.abs(x) <= tolerances(x).backward * scaling.unknowns, 0, x)
