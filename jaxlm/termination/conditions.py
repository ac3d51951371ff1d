"""A system's conditions, row by row: their violation, and their backward error."""

import jax.numpy as jnp
from jax import Array

from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.numerics import any_of, concatenate, norm, norm_inf, positive_or, underflow
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import Box, System
from jaxlm.termination.tolerances import tolerances


def violation(system: System, x: Array, value: Array, scaling: Scaling | None = None) -> Array:
    """The largest violation of the system's conditions, scaled if a scaling is given."""
    return jnp.maximum(*map(norm_inf, _errors(system, x, value, scaling)))


def violations(system: System, x: Array, value: Array) -> Array:
    """The violation in each row."""
    return concatenate(_errors(system, x, value, None))


def _errors(system: System, x: Array, value: Array, scaling: Scaling | None) -> tuple[Array, Array]:
    x, value = system.report(x, value)
    box, k = system.box, system.box.size
    if scaling is not None:
        box = box.scaled(1 / scaling.unknowns, 1 / scaling.rows)
        x, value = x / scaling.unknowns, value / scaling.rows
    return SmoothedMin().residual(x[:k], value[:k], box, 0.0), value[k:]


def partner(box: Box, x: Array, value: Array, x_tol: Array | None = None) -> Array:
    """The s nearest to `value` that is exactly complementary to some point within x_tol of x."""
    x_tol = 2 * tolerances(x).eps * jnp.abs(x) if x_tol is None else x_tol
    low, high = x - x_tol, x + x_tol
    # The barrier falls as x rises, so its extremes are at the two ends.
    least = jnp.where(high >= box.upper, -jnp.inf, box.barrier(high))
    return jnp.clip(value, least, jnp.where(low <= box.lower, jnp.inf, box.barrier(low)))


def with_exact_pairs(
    system: System, x: Array, value: Array, scaling: Scaling
) -> tuple[Array, Array]:
    """x within its bounds, with the smaller side of each pair moved so that the pair is exact.

    Also returns where that side is x. The other side can move only if it is an unknown too.
    """
    box, k = system.box, system.box.size
    if k == 0:
        return system.confined(x), jnp.zeros(0, bool)
    a, s, ratio = x[:k], value[:k], scaling.unknowns[:k] / scaling.rows[:k]
    if (cones := box.cones) is not None:
        weighted, shifted = cones.pooled(box.weight) > 0, a - ratio * cones.dual(s)
        # The rounding in s must not move an x that has been set to zero.
        a = cones.projected(jnp.where(weighted | (cones.pooled(jnp.abs(a)) == 0), a, shifted))
        s = cones.projected(jnp.where(weighted, s, -shifted / ratio))
        return system.with_slacks(concatenate([a, x[k:]]), s), weighted & (a < ratio * s)

    below, above = a - box.lower, box.upper - a
    near, low = jnp.minimum(below, above), below < above
    push = jnp.where(low, s, -s) + positive_or(box.weight / jnp.maximum(below, above), 0.0)
    # The larger side of an exact pair is at least √w, once scaled.
    active, root = near < ratio * push, jnp.sqrt(box.weight) * jnp.sqrt(ratio)
    gap = jnp.where(active, jnp.fmin(positive_or(box.weight / push, jnp.inf), root), root)
    gap = jnp.minimum(gap, (box.upper - box.lower) / 2)
    a = jnp.where(active | (near < gap), jnp.where(low, box.lower + gap, box.upper - gap), a)
    x = system.with_slacks(concatenate([a, x[k:]]), partner(box, a, s))
    return x, active | (box.lower == box.upper)


def rows_met(system: System, x: Array, value: Array, x_tol: Array, tol: Array) -> Array:
    """Which conditions hold exactly for some x and G within these distances of the given ones."""
    x, value = system.report(x, value)
    box, k = system.box, system.box.size
    x_tol, tol = (jnp.maximum(allowed, underflow(x)) for allowed in (x_tol, tol))
    if box.cones is not None:
        paired = _cones_met(box, x, value, x_tol, tol)
    else:
        inside = (x[:k] + x_tol[:k] >= box.lower) & (x[:k] - x_tol[:k] <= box.upper)
        paired = inside & (
            jnp.abs(value[:k] - partner(box, x[:k], value[:k], x_tol[:k])) <= tol[:k]
        )
    return concatenate([paired, jnp.abs(value[k:]) <= tol[k:]]) & jnp.isfinite(value)


def _cones_met(box: Box, x: Array, value: Array, x_tol: Array, tol: Array) -> Array:
    """In units of its tolerances, a cone's φ is how far its x and G must move."""
    assert box.cones is not None
    k = box.size
    x_tol, tol = (box.cones.pooled(allowed)[:k] for allowed in (x_tol, tol))
    scaled = box.scaled(1 / x_tol, 1 / tol)
    return jnp.abs(SmoothedMin().residual(x[:k] / x_tol, value[:k] / tol, scaled, 0.0)) <= 1


def meets_contact_measure(box: Box, r: Array, u: Array, q: Array, terms: Array) -> Array:
    """Whether FCLIB's measure ‖r − proj(r − û)‖ / ‖q‖ is within the tolerance, but for rounding."""
    assert box.cones is not None
    tol = tolerances(r)
    allowed = tol.backward / 2 * norm(q) + tol.rounding * (norm(r) + norm(terms))
    error = norm(r - box.cones.projected(r - box.cones.dual(u)))
    return (error <= allowed) | any_of(box.weight > 0)
