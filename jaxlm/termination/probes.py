"""Evaluating a fit's ‖F‖ around a point where J is singular. It takes dozens of evaluations."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import all_of, any_of, norm, norm_inf, positive_or, scattered
from jaxlm.systems.system import Fit
from jaxlm.termination.gauss_newton import Model


def is_lowest_nearby(at: Model, wanted: Array, alone: Array, together: Array) -> Array:
    """Whether ‖F‖ rises both ways along each doubtful direction, as it does on no asymptote.

    Direction j < n is unknown j, if it is marked `alone`, and direction n is the move `together`.
    An unknown on which ‖F‖ does not depend passes too, unless it is on a plateau.
    """
    system, x, n = at.test.system, at.x, at.x.size
    lengths = at.sizes, positive_or(at.norm / at.columns, at.sizes)
    margin, scale = at.tol.ulps * at.rounding, positive_or(at.norm, 1.0)
    together = together / positive_or(norm_inf(together / at.sizes), 1.0)
    places, moves = jnp.arange(n + 1, dtype=jnp.int32), np.array(at.tol.probes, x.dtype)
    doubtful = jnp.append(alone, any_of(together != 0))

    def following(j: Array | int) -> Array:
        return jnp.min(jnp.where(doubtful & (places > j), places, n + 1))

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (j, unused, _), own = state, places[:n] == state[0]
        near, far = (jnp.where(j == n, together, own * length) for length in lengths)

        def change(move: Array) -> Array:
            point = x + move[0] * near + move[1] * far + move[2] * own * x
            return scale * norm(system.fn(point) / scale) - at.norm

        changes = lax.map(change, np.vstack([moves, -moves])).reshape(2, -1)
        of_size, local = changes[:, :2], changes[:, :3]  # In the order of `probes`.
        rises = local > margin
        if (domain := system.domain) is not None:
            blocked = jnp.stack([own & (x >= domain.upper), own & (x <= domain.lower)])
            rises |= jnp.any(blocked, axis=1, keepdims=True)
        risen = any_of(rises[0] & rises[1]) & ~any_of(of_size < -margin)
        level = ~any_of(jnp.abs(changes) > margin)
        return following(j), unused | (own & level), risen | level

    start = following(-1), jnp.zeros_like(alone), wanted
    _, unused, lowest = repeat(lambda state: state[2] & (state[0] <= n), probe, start, n + 1)
    return rarely(lowest & any_of(unused), lambda _: _have_no_effect(at, unused), lowest)


def _have_no_effect(at: Model, unused: Array) -> Array:
    """Whether F stays as it is when these unknowns move at once, and its plateaus are taken out."""
    fit, x, tol = at.test.system, at.x, at.tol
    assert isinstance(fit, Fit) and fit.without_plateaus is not None
    fn, lengths = fit.without_plateaus, np.array(tol.joint_probes, x.dtype)
    # They do not move alike, or a difference of two would stay zero.
    move = jnp.where(unused, at.sizes * (1 + scattered(x.shape, x.dtype) / 2), 0)
    values = lax.map(lambda t: fn(x + t * move), np.r_[0 * lengths[:1], lengths, -lengths])
    margin = tol.ulps * at.rounding + tol.rounding * jnp.abs(values[0])
    level = ~jnp.any(jnp.abs(values - values[0]) > margin)
    return level & (norm_inf(values[0]) < jnp.inf) & ~all_of(unused)
