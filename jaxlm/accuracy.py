"""Whether a point solves the user's problem. No method's own merit function has a say."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.base import Operator
from jaxlm.numerics import epsilon, largest, norm, positive_or
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.system import System

# How many roundings of a row's terms count as rounding level.
_ROUNDINGS = 16


def default_tolerance(array: Array) -> float:
    return 1e-8 if array.dtype == jnp.float64 else 1e-4


def violation(
    system: System, x: Array, value: Array, scales: tuple[Array, Array] | None = None
) -> Array:
    """The largest violation of the system's conditions, after scaling x and G if asked."""
    x, value = system.report(x, value)
    box, k = system.box, system.box.size
    if scales is not None:
        box, x, value = box.scaled(*scales), x * scales[0], value * scales[1]
    paired = SmoothedMin().residual(x[:k], value[:k], box, 0.0)
    return jnp.maximum(largest(paired), largest(value[k:]))


def row_sizes(system: System, value: Array, operator: Operator) -> Array:
    """How much each row of G changes when the unknowns move by their units."""
    norms = (system.matrix or operator).row_norms(system.units)
    return positive_or(norms, positive_or(jnp.abs(value), 1.0))


class Verdict(NamedTuple):
    """`error` orders the points of one solve: the smallest is the best."""

    solved: Array
    error: Array


@dataclass(frozen=True)
class RootJudge:
    """Judges the points of one solve. With `tol` given, only `residual <= tol` counts.

    Otherwise a solve runs until the default tolerance holds both as stated and with every small
    row scaled up to size 1. A point that can get no further is given the benefit of rounding.

    Attributes:
        start_sizes: The row sizes at the start.
        data_size: The magnitude of each row's data. It caps the allowance for rounding, which
            would otherwise grow with iterates that run off to infinity.
    """

    system: System
    tol: Array | None
    start_sizes: Array
    data_size: Array

    @classmethod
    def at_start(
        cls, system: System, tol: Array | None, x: Array, value: Array, operator: Operator
    ) -> "RootJudge":
        if system.matrix is not None:  # An affine problem's data do not depend on the start.
            x = system.box.clip(jnp.zeros_like(x))
            value = system.fn(x)
        sizes = row_sizes(system, value, operator)
        value = positive_or(jnp.abs(value), 0.0)
        reach = jnp.maximum(largest(x / system.units), 1)
        from_constants = jnp.minimum(sizes * largest(value / sizes), largest(value))
        return cls(system, tol, sizes, jnp.maximum(sizes * reach, from_constants))

    def residual(self, x: Array, value: Array, operator: Operator) -> Array:
        return violation(self.system, x, value)

    def verdict(self, x: Array, value: Array, operator: Operator) -> Verdict:
        system, sizes = self.system, self.start_sizes
        if self.tol is not None:
            residual = violation(system, x, value)
            return Verdict(residual <= self.tol, residual)
        x_scale, tol = 1 / jnp.minimum(system.units, 1), default_tolerance(x)
        current = sizes if system.matrix is not None else row_sizes(system, value, operator)
        strict = violation(system, x, value, (x_scale, 1 / jnp.minimum(current, 1)))
        # The noise of huge rows must not decide which point is the best.
        weights = 1 / jnp.maximum(jnp.minimum(sizes, 1), sizes * _ROUNDINGS * epsilon(x) / tol)
        return Verdict(strict <= tol, violation(system, x, value, (x_scale, weights)))

    def is_at_limit(self, x: Array, value: Array, operator: Operator) -> Array:
        """Whether a point where progress has ended is as good as the arithmetic allows."""
        system, tol = self.system, default_tolerance(x)
        reach = jnp.abs(x) + system.units
        terms = (system.matrix or operator).row_norms(reach) + jnp.abs(value)
        rounding = _ROUNDINGS * epsilon(x)
        cap = max(tol, 100 * rounding) * self.data_size
        value_slack = jnp.minimum(rounding * positive_or(terms, 0.0), cap)
        # `report` is linear, so it also carries a bound on G's error over to x.
        x_slack, _ = system.report(rounding * reach, -value_slack)
        if self.tol is None:
            sizes = jnp.maximum(self.start_sizes, row_sizes(system, value, operator))
            value_slack = jnp.maximum(value_slack, tol * jnp.minimum(sizes, 1))
            x_slack = jnp.maximum(x_slack, tol * jnp.minimum(system.units, 1))
        return violation(system, x, value, (tol / x_slack, tol / value_slack)) <= tol


@dataclass(frozen=True)
class MinimumJudge:
    """The same for least squares, where the best point is the one of least cost."""

    system: System
    tol: Array | None
    data_size: Array

    @classmethod
    def at_start(
        cls, system: System, tol: Array | None, x: Array, value: Array, operator: Operator
    ) -> "MinimumJudge":
        return cls(system, tol, _size_of_terms(x, value, _column_norms(operator, value)))

    def residual(self, x: Array, value: Array, operator: Operator) -> Array:
        return self._measure(x, value, operator)[0]

    def verdict(self, x: Array, value: Array, operator: Operator) -> Verdict:
        residual, noise, sensitive = self._measure(x, value, operator)
        cost = norm(value)
        cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
        tol = self.tol
        if tol is None:
            tol = jnp.maximum(default_tolerance(x) * jnp.minimum(cost, 1), noise / _ROUNDINGS)
        # Where an unknown has no effect, the point may be a plateau or a peak.
        return Verdict((residual <= tol) & (sensitive | (cost <= noise)), cost)

    def is_at_limit(self, x: Array, value: Array, operator: Operator) -> Array:
        residual, noise, _ = self._measure(x, value, operator)
        wanted = default_tolerance(x) * jnp.minimum(norm(value), 1) if self.tol is None else 0
        return residual <= jnp.maximum(wanted, noise)

    def _measure(self, x: Array, value: Array, operator: Operator) -> tuple[Array, Array, Array]:
        """Stationarity, the rounding level of F, and whether every unknown has an effect."""
        columns = _column_norms(operator, value)
        residual = largest(operator.rmv(value) / jnp.where(columns == 0, 1, columns))
        finite = jnp.isfinite(norm(value)) & (largest(columns) < jnp.inf)
        terms = jnp.minimum(_size_of_terms(x, value, columns), 100 * self.data_size)
        noise = _ROUNDINGS * epsilon(x) * terms
        return jnp.where(finite, residual, jnp.inf), noise, jnp.all(columns > 0)


def _column_norms(operator: Operator, value: Array) -> Array:
    return jnp.sqrt(operator.squared().rmv(jnp.ones_like(value)))


def _size_of_terms(x: Array, value: Array, columns: Array) -> Array:
    return positive_or(norm(columns * (jnp.abs(x) + epsilon(x) ** 0.5)) + norm(value), 0.0)


Judge = RootJudge | MinimumJudge
