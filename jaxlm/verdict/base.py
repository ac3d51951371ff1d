"""What the judges of roots and of minimisers share."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.support.numerics import any_of, concatenate, positive_or
from jaxlm.systems.system import Fit, System
from jaxlm.systems.units import Units, row_terms
from jaxlm.verdict.tolerances import tolerances


class Effort(enum.IntEnum):
    """How much has been tried. The dearer parts of a test wait until a solve has stalled."""

    UNDER_WAY = 0
    STALLED = 1
    ALL_TRIED = 2


class JudgedPoint(NamedTuple):
    """A point in the system's own unknowns, G there, and the verdict on it.

    Attributes:
        residual: What `Solution.residual` reports.
        error: Orders the points of one solve: the smallest is the best.
        saddle: Whether a program's conditions hold, but at no minimiser. That ends the solve too.
    """

    x: Array
    value: Array
    residual: Array
    solved: Array
    error: Array
    saddle: Array | None = None


@dataclass(frozen=True)
class Judge:
    """Judges the points of one solve. With `tol` given, only `residual <= tol` counts.

    The start is kept to notice iterates that run away from it, and to give a size to a fit's
    unknown that ends near zero.

    Attributes:
        units: The system's units.
        start: Where the solve began, or the origin if G is affine.
        start_value: G there.
        start_operator: G′ there.
    """

    system: System
    tol: Array | None
    units: Units
    start: Array
    start_value: Array
    start_operator: Operator

    def error(self, x: Array, value: Array, units: Units) -> Array:
        """The cheap measure that each step takes. The smaller, the better the point."""
        raise NotImplementedError

    @property
    def goes_by_norm(self) -> bool:
        """Whether the scaled ‖F‖ that a step has can stand for its error."""
        return self.tol is None or isinstance(self.system, Fit)

    def is_promising(self, error: Array) -> Array:
        """Whether a point with this error is worth a verdict, which takes passes over G′."""
        raise NotImplementedError

    def unjudged(self, x: Array, value: Array, residual: Array, error: Array) -> JudgedPoint:
        return JudgedPoint(x, value, residual, jnp.array(False), error)

    def measured(self, x: Array, value: Array, operator: Operator, units: Units) -> JudgedPoint:
        """A point's residual and error. It is marked solved only if `tol` is given and met."""
        raise NotImplementedError

    def judged(
        self,
        x: Array,
        value: Array,
        operator: Operator,
        units: Units,
        effort: Array | Effort,
        has_steps: Array,
    ) -> JudgedPoint:
        """The verdict on a point of an attempt that works in the given units."""
        raise NotImplementedError

    def is_running_away(self, x: Array, operator: Operator) -> Array:
        """Whether a failed solve has moved outwards, very far or to where G is nearly flat."""
        sizes = self.start_sizes
        now, before = (op.sums(1.0, sizes, 1, axis=0) for op in (operator, self.start_operator))
        flattened = (jnp.abs(x) > jnp.abs(self.start)) & (now * tolerances(x).far < before)
        return any_of(flattened) | self.is_far_out(x, jnp.maximum(sizes, self.units.unknowns))

    def is_far_out(self, x: Array, sizes: Array) -> Array:
        return any_of(jnp.abs(x) > tolerances(x).far * sizes)

    @property
    def start_sizes(self) -> Array:
        """The size of each unknown at the start, or its unit if the start does not show one."""
        if self.system.matrix is not None:
            return self.units.unknowns
        return positive_or(jnp.abs(self.start), self.units.unknowns)

    def terms(self, operator: Operator, sizes: Array) -> Array:
        return row_terms(self.system.matrix or operator, sizes)

    def snapped(self, x: Array, value: Array, units: Units) -> Array:
        """x with the unknowns that are within the tolerance of zero, or of a bound, moved there.

        A row whose terms all vanish, such as x² = 0, is never small beside those terms. It can
        only be met exactly, and it is at this point.
        """
        box, k = self.system.box, self.system.box.size
        negligible = tolerances(x).backward * units.unknowns
        tidy = jnp.where(jnp.abs(x) <= negligible, 0, x)
        if k == 0:
            return self.system.confined(tidy)
        if box.cones is not None:
            unweighted = box.cones.pooled(box.weight) == 0
            at_apex = unweighted & (box.cones.pooled(jnp.abs(x)) <= negligible)[:k]
            return concatenate([jnp.where(at_apex, 0, x[:k]), tidy[k:]])
        below, above = x[:k] - box.lower, box.upper - x[:k]
        gap = positive_or(box.weight / jnp.abs(value[:k]), 0.0)  # A weight keeps x off its bound.
        edge = jnp.where(below < above, box.lower + gap, box.upper - gap)
        paired = jnp.where(jnp.minimum(below, above) <= negligible[:k], edge, tidy[:k])
        return concatenate([paired, tidy[k:]])
