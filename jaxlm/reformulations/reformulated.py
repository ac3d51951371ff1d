"""The equations F(z) = 0 that a method iterates on: a system, reformulated and perhaps scaled."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.block_diagonal import BlockDiagonal
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.reformulations.base import Reformulation
from jaxlm.support.numerics import concatenate, norm, norm_inf, pad_to
from jaxlm.support.pytree import replace
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import Box, System


class Point(NamedTuple):
    """An iterate.

    Attributes:
        z: The unknowns of the equations, as one vector.
        value: The problem's own function G there.
        residual: F(z).
        norm: ‖F(z)‖₂.
    """

    z: Array
    value: Array
    residual: Array
    norm: Array


@dataclass(frozen=True)
class Reformulated:
    """F(z) = (φ on each paired row, G on the others).

    Attributes:
        scaling: If given, z and F are scaled by it. G always stays in the user's units.
        tol: The user's tolerance, if any. Steps beyond it would be wasted.
        smoothing: An amount added to every weight w.
        proximal: If given as (α, anchor), α(z − anchor) is added to the scaled G.
        box: The bounds and weights of the pairs, scaled like these equations.
        domain: The bounds that confine z.
    """

    system: System
    reformulation: Reformulation
    scaling: Scaling | None = None
    tol: Array | None = None
    smoothing: Array | float = 0.0
    proximal: tuple[Array, Array] | None = None

    # What follows from the scaling is worked out once, as XLA would do it anew in every step.
    box: Box = field(init=False)
    domain: Box | None = field(init=False)
    _row_scales: Array | None = field(init=False)

    def __post_init__(self) -> None:
        box, domain, scaling, scales = self.system.box, self.system.domain, self.scaling, None
        if scaling is not None:
            scaling = scaling.pooled(box.cones)
            per_unit, scales = 1 / scaling.unknowns, 1 / scaling.rows
            box, domain = (
                box.scaled(per_unit, scales),
                domain and domain.scaled(per_unit, scaling.unknowns),
            )
        self.__dict__.update(box=box, domain=domain, scaling=scaling, _row_scales=scales)

    def smoothed(self, amount: Array) -> "Reformulated":
        """The equations with w + amount in place of w."""
        return replace(self, smoothing=amount)

    def scaled(self, value: Array) -> Array:
        """G, scaled like these equations."""
        return value if self._row_scales is None else value * self._row_scales

    def variable(self, x: Array, value: Array | None = None) -> Array:
        """The z to start from."""
        k = self.system.box.size
        z = x if self.scaling is None else x / self.scaling.unknowns
        if not self.reformulation.changes_variables:
            return z
        paired_value = None if value is None else self.scaled(value)[:k]
        return concatenate([self.reformulation.variable(z[:k], paired_value, self.box), z[k:]])

    def position(self, z: Array) -> Array:
        """The system's unknowns at z."""
        k = self.system.box.size
        if self.reformulation.changes_variables:
            z = concatenate([self.reformulation.position(z[:k], self.box), z[k:]])
        return z if self.scaling is None else z * self.scaling.unknowns

    def evaluate(self, z: Array) -> Point:
        """The point z, at the cost of one evaluation of G."""
        return self.point(z, self.system.fn(self.position(z)))

    def point(self, z: Array, value: Array) -> Point:
        """`evaluate` where G is already known."""
        residual = self.residual(z, value)
        return Point(z, value, residual, norm(residual))

    def residual(self, z: Array, value: Array) -> Array:
        value, k = self.scaled(value), self.system.box.size
        if self.proximal is not None:
            value += self.proximal[0] * (z - self.proximal[1])
        if k == 0:
            return value
        paired = self.reformulation.residual(z[:k], value[:k], self.box, self.smoothing)
        return concatenate([paired, value[k:]])

    def lacks_slope(self, point: Point) -> Array:
        """Whether a slope of φ is not finite at a point where φ is."""
        pair = point.z, point.value
        slopes = jax.jvp(self.residual, pair, tuple(map(jnp.ones_like, pair)))[1]
        return (norm_inf(slopes) == jnp.inf) & (point.norm < jnp.inf)

    def jacobian(self, point: Point, operator: Operator) -> Jacobian:
        """F′ by the chain rule. Fᵢ depends on zᵢ and Gᵢ alone, so one pass gives all slopes.

        In a cone the slopes are small blocks, which are multiplied into the operator.
        """
        z, value, k = point.z, point.value, self.system.box.size
        ones = jnp.ones_like(z)
        if (cones := self.system.box.cones) is not None:
            sizes = cones.sizes + (1,) * (z.size - k)
            own = BlockDiagonal.jacobian(lambda u: self.residual(u, value), z, sizes)
            through_g = BlockDiagonal.jacobian(lambda v: self.residual(z, v), value, sizes)
            return Jacobian(operator.between(own, through_g, self.position(ones)), None, ones, ones)
        left = jax.jvp(lambda v: self.residual(z, v), (value,), (jnp.ones_like(value),))[1]
        right = jax.jvp(self.position, (z,), (ones,))[1]
        if k == 0:
            return Jacobian(operator, 0 * ones if self.system.convex else None, left, right)
        shift = jax.jvp(lambda u: self.residual(u, value)[:k], (z,), (ones,))[1]
        return Jacobian(operator, pad_to(shift, z.size), left, right)
