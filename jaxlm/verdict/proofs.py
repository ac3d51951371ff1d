"""Checking that a direction proves a problem infeasible or unbounded.

On a problem with no solution the iterates run off along such a direction. It is accepted only if

1. each of its equations holds to within a few thousand roundings of that equation's own terms, and
2. its strict inequality holds by far more than those errors could make up at any plausible x.

The first test does not depend on units. The second is what keeps a feasible problem with no
interior, whose multipliers may grow as well, from passing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix
from jaxlm.linalg.products import scaled_sums, times
from jaxlm.support.numerics import (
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


def infeasibility(
    region: Polyhedron, y: Array, y_units: Array, x_sizes: Array, rebalance: bool = False
) -> Proof:
    """The proof in y, if any: Aᵀy + s = 0, and Σ y·bound + Σ s·bound < 0."""

    def check(y: Array) -> tuple[Array, Array, Array]:
        y = _rebalanced(region, y) if rebalance else y
        pull, terms = times(region.A, y, axis=0), scaled_sums(region.A, y, 1.0, 1, axis=0)
        s = jnp.where(_is_zero(pull, terms), 0, bounded(-pull, region.x_lower, region.x_upper))
        bounds = _support(y, region.lower, region.upper), _support(s, *region[3:])
        return s, y, _proves(bounds, [(pull + s, terms, x_sizes)])

    s, y, passes = jax.vmap(check)(_cuts(bounded(y, region.lower, region.upper), y_units))
    return Proof(jnp.zeros_like(x_sizes), _first(passes, s), _first(passes, y))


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
        errors = times(P, d), bounded(times(region.A, d), region.lower, region.upper)
        terms = (scaled_sums(matrix, 1.0, d, 1, axis=1) for matrix in (P, region.A))
        return _proves([slopes(d)], list(zip(errors, terms, (x_units, y_units), strict=True)))

    rays = _cuts(x - bounded(x, region.x_lower, region.x_upper), x_units)
    return _first(jax.vmap(check)(rays), rays)


def _rebalanced(region: Polyhedron, y: Array) -> Array:
    """A row of A with one entry is a bound on a free x. Its multiplier must cancel its column."""
    A, free = region.A, jnp.isinf(region.x_lower) & jnp.isinf(region.x_upper)
    entries = times(A, free.astype(y.dtype))
    inverse = jnp.where((scaled_sums(A, 1.0, 1.0, 0, axis=1) == 1) & (entries != 0), 1 / entries, 0)

    def in_own_column(marked: Array) -> Array:
        return times(A, times(A, jnp.where(marked, inverse, 0), axis=0)) * inverse

    # Two bounds on one unknown may be the very contradiction, and are left as they are.
    y = jnp.where((inverse != 0) & (in_own_column(y != 0) < 1.5), 0, y)
    needed = bounded(-times(A, times(A, y, axis=0)) * inverse * inverse, region.lower, region.upper)
    return y + jnp.where(needed != 0, needed / in_own_column(needed != 0), 0)


def bounded(direction: Array, lower: Array, upper: Array) -> Array:
    """The entries that point towards a finite bound."""
    return jnp.where(jnp.isfinite(jnp.where(direction > 0, upper, lower)), direction, 0)


def _support(direction: Array, lower: Array, upper: Array) -> Array:
    return direction * jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, 0))


def _cuts(vector: Array, units: Array) -> Array:
    """Copies of the vector without its small entries, scaled so that the largest is about 1."""
    most, size = largest(vector / units), largest(vector)
    cuts = jnp.array([epsilon(vector) ** power for power in _CUT_POWERS], vector.dtype)
    return jnp.where(jnp.abs(vector) > most * cuts[:, None] * units, vector / power_of_two(size), 0)


def _is_zero(errors: Array, terms: Array) -> Array:
    return jnp.abs(errors) <= epsilon(errors) ** _EXACT_POWER * terms


def _proves(products: Sequence[Array], equations: list[tuple[Array, Array, Array]]) -> Array:
    """Whether the products sum to less than zero, given each equation's error, terms and size."""
    eps, lead = epsilon(products[0]), epsilon(products[0]) ** _LEAD_POWER
    doubts = [
        jnp.where(_is_zero(errors, terms), (jnp.abs(errors) + eps * terms) * sizes, jnp.inf)
        for errors, terms, sizes in equations
    ]
    parts = [part + lead * eps * jnp.abs(part) for part in products] + [lead * a for a in doubts]
    return sum_of(concatenate(parts)) < 0


def _first(passes: Array, rows: Array) -> Array:
    chosen = jnp.zeros_like(rows[0])
    for k in reversed(range(len(rows))):
        chosen = jnp.where(passes[k], rows[k], chosen)
    return chosen
