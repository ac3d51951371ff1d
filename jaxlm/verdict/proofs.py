"""Checking that a direction proves a problem infeasible or unbounded.

On a problem with no solution the iterates run off along such a direction. It is accepted only if

1. each of its equations holds to within a few thousand roundings of that equation's own terms, and
2. its strict inequality holds by far more than those errors could make up at any plausible x.

The first test does not depend on units. The second is what keeps a feasible problem with no
interior, whose multipliers may grow as well, from passing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix
from jaxlm.linalg.products import scaled_sums
from jaxlm.support.numerics import (
    all_of,
    any_of,
    concatenate,
    epsilon,
    largest,
    power_of_two,
    sum_of,
)
from jaxlm.systems.polyhedron import Polyhedron

# ε to these powers: the error allowed in an equation, 1e-11 in float64, and the inequality's lead.
_EXACT_POWER, _LEAD_POWER = 0.7, -0.2
# Entries below ε to one of these powers, beside the largest, are what is left of the finite part of
# the iterate. Each cut is tried.
_CUT_POWERS = (1.0, 0.8, 0.65, 0.5, 0.3)


class Proof(NamedTuple):
    """The directions x of unboundedness and (s, y) of infeasibility. Each is zero unless proved."""

    x: Array
    s: Array
    y: Array

    @classmethod
    def none(cls, region: Polyhedron) -> "Proof":
        return cls(*map(jnp.zeros_like, (region.x_lower, region.x_lower, region.lower)))

    @property
    def infeasible(self) -> Array:
        return any_of(self.y != 0)

    @property
    def unbounded(self) -> Array:
        return any_of(self.x != 0)


def infeasibility(region: Polyhedron, y: Array, y_units: Array, x_sizes: Array) -> Proof:
    """The proof in y, if any: Aᵀy + s = 0, and Σ y·bound + Σ s·bound < 0."""
    eps, ones = epsilon(y), jnp.ones_like(x_sizes)

    def check(y: Array) -> tuple[Array, Array, Array]:
        y = _rebalanced(region, y)
        pull, terms = region.A.T @ y, scaled_sums(region.A, y, ones, 1, axis=0)
        met = jnp.abs(pull) <= eps**_EXACT_POWER * terms
        s = jnp.where(met, 0, bounded(-pull, region.x_lower, region.x_upper))
        products = concatenate(
            [_support(y, region.lower, region.upper), _support(s, region.x_lower, region.x_upper)]
        )
        return s, y, all_of(met | (s != 0)) & _leads(products, pull + s, terms, x_sizes)

    s, y, passes = jax.vmap(check)(_cuts(bounded(y, region.lower, region.upper), y_units))
    return Proof(jnp.zeros_like(ones), _first(passes, s), _first(passes, y))


def descent_ray(
    region: Polyhedron,
    P: AnyMatrix,
    slopes: Callable[[Array], Array],
    x: Array,
    x_units: Array,
    y_units: Array,
) -> Array:
    """The direction d in x, if any, with Pd = 0 and Σ slopes(d) < 0, which meets no bound."""

    def check(d: Array) -> Array:
        errors = concatenate([P @ d, bounded(region.A @ d, region.lower, region.upper)])
        terms = concatenate(
            [scaled_sums(M, jnp.ones(M.shape[0], d.dtype), d, 1, axis=1) for M in (P, region.A)]
        )
        exact = all_of(jnp.abs(errors) <= epsilon(d) ** _EXACT_POWER * terms)
        return exact & _leads(slopes(d), errors, terms, concatenate([x_units, y_units]))

    rays = _cuts(x - bounded(x, region.x_lower, region.x_upper), x_units)
    return _first(jax.vmap(check)(rays), rays)


def _rebalanced(region: Polyhedron, y: Array) -> Array:
    """A row of A with one entry is a bound on a free x. Its multiplier must cancel its column."""
    A, ones = region.A, jnp.ones_like(region.x_lower)
    free = jnp.where(jnp.isinf(region.x_lower) & jnp.isinf(region.x_upper), ones, 0)
    single = (scaled_sums(A, jnp.ones_like(y), ones, 0, axis=1) == 1) & (A @ free != 0)
    inverse = jnp.where(single, 1 / (A @ ones), 0)

    def in_own_column(marked: Array) -> Array:
        return A @ (A.T @ jnp.where(marked, inverse, 0)) * inverse

    # Two bounds on one unknown may be the very contradiction, and are left as they are.
    y = jnp.where(single & (in_own_column(y != 0) < 1.5), 0, y)
    needed = bounded(-(A @ (A.T @ y)) * inverse * inverse, region.lower, region.upper)
    return y + jnp.where(needed != 0, needed / in_own_column(needed != 0), 0)


def bounded(direction: Array, lower: Array, upper: Array) -> Array:
    """The entries that point towards a finite bound."""
    return jnp.where(jnp.isfinite(jnp.where(direction > 0, upper, lower)), direction, 0)


def _support(direction: Array, lower: Array, upper: Array) -> Array:
    return direction * jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, 0))


def _cuts(vector: Array, units: Array) -> Array:
    """Copies of the vector without its small entries, scaled so that the largest is about 1."""
    sizes = jnp.abs(vector / units)
    cuts = jnp.array([epsilon(vector) ** power for power in _CUT_POWERS], vector.dtype)
    return jnp.where(
        sizes > largest(sizes) * cuts[:, None], vector / power_of_two(largest(vector)), 0
    )


def _leads(products: Array, errors: Array, terms: Array, sizes: Array) -> Array:
    eps = epsilon(products)
    doubt = jnp.dot(jnp.abs(errors) + eps * terms, sizes) + eps * sum_of(jnp.abs(products))
    return sum_of(products) < -(eps**_LEAD_POWER) * doubt


def _first(passes: Array, rows: Array) -> Array:
    chosen = jnp.zeros_like(rows[0])
    for k in reversed(range(len(rows))):
        chosen = jnp.where(passes[k], rows[k], chosen)
    return chosen
