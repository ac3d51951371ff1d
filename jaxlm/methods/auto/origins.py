"""Where an attempt begins."""

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.reformulated import Reformulated
from jaxlm.iteration.tally import Name, Tally
from jaxlm.methods.auto.plan import Attempt, Origin
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import concatenate, largest, positive_or, scattered
from jaxlm.support.pytree import select
from jaxlm.systems.system import Box, Fit

# How far inside its bounds a fresh start lies, in units: well inside for the central path.
_MARGIN, _PATH_MARGIN = 0.01, 1.0


def active_set_start(instance: Instance, tally: Tally) -> tuple[Array, Tally]:
    """The active set's answer, which counts as one step, or else the instance's own start."""
    system, start, dual = instance.system, instance.start, instance.dual
    assert dual is not None
    equations = Reformulated(system, SmoothedMin(), instance.units)
    found = dual().solved()
    usable = (largest(found) < jnp.inf) & (instance.max_steps > 0)
    if not instance.guessed:  # A start that may be a solution already is left for the verdict.
        usable &= instance.judge.error(start, system.fn(start), instance.units) > instance.tolerance
    before, after = (equations.evaluate(equations.variable(x)).norm for x in (start, found))
    stepped = tally.begun_at(before).after_step(after)
    stepped.show(instance, Name(("ActiveSet",)), usable, norm=after)
    return select(usable, (found, stepped), (start, tally))


def later_origin(
    instance: Instance, attempt: Attempt, best: Array, last: Array, seed: Array
) -> Array:
    """The point at which a fallback begins."""
    system, units = instance.system, instance.units.unknowns
    x = select(
        attempt.origin == Origin.RANDOM, _random(instance, attempt.spread, seed), instance.start
    )
    margin = jnp.where(attempt.origin == Origin.DEEP_INSIDE, _PATH_MARGIN, _MARGIN)
    x = system.box.clip(x, margin * units[: system.box.size])
    if system.domain is not None:
        x = system.domain.clip(x, _MARGIN * units)
    for origin, point in (Origin.ZERO, 0), (Origin.BEST, best), (Origin.LAST, last):
        x = jnp.where(attempt.origin == origin, point, x)
    return x


def _random(instance: Instance, spread: Array, seed: Array) -> Array:
    system, start, units = instance.system, instance.start, instance.units.unknowns
    noise = scattered(start.shape, start.dtype, seed)
    if isinstance(system, Fit):  # Its start is the only hint of each parameter's magnitude.
        return jnp.where(start == 0, units * noise, start * jnp.exp(spread**0.5 * noise))
    x, box = spread * units * noise, system.domain or system.box
    return concatenate([_into_box(box, x), x[box.size :]])


def _into_box(box: Box, x: Array) -> Array:
    """The paired entries of a random vector, folded to lie within their bounds."""
    x, lower, upper = x[: box.size], box.lower, box.upper
    if box.cones is not None:
        return box.cones.projected(jnp.where(box.cones.heads, jnp.abs(x), x))
    centre = jnp.clip(0, lower, upper)
    inward = jnp.where(centre == lower, jnp.abs(x), jnp.where(centre == upper, -jnp.abs(x), x))
    return jnp.where(
        jnp.isfinite(upper - lower),
        lower + x % positive_or(upper - lower, 1.0) * (upper > lower),
        centre + inward,
    )
