"""Where an attempt begins."""

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.statistics import Label, Statistics
from jaxlm.methods.auto.plan import Attempt, Origin
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import concatenate, norm_inf, positive_or, scattered
from jaxlm.support.pytree import select
from jaxlm.systems.system import Box, Fit


def active_set_start(instance: Instance, stats: Statistics) -> tuple[Array, Statistics]:
    """The active set's answer, which counts as one step, or else the instance's own start."""
    system, start, dual = instance.system, instance.start, instance.dual
    assert dual is not None
    equations = Reformulated(system, SmoothedMin(), instance.scaling)
    found = dual().solved()
    usable = (norm_inf(found) < jnp.inf) & (instance.max_steps > 0)
    if not instance.default_start:  # The user's may be a solution already.
        error = instance.test.error(start, system.fn(start), instance.scaling)
        usable &= error > instance.tolerance
    before, after = (equations.evaluate(equations.variable(x)).norm for x in (start, found))
    stepped = stats.with_first(instance.entry(start, before)).after_step(
        instance.entry(found, after)
    )
    stepped.show(instance, Label(("ActiveSet",)), usable, norm=after)
    return select(usable, (found, stepped), (start, stats))


def later_origin(
    instance: Instance, attempt: Attempt, plan: list[Attempt], best: Array, last: Array, seed: Array
) -> Array:
    """The point at which a fallback begins. Only the origins in its plan are compiled."""
    among = [each.origin for each in plan]
    system, x, inset = instance.system, instance.start, attempt.inset * instance.scaling.unknowns
    if Origin.RANDOM in among:
        x = jnp.where(attempt.origin == Origin.RANDOM, _random(instance, attempt.spread, seed), x)
    x = system.box.clip(x, inset[: system.box.size])
    if system.domain is not None:
        x = system.domain.clip(x, inset)
    for origin, point in (Origin.ZERO, 0), (Origin.BEST, best), (Origin.LAST, last):
        x = jnp.where(attempt.origin == origin, point, x) if origin in among else x
    return x


def _random(instance: Instance, spread: Array | float, seed: Array) -> Array:
    system, start, scaling = instance.system, instance.start, instance.scaling.unknowns
    noise = scattered(start.shape, start.dtype, seed)
    if isinstance(system, Fit):  # Its start is the only hint of each parameter's magnitude.
        return jnp.where(start == 0, scaling * noise, start * jnp.exp(spread**0.5 * noise))
    x, box = spread * scaling * noise, system.domain or system.box
    return concatenate([_into_box(box, x), x[box.size :]])


def _into_box(box: Box, x: Array) -> Array:
    """The paired entries of a random vector, folded to lie within their bounds."""
    x, lower, upper = x[: box.size], box.lower, box.upper
    if box.cones is not None:
        return box.cones.projected(jnp.where(box.cones.identity, jnp.abs(x), x))
    centre = jnp.clip(0, lower, upper)
    inward = jnp.where(centre == lower, jnp.abs(x), jnp.where(centre == upper, -jnp.abs(x), x))
    return jnp.where(
        jnp.isfinite(upper - lower),
        lower + x % positive_or(upper - lower, 1.0) * (upper > lower),
        centre + inward,
    )
