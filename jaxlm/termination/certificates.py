"""Farkas certificates: directions that prove a problem infeasible or unbounded.

On a problem with no solution the iterates diverge along such a direction. It is accepted only if

1. each of its equations holds to within 4 ulps of that equation's own terms, and
2. its strict inequality holds by far more than those errors could make up at any plausible x.

The first test does not depend on scaling. The second is what keeps a feasible problem with no
interior, whose multipliers may grow as well, from passing. An iterate is seldom so exact, so a
candidate that passes a looser test is refined first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix
from jaxlm.linalg.products import scaled_sums, times
from jaxlm.support.control import repeat
from jaxlm.support.numerics import (
    any_of,
    concatenate,
    epsilon,
    inner,
    norm_inf,
    positive_or,
    power_of_two,
    split,
    sum_of,
)
from jaxlm.systems.polyhedron import Polyhedron


class _Settings(NamedTuple):
    ulps: int = 4  # The backward error. With more, nearly parallel rows would seem contradictory.
    candidate_power: float = 0.7  # Of ε: the error that is worth refining, 1e-11 in float64.
    lead_power: float = -0.2  # Of ε: the factor by which the inequality must beat those errors.
    refinements: int = 200  # They have to gain five digits, and this only ends those that cannot.
    # Entries below ε to one of these powers, beside the largest, are left over from the bounded
    # part of the iterate. Each cut is tried, the deepest first, as refinement removes no entry.
    cut_powers: tuple[float, ...] = (0.3, 0.5, 0.65, 0.8, 1.0)


settings = _Settings()


class Farkas(NamedTuple):
    """The directions x of unboundedness and (s, y) of infeasibility. Each is zero unless proved."""

    x: Array
    s: Array
    y: Array

    @classmethod
    def none(cls, region: Polyhedron) -> "Farkas":
        return cls(*map(jnp.zeros_like, (region.x_lower, region.x_lower, region.lower)))

    @property
    def infeasible(self) -> Array:
        return any_of(self.y != 0)

    @property
    def unbounded(self) -> Array:
        return any_of(self.x != 0)


def infeasibility(
    region: Polyhedron, y: Array, y_scale: Array, x_sizes: Array, rebalance: bool = False
) -> Farkas:
    """The certificate in y, if any: Aᵀy + s = 0, and Σ y·bound + Σ s·bound < 0."""

    def check(y: Array, tol: float) -> tuple[Array, Array]:
        pull, terms = times(region.A, y, axis=0), scaled_sums(region.A, y, 1.0, 1, axis=0)
        s = bounded(-_beyond(pull, tol * terms), region.x_lower, region.x_upper)
        of_x = _support(s, region.x_lower, region.x_upper)
        bounds = _support(y, region.lower, region.upper), of_x
        return _certifies(bounds, [(pull + s, terms, x_sizes)], tol), s

    cuts = _cuts(bounded(y, region.lower, region.upper), y_scale)
    cuts = jax.vmap(partial(_rebalanced, region))(cuts) if rebalance else cuts
    y = _first(jax.vmap(lambda y: check(y, epsilon(y) ** settings.candidate_power)[0])(cuts), cuts)
    y = _refined(y, [region.A], axis=0)
    passes, s = check(y, settings.ulps * epsilon(y))
    return Farkas(jnp.zeros_like(x_sizes), jnp.where(passes, s, 0), jnp.where(passes, y, 0))


def descent_ray(
    region: Polyhedron,
    P: AnyMatrix,
    slopes: Callable[[Array], Array],
    x: Array,
    x_scale: Array,
    y_scale: Array,
) -> Array:
    """The direction d in x, if any, with Pd = 0 and Σ slopes(d) < 0, which meets no bound."""

    def check(d: Array, tol: float) -> Array:
        errors = times(P, d), bounded(times(region.A, d), region.lower, region.upper)
        terms = (scaled_sums(matrix, 1.0, d, 1, axis=1) for matrix in (P, region.A))
        equations = list(zip(errors, terms, (x_scale, y_scale), strict=True))
        return _certifies([slopes(d)], equations, tol)

    rays = _cuts(x - bounded(x, region.x_lower, region.x_upper), x_scale)
    ray = _first(jax.vmap(partial(check, tol=epsilon(x) ** settings.candidate_power))(rays), rays)
    ray = _refined(ray, [P, region.A], axis=1)
    return jnp.where(check(ray, settings.ulps * epsilon(x)), ray, 0)


def _refined(v: Array, matrices: list[AnyMatrix], axis: int) -> Array:
    """v − |v|u, where u removes the products Ev that are nearly zero, by CGLS on E diag(|v|).

    E stacks the matrices, or along axis 0 their transposes. No entry changes its sign.
    """
    sizes, eps = jnp.abs(v), epsilon(v)
    products = concatenate(times(matrix, v, axis) for matrix in matrices)
    left, right = (1.0, v) if axis else (v, 1.0)
    terms = concatenate(scaled_sums(matrix, left, right, 1, axis) for matrix in matrices)
    nearly_zero = jnp.abs(products) <= eps**settings.candidate_power * terms
    weights = positive_or(1 / terms, 0.0) * nearly_zero

    def slope_at(rest: Array) -> Array:
        parts = split(weights * rest, tuple(matrix.shape[1 - axis] for matrix in matrices))
        return sizes * sum(times(a, b, 1 - axis) for a, b in zip(matrices, parts, strict=True))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, rest, direction, old = state
        image = weights * concatenate(times(a, sizes * direction, axis) for a in matrices)
        length = positive_or(old / inner(image, image), 0.0)
        slope = slope_at(rest := rest - length * image)
        new = inner(slope, slope)
        return u + length * direction, rest, slope + new / old * direction, new

    def going(state: tuple[Array, ...]) -> Array:  # u and the rest are counted in ulps.
        return (norm_inf(state[1]) > settings.ulps / 2) & (state[3] > eps**0.5)

    slope = slope_at(rest := weights * products / eps)
    start: tuple[Array, ...] = jnp.zeros_like(v), rest, slope, inner(slope, slope)
    u = eps * repeat(going, step, start, settings.refinements)[0]
    return v - sizes * jnp.clip(u, -0.5, 0.5)


def _rebalanced(region: Polyhedron, y: Array) -> Array:
    """A row of A with one entry is a bound on a free x. Its multiplier must cancel its column."""
    A, free = region.A, jnp.isinf(region.x_lower) & jnp.isinf(region.x_upper)
    entries = times(A, free.astype(y.dtype))
    inverse = jnp.where((scaled_sums(A, 1.0, 1.0, 0, axis=1) == 1) & (entries != 0), 1 / entries, 0)

    def in_own_column(marked: Array) -> Array:
        return times(A, times(A, jnp.where(marked, inverse, 0), axis=0)) * inverse

    # Two bounds on one unknown may be the very contradiction, and are left as they are.
    y = jnp.where((inverse != 0) & (in_own_column(y != 0) < 1.5), 0, y)
    # A multiplier that only cancels a candidate's error would keep refinement from removing that.
    errors = epsilon(y) ** settings.candidate_power * scaled_sums(A, y, 1.0, 1, axis=0)
    pull = _beyond(times(A, y, axis=0), errors)
    needed = bounded(-times(A, pull) * inverse * inverse, region.lower, region.upper)
    return y + jnp.where(needed != 0, needed / in_own_column(needed != 0), 0)


def bounded(direction: Array, lower: Array, upper: Array) -> Array:
    """The entries that point towards a finite bound."""
    return jnp.where(jnp.isfinite(jnp.where(direction > 0, upper, lower)), direction, 0)


def _support(direction: Array, lower: Array, upper: Array) -> Array:
    return direction * jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, 0))


def _cuts(vector: Array, scale: Array) -> Array:
    """Copies of the vector without its small entries, scaled so that the largest is about 1."""
    most, size = norm_inf(vector / scale), norm_inf(vector)
    cuts = jnp.array([epsilon(vector) ** power for power in settings.cut_powers], vector.dtype)
    kept = jnp.abs(vector) > most * cuts[:, None] * scale
    return jnp.where(kept, vector / power_of_two(size), 0)


def _beyond(values: Array, errors: Array) -> Array:
    return jnp.where(jnp.abs(values) <= errors, 0, values)


def _certifies(
    products: Sequence[Array], equations: list[tuple[Array, Array, Array]], tol: float
) -> Array:
    """Whether the products sum to less than zero, given each equation's error, terms and size."""
    eps, lead = epsilon(products[0]), epsilon(products[0]) ** settings.lead_power
    doubts = [
        jnp.where(jnp.abs(errors) <= tol * terms, (jnp.abs(errors) + eps * terms) * sizes, jnp.inf)
        for errors, terms, sizes in equations
    ]
    parts = [part + lead * eps * jnp.abs(part) for part in products] + [lead * a for a in doubts]
    return sum_of(concatenate(parts)) < 0


def _first(passes: Array, rows: Array) -> Array:
    chosen = jnp.zeros_like(rows[0])
    for k in reversed(range(len(rows))):
        chosen = jnp.where(passes[k], rows[k], chosen)
    return chosen
