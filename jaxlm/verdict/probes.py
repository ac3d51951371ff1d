"""Evaluating G around a point, to learn what its value and Jacobian there cannot tell.

These cost dozens of evaluations, so they run only where a solve has stalled.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linalg.operators import Operator
from jaxlm.support.control import repeat
from jaxlm.support.numerics import (
    all_of,
    any_of,
    epsilon,
    largest,
    norm,
    positive_or,
    scattered,
)
from jaxlm.systems.system import System
from jaxlm.systems.units import reach, row_terms
from jaxlm.verdict.base import MANY_ROUNDINGS, default_tolerance

# A random direction can happen to leave a row unchanged. With this many, one will not.
_DIRECTIONS = 12
# How much longer than the remaining Newton step a move is that shows G's true slope, and the share
# by which G may stray from that slope over it.
LONG_MOVE, STRAY = 1e3, 0.05
# The moves that look for a lower cost, each made both ways. They are multiples of an unknown's
# size, of the move that its slope suggests, and of the unknown itself.
_MOVES = np.array([[1e-3, 0, 0], [0.1, 0, 0], [0, 0.1, 0], [0, 0, 1], [1e3, 0, 0]])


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
    short = positive_or(reach(operator, misfit), 0.0)
    effect = row_terms(operator, short)
    stretch = largest(positive_or(misfit / effect, 0.0))
    last_digits = MANY_ROUNDINGS**2 * epsilon(x) * jnp.abs(x)
    lengths = jnp.stack([last_digits, stretch * short, LONG_MOVE * stretch * short])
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
    follows_slope = jnp.all(misses[2] <= STRAY * LONG_MOVE * stretch * effect[None], 0)
    return suspect & (changes_sign | (rough & follows_slope & (effect > 0)))


def reaches_zero(system: System, start: Array, x: Array, flat: Array) -> Array:
    """Whether rows that are zero all around x truly become so on the way from the start.

    max(1 − x, 0) does, and exp(−x) only underflows. The two differ at the edge of the flat region:
    just outside it, the first is tiny beside its slope and the second is not.
    """

    def along(t: Array) -> Array:
        return jnp.where(flat, system.fn(start + t * (x - start)), 0)

    def halve(ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(jnp.array([False, True]) == all_of(along(middle) == 0), middle, ends)

    def is_wide(ends: Array) -> Array:
        return ends[1] - ends[0] > epsilon(x) * (ends[1] + epsilon(x))

    halvings = 2 * jnp.finfo(x.dtype).nmant  # From a width of 1 to one of ε².
    edge = repeat(is_wide, halve, jnp.array([0, any_of(flat)], x.dtype), halvings)[0]
    # The slope counts over the edge's own distance from zero. Over a huge x's, any would be steep.
    length = jnp.minimum(edge + positive_or(largest(start) / largest(x - start), 0.0), 1)
    value, slope = jax.jvp(along, (edge,), (length,))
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
    doubtful, count = jnp.append(alone, any_of(together != 0)), 2 * len(_MOVES)
    table, scale = jnp.asarray(np.vstack([_MOVES, -_MOVES]), x.dtype), positive_or(cost, 1.0)

    def following(j: Array | int) -> Array:
        places = jnp.arange(doubtful.size, dtype=jnp.int32)
        return jnp.min(jnp.where(doubtful & (places > j), places, doubtful.size))

    def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Move k along direction j. The last move decides."""
        (j, k, changes, _), own = state, jnp.arange(x.size) == state[0]
        near, far = (jnp.where(j < x.size, own * length, together) for length in lengths)
        point = x + table[k, 0] * near + table[k, 1] * far + table[k, 2] * own * x
        change = scale * norm(system.fn(point) / scale) - cost
        both_ways = (changes := jnp.where(jnp.arange(count) == k, change, changes)).reshape(2, -1)
        rises = both_ways[:, :3] > margin
        if (domain := system.domain) is not None:
            blocked = jnp.stack([x >= domain.upper, x <= domain.lower])
            rises |= jnp.any(blocked & own, axis=1, keepdims=True)
        risen, fallen = any_of(rises[0] & rises[1]), any_of(both_ways[:, :2] < -margin)
        changed = any_of(jnp.abs(changes) > margin)
        last = k == count - 1
        passes = ~last | (risen & ~fallen) | ~changed
        return jnp.where(last, following(j), j), jnp.where(last, 0, k + 1), changes, passes

    start: tuple[Array, ...] = following(-1), jnp.int32(0), jnp.zeros(count, x.dtype), hopeful
    moves = count * doubtful.size
    return repeat(lambda state: state[3] & (state[0] < doubtful.size), probe, start, moves)[3]
