"""How far a point is from meeting a system's conditions, row by row."""

import jax.numpy as jnp
from jax import Array

from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import largest
from jaxlm.systems.system import System
from jaxlm.systems.units import Units


def violation(system: System, x: Array, value: Array, units: Units | None = None) -> Array:
    """The largest violation of the system's conditions, in the given units or the user's."""
    return jnp.maximum(*map(largest, _errors(system, x, value, units)))


def violations(system: System, x: Array, value: Array) -> Array:
    """The violation in each row."""
    return jnp.concatenate(_errors(system, x, value, None))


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
    low, high = x[:k] - x_slack[:k], x[:k] + x_slack[:k]
    # The barrier falls as x rises, so its extremes are at the two ends.
    large_enough = (high >= box.upper) | (value[:k] + slack[:k] >= box.barrier(high))
    small_enough = (low <= box.lower) | (value[:k] - slack[:k] <= box.barrier(low))
    paired = (high >= box.lower) & (low <= box.upper) & large_enough & small_enough
    return jnp.concatenate([paired, jnp.abs(value[k:]) <= slack[k:]]) & jnp.isfinite(value)
