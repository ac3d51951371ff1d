"""The equations F(z) = 0 that a method iterates on: a system, reformulated and perhaps scaled."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.base import Jacobian, Operator
from jaxlm.numerics import norm, pad_to
from jaxlm.pytree import replace
from jaxlm.reformulations.base import Reformulation
from jaxlm.system import System


class Point(NamedTuple):
    """An iterate z, G there, F(z) and ‖F(z)‖."""

    z: Array
    value: Array
    residual: Array
    norm: Array


@dataclass(frozen=True)
class Model:
    """F(z) = (φ on each paired row, G on the others).

    Attributes:
        row_sizes: If given, F is built from G / row_sizes and z / units.
        smoothing: An amount added to every weight w.
    """

    system: System
    reformulation: Reformulation
    row_sizes: Array | None = None
    smoothing: Array | float = 0.0

    def smoothed(self, amount: Array) -> "Model":
        return replace(self, smoothing=amount)

    def variable(self, x: Array, value: Array | None = None) -> Array:
        """The z to start from."""
        k = self.system.box.size
        paired_value = None if value is None else value[:k]
        paired = x[:k]
        return _with_head(
            x, paired, self.reformulation.variable(paired, paired_value, self.system.box)
        )

    def position(self, z: Array) -> Array:
        """The system's unknowns at z."""
        paired = z[: self.system.box.size]
        return _with_head(z, paired, self.reformulation.position(paired, self.system.box))

    def evaluate(self, z: Array) -> Point:
        return self.point(z, self.system.fn(self.position(z)))

    def point(self, z: Array, value: Array) -> Point:
        """`evaluate` where G is already known."""
        residual = self.residual(z, value)
        return Point(z, value, residual, norm(residual))

    def residual(self, z: Array, value: Array) -> Array:
        box, k = self.system.box, self.system.box.size
        if self.row_sizes is not None:
            scales = 1 / self.system.units, 1 / self.row_sizes
            box, z, value = box.scaled(*scales), z * scales[0], value * scales[1]
        if k == 0:
            return value
        paired = self.reformulation.residual(z[:k], value[:k], box, self.smoothing)
        return jnp.concatenate([paired, value[k:]])

    def jacobian(self, point: Point, operator: Operator) -> Jacobian:
        """F′ by the chain rule. Fᵢ depends on zᵢ and Gᵢ alone, so one pass gives all slopes."""
        z, value, k = point.z, point.value, self.system.box.size
        ones = jnp.ones_like(z)
        left = jax.jvp(lambda v: self.residual(z, v), (value,), (jnp.ones_like(value),))[1]
        right = jax.jvp(self.position, (z,), (ones,))[1]
        if k == 0:
            return Jacobian(operator, 0 * ones if self.system.convex else None, left, right)
        shift = jax.jvp(lambda u: self.residual(u, value)[:k], (z,), (ones,))[1]
        return Jacobian(operator, pad_to(shift, z.size), left, right)


def _with_head(vector: Array, head: Array, new_head: Array) -> Array:
    """The vector itself if its head is unchanged, so that work done at it can be recognised."""
    return vector if new_head is head else jnp.concatenate([new_head, vector[head.size :]])
