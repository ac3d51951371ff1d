"""The parts that methods are made of: a damping rule, steps on one factorisation, a line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.iteration.stepper import Memory, Step
from jaxlm.linalg.kernels import Solve
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import repeat
from jaxlm.support.numerics import epsilon
from jaxlm.support.parameters import Number
from jaxlm.support.pytree import select

# A factor close to 1 would otherwise take thousands of evaluations to shrink a step to nothing.
_MAX_BACKTRACKS = 200


def power_damping(coefficient: Number, size: Array, exponent: Number) -> Array:
    """λ = μ‖·‖^δ, kept positive and finite."""
    info = jnp.finfo(size.dtype)
    return jnp.clip(coefficient * size**exponent, info.tiny**0.5, info.max**0.5)


class Steps(NamedTuple):
    """The first step and where it leads, and the sum of all steps and where that leads."""

    first: Array
    after_first: Point
    total: Array
    after_all: Point


def repeated_steps(equations: Reformulated, point: Point, solve: Solve, count: int) -> Steps:
    """Take `count` steps d = −solve(F), each from the end of the last, with one factorisation."""

    def take(index: Array, steps: Steps) -> Steps:
        d = -solve(steps.after_all.residual)
        after = equations.evaluate(steps.after_all.z + d)
        first = select(index == 0, (d, after), (steps.first, steps.after_first))
        return Steps(*first, steps.total + d, after)

    zero = jnp.zeros_like(point.z)
    return lax.fori_loop(0, count, take, Steps(zero, point, zero, point))


class Search(NamedTuple):
    """`length` is the t of the point, or 0 if none was `found`."""

    point: Point
    found: Array
    evaluations: Array
    length: Array

    def as_step(
        self, memory: Memory, evaluations: Array | int, damping: Array | None = None
    ) -> Step:
        """The iteration that ends here, after so many other evaluations. It stalls on a failure."""
        step = Step(self.point, memory, evaluations + self.evaluations, stalled=~self.found)
        return step._replace(damping=damping, step_length=self.length)


def backtrack(
    equations: Reformulated,
    point: Point,
    direction: Array,
    full_step: Point,
    shrink: Number,
    bound: Callable[[Array], Array],
    accept_at_once: Array | bool = False,
) -> Search:
    """Find the first t of 1, shrink, shrink², … with ‖F(z + t direction)‖² ≤ bound(t).

    `full_step` is the trial for t = 1. The result has the fields `point`, `found`, `evaluations`
    and `length`, which is t. If the search fails, the point stays where it is. Its method
    `as_step(memory, evaluations, damping=None)` gives the `Step` that ends there.
    """
    eps = epsilon(direction)

    def passes(trial: Point, t: Array) -> Array:
        # Without room for rounding, a nonzero residual hides the last digits of a minimiser.
        return trial.norm**2 <= bound(t) + 4 * eps * point.norm**2

    def shorten(search: Search) -> Search:
        trial = equations.evaluate(point.z + (t := search.length * shrink) * direction)
        return Search(trial, passes(trial, t), search.evaluations + 1, t)

    one = jnp.ones_like(point.norm)
    start = Search(full_step, accept_at_once | passes(full_step, one), jnp.int32(0), one)
    search = repeat(lambda s: ~s.found & (s.length > eps), shorten, start, _MAX_BACKTRACKS)
    return select(search.found, search, search._replace(point=point, length=0 * one))
