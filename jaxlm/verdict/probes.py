"""Evaluating G around a point, to learn what its value and Jacobian there cannot tell.

These cost dozens of evaluations, so they run only where a solve has stalled.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.operators import Operator
from jaxlm.support.control import repeat
from jaxlm.support.numerics import (
    all_of,
    any_of,
    epsilon,
    largest,
    positive_or,
    safe_norm,
    scattered,
)
from jaxlm.systems.system import System
from jaxlm.systems.units import reach, row_terms
from jaxlm.verdict.base import MANY_ROUNDINGS, default_tolerance

# A random direction can happen to leave a row unchanged. With this many, one will not.
_DIRECTIONS = 12
# How much longer than the remaining Newton step a move is that shows G's true slope.
_LONG_MOVE = 1e3
# Halvings that narrow a segment down to the spacing of float64.
_BISECTIONS = 60


def is_rounding_error(
    system: System, x: Array, value: Array, operator: Operator, suspect: Array
) -> Array:
    """Which of the suspect rows are zero but for rounding errors inside the function.

    The Jacobian does not show terms that cancel, as in exp(x + 1) − e near x = 0, so their
    rounding is measured. A row is within it if it changes sign when x changes in its last digits.
    It also is if it follows its slope over a long move but not over the short one that should
    remove it: curvature would spoil the long move first.
    """
    misfit = jnp.where(suspect, jnp.abs(value), 0)
    short = positive_or(reach(operator, misfit, system.size), 0.0)
    effect = row_terms(operator, short, system.rows)
    stretch = largest(positive_or(misfit / effect, 0.0))
    last_digits = MANY_ROUNDINGS**2 * epsilon(x) * jnp.abs(x)
    lengths = jnp.stack([last_digits, stretch * short, _LONG_MOVE * stretch * short])
    directions = scattered((_DIRECTIONS, x.size), x.dtype)

    def probe(move: Array) -> tuple[Array, Array]:
        moved = system.box.clip(x + move)
        there = system.fn(moved)
        return there, jnp.abs(there - value - operator.mv(moved - x))

    moves = (lengths[:, None] * directions[None]).reshape(-1, x.size)
    values, misses = (a.reshape(3, _DIRECTIONS, -1) for a in lax.map(probe, moves))
    changes_sign = jnp.any(
        (jnp.sign(values[0]) != jnp.sign(value)[None]) & jnp.isfinite(values[0]), 0
    )
    rough = jnp.any(MANY_ROUNDINGS * misses[1] >= misfit[None], 0) & (value != 0)
    follows_slope = jnp.all(misses[2] <= 0.05 * _LONG_MOVE * stretch * effect[None], 0)
    return suspect & (changes_sign | (rough & follows_slope & (effect > 0)))


def reaches_zero(system: System, start: Array, x: Array, flat: Array) -> Array:
    """Whether rows that are zero all around x truly become so on the way from the start.

    max(1 − x, 0) does, and exp(−x) only underflows. The two differ at the edge of the flat region:
    just outside it, the first is tiny beside its slope and the second is not.
    """

    def along(t: Array) -> Array:
        return jnp.where(flat, system.fn(start + t * (x - start)), 0)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        inside = all_of(along(middle) == 0)
        return jnp.where(inside, ends[0], middle), jnp.where(inside, middle, ends[1])

    one = jnp.ones((), x.dtype)
    edge, _ = lax.fori_loop(0, jnp.where(any_of(flat), _BISECTIONS, 0), halve, (0 * one, one))
    value, slope = jax.jvp(along, (edge,), (one,))
    return all_of((jnp.abs(value) <= default_tolerance(x) * jnp.abs(slope)) | (value == 0))


def is_lowest_nearby(
    system: System,
    x: Array,
    cost: Array,
    margin: Array,
    hopeful: Array,
    alone: Array,
    together: Array,
    lengths: tuple[Array, Array],
) -> Array:
    """Whether ‖G‖ rises by the margin both ways along each doubtful direction, as on no asymptote.

    Those are the unknowns that are marked `alone`, and the move of all `together`. An unknown on
    which G does not depend, however far it is moved, passes too. `lengths` are the sizes of the
    unknowns, and the moves that their slopes suggest.
    """
    together = together / positive_or(largest(together / lengths[0]), 1.0)

    def check(state: tuple[Array, Array]) -> tuple[Array, Array]:
        j = jnp.argmax(state[1])
        own = jnp.arange(x.size) == j
        near, far = (jnp.where(j < x.size, own * length, together) for length in lengths)
        moves = jnp.stack([1e-3 * near, 0.1 * near, 0.1 * far, own * x, 1e3 * near])
        points = x + jnp.concatenate([moves, -moves])
        changes = lax.map(lambda point: safe_norm(system.fn(point)), points).reshape(2, -1) - cost
        rises = changes[:, :3] > margin
        if (domain := system.domain) is not None:
            blocked = jnp.stack([x >= domain.upper, x <= domain.lower])
            rises |= jnp.any(blocked & own, axis=1, keepdims=True)
        lowest = any_of(rises.all(axis=0)) & ~any_of(changes[:, :2] < -margin)
        idle = ~any_of(jnp.abs(changes) > margin)
        return lowest | idle, state[1].at[j].set(False)

    doubtful = jnp.append(alone, any_of(together != 0))
    return repeat(lambda state: state[0] & any_of(state[1]), check, (hopeful, doubtful))[0]
