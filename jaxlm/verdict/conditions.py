"""How far a point is from meeting a system's conditions, row by row."""

import jax.numpy as jnp
from jax import Array

from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import (
    any_of,
    concatenate,
    epsilon,
    largest,
    norm,
    underflow,
)
from jaxlm.systems.cones import length
from jaxlm.systems.system import Box, System
from jaxlm.systems.units import Units

# φ mixes all entries of a cone and its partner, so it cannot show an error below this many
# roundings of them.
_CONE_ROUNDINGS = 16


def violation(system: System, x: Array, value: Array, units: Units | None = None) -> Array:
    """The largest violation of the system's conditions, in the given units or the user's."""
    return jnp.maximum(*map(largest, _errors(system, x, value, units)))


def violations(system: System, x: Array, value: Array) -> Array:
    """The violation in each row."""
    return concatenate(_errors(system, x, value, None))


def _errors(system: System, x: Array, value: Array, units: Units | None) -> tuple[Array, Array]:
    x, value = system.report(x, value)
    box, k = system.box, system.box.size
    if units is not None:
        box = box.scaled(1 / units.unknowns, 1 / units.rows)
        x, value = x / units.unknowns, value / units.rows
    return SmoothedMin().residual(x[:k], value[:k], box, 0.0), value[k:]


def rows_met(system: System, x: Array, value: Array, x_slack: Array, slack: Array) -> Array:
    """Which conditions hold exactly for some x and G within these distances of the given ones."""
    x, value = system.report(x, value)
    box, k = system.box, system.box.size
    x_slack, slack = (jnp.maximum(allowed, underflow(x)) for allowed in (x_slack, slack))
    if box.cones is not None:
        paired = _cones_met(box, x, value, x_slack, slack)
    else:
        paired = _pairs_met(box, x[:k], value[:k], x_slack[:k], slack[:k])
    return concatenate([paired, jnp.abs(value[k:]) <= slack[k:]]) & jnp.isfinite(value)


def _pairs_met(box: Box, x: Array, value: Array, x_slack: Array, slack: Array) -> Array:
    low, high = x - x_slack, x + x_slack
    # The barrier falls as x rises, so its extremes are at the two ends.
    large_enough = (high >= box.upper) | (value + slack >= box.barrier(high))
    small_enough = (low <= box.lower) | (value - slack <= box.barrier(low))
    return (high >= box.lower) & (low <= box.upper) & large_enough & small_enough


def _cones_met(box: Box, x: Array, value: Array, x_slack: Array, slack: Array) -> Array:
    """In units of its slacks, a cone's φ is how far its x and G must move."""
    assert box.cones is not None
    pooled, k = box.cones.pooled, box.size
    floor, tiny = _CONE_ROUNDINGS * epsilon(x), jnp.finfo(x.dtype).tiny ** 0.4
    x_slack, slack = (
        pooled(jnp.maximum(allowed, floor * jnp.abs(side)) + tiny)[:k]
        for allowed, side in ((x_slack, x), (slack, value))
    )
    scaled = box.scaled(1 / x_slack, 1 / slack)
    return jnp.abs(SmoothedMin().residual(x[:k] / x_slack, value[:k] / slack, scaled, 0.0)) <= 1


def meets_contact_measure(box: Box, r: Array, u: Array, terms: Array, allowed: Array) -> Array:
    """Whether ‖r − proj(r − û)‖, the numerator of FCLIB's measure, is within what is allowed."""
    cones = box.cones
    assert cones is not None and cones.friction is not None
    normal, tangent = cones.split(u)
    modified = cones.joined(normal + cones.friction[:, None] * length(tangent), tangent)
    rounding = _CONE_ROUNDINGS * epsilon(r) * (norm(r) + norm(terms))
    return (norm(r - cones.projected(r - modified)) <= allowed + rounding) | any_of(box.weight > 0)
