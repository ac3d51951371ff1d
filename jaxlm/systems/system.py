"""The one form that every problem is brought to: a function G and bounds on its first unknowns.

For a *paired* unknown, lowerᵢ ≤ xᵢ ≤ upperᵢ is complementary to Gᵢ(x):

    Gᵢ(x) = wᵢ / (xᵢ − lowerᵢ) − wᵢ / (upperᵢ − xᵢ),   in the limit where wᵢ = 0.

In a cone, the same holds as x∘G = w with the Jordan product. The remaining rows are
equations Gᵢ(x) = 0.

A system is `Roots`, a `Fit` or a `ConvexProgram`. Each kind has its plan and its termination test.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.operators import Matrix, Operator
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.support.numerics import all_of, concatenate, epsilon, pad_to
from jaxlm.systems.cones.base import Cones
from jaxlm.systems.quadratic import Quadratic


class Box(NamedTuple):
    """Bounds and weights of the paired unknowns. Without bounds it is the orthant x ≥ 0.

    With `cones`, the pairs are whole cones instead of single entries, and there are no bounds.
    """

    weight: Array
    bounds: tuple[Array, Array] | None = None
    cones: Cones | None = None

    @property
    def size(self) -> int:
        return self.weight.size

    @property
    def lower(self) -> Array:
        return jnp.zeros_like(self.weight) if self.bounds is None else self.bounds[0]

    @property
    def upper(self) -> Array:
        return jnp.full_like(self.weight, jnp.inf) if self.bounds is None else self.bounds[1]

    @property
    def has_friction(self) -> bool:
        return self.cones is not None and self.cones.has_friction

    def scaled(self, x_scale: Array, value_scale: Array) -> "Box":
        """The same conditions on `x_scale * x` and `value_scale * G`."""
        x_scale, value_scale = x_scale[: self.size], value_scale[: self.size]
        bounds = self.bounds and (self.lower * x_scale, self.upper * x_scale)
        return Box(self.weight * x_scale * value_scale, bounds, self.cones)

    def raised(self, amount: Array | float) -> "Box":
        """With an amount added to every weight, or that multiple of e to a cone's."""
        amount = amount if self.cones is None else jnp.where(self.cones.identity, amount, 0)
        return self._replace(weight=self.weight + amount)

    def is_valid(self) -> Array:
        if self.cones is not None:
            return all_of(self.cones.contains(self.weight, epsilon(self.weight)))
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return all_of(ordered & (self.weight >= 0) & (self.weight < jnp.inf))

    def distance(self, x: Array) -> Array:
        """From each paired entry of x to its nearer bound."""
        return jnp.minimum(x[: self.size] - self.lower, self.upper - x[: self.size])

    def barrier(self, x: Array) -> Array:
        """The G that paired unknowns ask for. With a weight, it is infinite at the bounds."""
        asked = self.weight / jnp.maximum(x - self.lower, 0)
        if self.bounds is not None:
            asked -= self.weight / jnp.maximum(self.upper - x, 0)
        return jnp.where(self.weight > 0, asked, 0)

    def active_bounds(self, x: Array, gradient: Array) -> Array:
        """The active set: the unknowns on a bound which a step downhill would cross."""
        active = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return active | (self.lower == self.upper)

    def clip(self, x: Array, margin: Array | float = 0.0) -> Array:
        """Move the paired entries of x inside the bounds by `margin`, or a quarter of the box."""
        if self.cones is not None:
            inside = self.cones.projected(x[: self.size]) + jnp.where(
                self.cones.identity, margin, 0
            )
            return concatenate([inside, x[self.size :]])
        margin = jnp.minimum(margin, (self.upper - self.lower) / 4)
        inside = jnp.clip(x[: self.size], self.lower + margin, self.upper - margin)
        return concatenate([inside, x[self.size :]])


@dataclass(frozen=True)
class System:
    """What the three kinds of system share. It is built inside a trace and is not a pytree.

    Attributes:
        fn: G, from `size` unknowns to `rows` values.
        box: Bounds and weights of the leading unknowns.
        matrix: G's constant Jacobian, if G is affine.
        domain: Bounds that all unknowns must keep to. Unlike the box, they relax no row.
    """

    fn: Callable[[Array], Array]
    box: Box
    size: int
    rows: int
    matrix: Blocks | None = None
    domain: Box | None = None

    def __post_init__(self) -> None:
        for box in filter(None, [self.box, self.domain]):
            chex.assert_shape([box.weight, *(box.bounds or ())], (box.size,))
        if self.matrix is not None:
            chex.assert_equal(self.matrix.shape, (self.rows, self.size))

    @property
    def dtype(self) -> np.dtype:
        return self.box.weight.dtype

    @property
    def is_square(self) -> bool:
        """Whether Newton's equations J d = −G make sense."""
        return self.rows == self.size and not isinstance(self, Fit)

    @property
    def aligned(self) -> bool:
        """Whether row i belongs to unknown i, so that G + δx is a milder problem."""
        return not isinstance(self, SlackRoots)

    @property
    def convex(self) -> bool:
        return isinstance(self, ConvexProgram)

    @property
    def monotone_rows(self) -> int:
        """How many leading rows rise with their own unknown, so that δI regularises them."""
        return self.size if self.convex else self.box.size

    @property
    def weighted(self) -> Array:
        """The unknowns that are a side of a weighted pair, and so cannot be zero."""
        box = self.box
        weight = box.weight if box.cones is None else box.cones.pooled(box.weight)
        return self.with_slacks(pad_to(weight, self.size), weight) != 0

    def confined(self, x: Array) -> Array:
        return x if self.domain is None else self.domain.clip(x)

    def inside(self, x: Array) -> Array:
        """x moved into the box and the domain, outside which a function may be undefined."""
        return self.box.clip(x) if self.box.size else self.confined(x)

    def report(self, x: Array, value: Array) -> tuple[Array, Array]:
        """The x and G that the user's own conditions are stated on. The map is linear."""
        return x, value

    def with_slacks(self, x: Array, s: Array) -> Array:
        """x changed so that G's paired rows are s, as far as those rows are unknowns themselves."""
        return x


class Roots(System):
    """Equations and complementarity conditions, of which nothing more is known."""


class SlackRoots(Roots):
    """The paired rows are the slacks s, which are unknowns too."""

    def with_slacks(self, x: Array, s: Array) -> Array:
        return concatenate([x[: s.size], s, x[2 * s.size :]])


@dataclass(frozen=True, kw_only=True)
class Fit(System):
    """Minimise ‖G‖ over the domain.

    Attributes:
        may_have_kinks: False spares the code for them, which holds two more copies of G′.
        without_plateaus: A stand-in for G that depends on the same unknowns, everywhere.
    """

    may_have_kinks: bool = True
    without_plateaus: Callable[[Array], Array] | None = None


def shows_kinks(system: System, operator: Operator) -> bool:
    """Whether to look for a fit's kinks. That mixes Jacobians, which must be dense."""
    return isinstance(system, Fit) and system.may_have_kinks and isinstance(operator, Matrix)


class ConvexProgram(System):
    """The KKT conditions of a convex program. G is affine and monotone."""


@dataclass(frozen=True, kw_only=True)
class QuadraticProgram(ConvexProgram):
    """A convex program whose objective is quadratic, but for its barriers.

    Attributes:
        with_objective_scale: Gives the system with its objective multiplied by a factor.
        hard: Which rows of A must hold. These have v = Ax, if their v are unknowns.
    """

    quadratic: Quadratic
    with_objective_scale: Callable[[Array], "QuadraticProgram"]
    hard: Array | bool = True

    def with_slacks(self, x: Array, s: Array) -> Array:
        m = self.quadratic.first
        return concatenate([x[: x.size - m], 0 - s[:m]])

    def report(self, x: Array, value: Array) -> tuple[Array, Array]:
        if self.quadratic.first == 0:
            return x, value
        first_row = self.quadratic.x.stop
        misfit = jnp.where(self.hard, value[first_row:], 0)
        return x - pad_to(misfit, x.size), value - jnp.pad(misfit, (first_row, 0))
