"""Evaluating a fit's cost around a point, to learn what its value and Jacobian there cannot tell.

These cost dozens of evaluations, so they run only where a solve has stalled.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.support.control import repeat
from jaxlm.support.numerics import (
    all_of,
    any_of,
    largest,
    norm,
    positive_or,
)
from jaxlm.systems.system import System

# The moves that look for a lower cost, each made both ways. They are multiples of an unknown's
# size, of the move that its slope suggests, and of the unknown itself.
_MOVES = np.array([[1e-3, 0, 0], [0.1, 0, 0], [0, 0.1, 0], [0, 0, 1], [1e3, 0, 0]])
# The sweep repeats those moves at so many scales, a prime, up to this one. They are 10% apart.
_SWEEP, _SWEEP_RANGE = 101, 1e4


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

    Those are the unknowns that are marked `alone`, and the move of all `together`. `lengths` are
    the sizes of the unknowns, and the moves that their slopes suggest.

    Unknowns on which ‖G‖ does not depend pass too. Those of a peak that misses the data only seem
    so, and therefore all such unknowns are then swept together, around x and around zero.
    """
    n, sizes, scale = x.size, lengths[0], positive_or(cost, 1.0)
    together = together / positive_or(largest(together / sizes), 1.0)
    places = jnp.arange(n + 1 + 2 * _SWEEP, dtype=jnp.int32)
    strides = 1 + 37 * places[:n] % (_SWEEP - 1)  # A lattice: each unknown takes each scale once.

    def following(j: Array | int, idle: Array) -> Array:
        doubtful = jnp.where(places > n, any_of(idle), any_of(together != 0)).at[:n].set(alone)
        return jnp.min(jnp.where(doubtful & (places > j), places, places.size))

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (j, idle, _), own = state, places[:n] == state[0]
        near, far = (jnp.where(j == n, together, own * length) for length in lengths)
        swept, power = idle & (j > n), (j % _SWEEP * strides % _SWEEP).astype(x.dtype) / _SWEEP
        near = jnp.where(swept, sizes * _SWEEP_RANGE**power, near)
        centre = jnp.where(swept & (j > n + _SWEEP), 0, x)

        def change(move: Array) -> Array:
            point = centre + move[0] * near + move[1] * far + move[2] * own * x
            return scale * norm(system.fn(point) / scale) - cost

        changes = lax.map(change, np.vstack([_MOVES, -_MOVES]).astype(x.dtype)).reshape(2, -1)
        rises = changes[:, :3] > margin
        if (domain := system.domain) is not None:
            blocked = jnp.stack([own & (x >= domain.upper), own & (x <= domain.lower)])
            rises |= jnp.any(blocked, axis=1, keepdims=True)
        risen = any_of(rises[0] & rises[1]) & ~any_of(changes[:, :2] < -margin) & (j <= n)
        level = ~any_of(jnp.abs(changes) > margin)
        idle |= own & level
        return following(j, idle), idle, (risen | level) & ~all_of(idle)

    none = jnp.zeros_like(alone)
    start = following(-1, none), none, hopeful
    return repeat(lambda state: state[2] & (state[0] < places.size), probe, start, places.size)[2]
