"""The parts that methods are made of: a damping rule, steps on one factorisation, a line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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
    point: Point
    found: Array
    evaluations: Array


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

    `full_step` is the trial for t = 1. If the search fails, the point stays where it is.
    """
    eps = epsilon(direction)

    def passes(trial: Point, t: Array) -> Array:
        # Without room for rounding, a nonzero residual hides the last digits of a minimiser.
        return trial.norm**2 <= bound(t) + 4 * eps * point.norm**2

    def searching(state: tuple[Search, Array]) -> Array:
        search, t = state
        return ~search.found & (t > eps)

    def shorten(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, t = state[0], state[1] * shrink
        trial = equations.evaluate(point.z + t * direction)
        return Search(trial, passes(trial, t), search.evaluations + 1), t

    one = jnp.ones_like(point.norm)
    start = Search(full_step, accept_at_once | passes(full_step, one), jnp.int32(0))
    search, _ = repeat(searching, shorten, (start, one), _MAX_BACKTRACKS)
    return search._replace(point=select(search.found, search.point, point))
