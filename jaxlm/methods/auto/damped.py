"""Levenberg–Marquardt steps for hard problems, and for least squares."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.base import Operator
from jaxlm.loop import Step
from jaxlm.model import Model, Point
from jaxlm.numerics import epsilon, largest, norm, positive_or
from jaxlm.pytree import select


class _Memory(NamedTuple):
    mu: Array
    growth: Array
    metric: Array
    reference: Array
    gradient: Array
    least_gradient: Array


@dataclass(frozen=True)
class Damped:
    """An LM step and a correction for curvature, with the damping set by a ratio test.

    Attributes:
        quick: Whether to use the normal equations instead of QR.
        project: Whether to keep the iterates inside the bounds.
        adaptive: Whether to damp each unknown by its column's norm, or all alike in their units.
        memory: How much of the past a step is compared with; at 0 the method is monotone.
    """

    quick: bool
    project: Array | bool = False
    adaptive: Array | bool = True
    memory: Array | float = 0.0

    def init(self, model: Model, point: Point, operator: Operator) -> _Memory:
        one = jnp.ones_like(point.norm)
        return _Memory(
            1e-2 * one,
            2 * one,
            jnp.zeros_like(point.z),
            point.norm**2,
            jnp.inf * one,
            jnp.inf * one,
        )

    def step(
        self, model: Model, point: Point, operator: Operator, memory: _Memory, k: Array
    ) -> Step:
        system, eps = model.system, epsilon(point.z)
        jacobian = model.jacobian(point, operator)
        columns = jacobian.column_norms()
        # An unknown whose column fades keeps its damping for a while, or it would run away.
        metric = jnp.maximum(0.9 * memory.metric, positive_or(columns, 0.0))
        uniform = largest(metric)
        scale = positive_or(jnp.where(self.adaptive & (metric > 0), metric, uniform), 1.0)
        solve = jacobian.factor(memory.mu * scale**2, self.quick)

        first = model.evaluate(self._confined(model, point.z, -solve(point.residual)))
        change = jacobian.mv(first.z - point.z)
        # Undoing what the linear model missed bends the step along a curved valley.
        missed = first.residual - point.residual - change
        second = model.evaluate(self._confined(model, first.z, -solve(missed)))
        trial = select(second.norm < first.norm, second, first)

        predicted = -jnp.dot(2 * point.residual + change, change)
        ratio = (memory.reference - trial.norm**2) / predicted
        ratio = jnp.where(jnp.isfinite(trial.norm) & (predicted > 0), ratio, -1)

        # Near a minimiser with a residual, ‖F‖ changes by less than its own rounding. There the
        # gradient judges each step, one iteration late.
        gradient = norm(jacobian.rmv(point.residual) / scale)
        noise = 8 * eps * point.norm * (point.norm + norm(columns * point.z))
        blind = (jnp.abs(predicted) < noise) & (jnp.abs(trial.norm**2 - point.norm**2) < noise)
        blind &= system.least_squares
        ratio = jnp.where(blind, jnp.where(gradient < memory.gradient, 1, 0.1), ratio)

        accepted = ratio > 1e-4
        new = select(accepted, trial, point)
        factor = jnp.where(
            jnp.abs(ratio - 1) < 0.01, 0.02, jnp.maximum(1 - (2 * ratio - 1) ** 3, 0.2)
        )
        floor = eps if self.quick else eps**2
        mu = jnp.maximum(memory.mu * jnp.where(accepted, factor, memory.growth), floor)
        growth = jnp.where(accepted, 2, 2 * memory.growth).astype(mu.dtype)
        reference = new.norm**2 + self.memory * (memory.reference - new.norm**2)

        length, size = norm(scale * (first.z - point.z)), norm(scale * point.z) + point.norm
        settled = (length <= eps**0.4 * size) & ((memory.mu <= eps**0.5) | (mu > memory.mu))
        return Step(
            new,
            _Memory(
                mu,
                growth,
                metric,
                reference,
                gradient,
                jnp.where(gradient < 0.9 * memory.least_gradient, gradient, memory.least_gradient),
            ),
            evaluations=2,
            moved=accepted,
            stalled=(mu > 1 / eps) | (new.norm == 0),
            settled=(settled | (new.norm == 0)) if system.least_squares else True,
            gained=(gradient < 0.9 * memory.least_gradient) & system.least_squares,
        )

    def _confined(self, model: Model, z: Array, step: Array) -> Array:
        """z + step, stopped just short of the bounds, where a logarithm is still finite."""
        box, k, target = model.box, model.system.box.size, z + step
        if k == 0:
            return target
        stops = [
            jnp.where(jnp.isfinite(bound), bound + 1e-3 * (z[:k] - bound), bound)
            for bound in (box.lower, box.upper)
        ]
        return jnp.where(self.project, target.at[:k].set(jnp.clip(target[:k], *stops)), target)
