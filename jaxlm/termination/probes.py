"""Evaluating a fit's ‖F‖ around a point where J is singular. It takes dozens of evaluations."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.support.control import repeat
from jaxlm.support.numerics import all_of, any_of, norm, norm_inf, positive_or
from jaxlm.termination.gauss_newton import Model


def is_lowest_nearby(at: Model, wanted: Array, alone: Array, together: Array) -> Array:
    """Whether ‖F‖ rises both ways along each doubtful direction, as it does on no asymptote.

    Direction j < n is unknown j, if it is marked `alone`, and direction n is the move `together`.
    An unknown on which ‖F‖ does not depend passes too. Those of a peak that misses the data only
    seem so, and therefore the later j sweep all such unknowns at once, around x and around zero.
    """
    system, x, n, sweep = at.test.system, at.x, at.x.size, at.tol.sweep
    lengths = at.sizes, positive_or(at.norm / at.columns, at.sizes)
    margin, scale = at.tol.ulps * at.rounding, positive_or(at.norm, 1.0)
    together = together / positive_or(norm_inf(together / at.sizes), 1.0)
    places = jnp.arange(n + 1 + 2 * sweep, dtype=jnp.int32)
    strides = 1 + at.tol.lattice * places[:n] % (sweep - 1)  # Each takes each scale once.
    moves = np.array(at.tol.probes, x.dtype)

    def following(j: Array | int, unused: Array) -> Array:
        doubtful = jnp.where(places > n, any_of(unused), any_of(together != 0)).at[:n].set(alone)
        return jnp.min(jnp.where(doubtful & (places > j), places, places.size))

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (j, unused, _), own = state, places[:n] == state[0]
        near, far = (jnp.where(j == n, together, own * length) for length in lengths)
        swept, power = unused & (j > n), (j % sweep * strides % sweep).astype(x.dtype) / sweep
        near = jnp.where(swept, at.sizes * at.tol.sweep_range**power, near)
        centre = jnp.where(swept & (j > n + sweep), 0, x)

        def change(move: Array) -> Array:
            point = centre + move[0] * near + move[1] * far + move[2] * own * x
            return scale * norm(system.fn(point) / scale) - at.norm

        changes = lax.map(change, np.vstack([moves, -moves])).reshape(2, -1)
        of_size, local = changes[:, :2], changes[:, :3]  # In the order of `probes`.
        rises = local > margin
        if (domain := system.domain) is not None:
            blocked = jnp.stack([own & (x >= domain.upper), own & (x <= domain.lower)])
            rises |= jnp.any(blocked, axis=1, keepdims=True)
        risen = any_of(rises[0] & rises[1]) & ~any_of(of_size < -margin) & (j <= n)
        level = ~any_of(jnp.abs(changes) > margin)
        unused |= own & level
        return following(j, unused), unused, (risen | level) & ~all_of(unused)

    none = jnp.zeros_like(alone)
    start = following(-1, none), none, wanted
    return repeat(lambda state: state[2] & (state[0] < places.size), probe, start, places.size)[2]
