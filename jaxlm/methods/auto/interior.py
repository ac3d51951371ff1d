"""Following the central path from inside the bounds, with Mehrotra's predictor and corrector."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import repeat
from jaxlm.support.numerics import epsilon, largest, norm, pad_to, sum_of
from jaxlm.support.pytree import Node, select

# The share of the way to the nearest bound that a step may go.
_TO_THE_BOUNDARY = 0.995
# The range of the next μ over the present gap. Every step centres a little, and advances a little.
_LEAST_CENTRING, _MOST_CENTRING = 1e-4, 0.9
# A step on a nonlinear G may raise the merit by this factor, and is halved at most so many times.
_LEEWAY, _MOST_HALVINGS = 2, 30


class _Pairs(NamedTuple):
    """Distances to the bounds and their multipliers, scaled, with a row for each side."""

    distance: Array
    multiplier: Array


class _Sides(NamedTuple):
    """The scaled box, with a row for the lower bounds and one for the upper if there are any."""

    sign: Array
    bound: Array
    present: Array
    weight: Array
    fixed: Array

    @classmethod
    def of(cls, equations: Reformulated) -> "_Sides":
        box = equations.box
        bound = jnp.stack(box.bounds or [box.lower])
        fixed = box.lower == box.upper
        present = jnp.isfinite(bound) & ~fixed
        sign = jnp.array([[1], [-1]], bound.dtype)[: len(bound)]
        bound = jnp.where(jnp.isfinite(bound), bound, 0)
        return cls(sign, bound, present, jnp.where(present, box.weight, 0), fixed)

    def gap(self, pairs: _Pairs) -> Array:
        """The duality gap."""
        excess = pairs.distance * pairs.multiplier - self.weight
        return sum_of(jnp.where(self.present, jnp.abs(excess), 0))


class Interior(Node):
    """Newton steps on G = Σ ±multiplier and distance∘multiplier = w + μ, as μ → 0.

    This is the dependable way for monotone problems. A nonlinear G is only evaluated strictly
    inside the bounds, provided the start is there.

    Attributes:
        spread: How far from their bounds the pairs begin, relative to the size of G.
        relief: The most by which the proximal term is lessened for a large unknown.
    """

    spread: Array | float
    relief: Array | float = math.inf

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> _Pairs:
        sides, k = _Sides.of(equations), equations.system.box.size
        distance = sides.sign * (point.z[:k] - sides.bound)
        level = self.spread * jnp.maximum(largest(point.residual), 1)
        if equations.system.matrix is not None:  # Then the distances need not match x at first.
            distance = jnp.maximum(distance, level)
        multiplier = jnp.minimum(level, level**2 / distance)
        return _Pairs(
            jnp.where(sides.present, distance, 1), jnp.where(sides.present, multiplier, 0)
        )

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, pairs: _Pairs, k: Array
    ) -> Step:
        assert equations.units is not None
        system, sides, units = equations.system, _Sides.of(equations), equations.units
        n, eps = system.box.size, epsilon(point.z)
        fixed, count = (
            pad_to(sides.fixed, system.size, False),
            sum_of(sides.present.astype(point.z.dtype)),
        )

        def infeasibility(point: Point, pairs: _Pairs) -> tuple[Array, Array]:
            gaps = sides.sign * (point.z[:n] - sides.bound)
            pushes = jnp.sum(sides.sign * pairs.multiplier, 0)
            rows = equations.scaled(point.value) - pad_to(pushes, system.size)
            rows = jnp.where(fixed, pad_to(gaps[0], system.size), rows)
            return rows, jnp.where(sides.present, gaps - pairs.distance, 0)

        def merit(point: Point, pairs: _Pairs) -> Array:
            rows, gaps = infeasibility(point, pairs)
            gaps /= jnp.maximum(pairs.distance, 1)  # A far bound's gap is all rounding error.
            return norm(rows) + norm(gaps.ravel()) + sides.gap(pairs) / jnp.maximum(count, 1)

        # Eliminating the pairs adds multiplier / distance to the diagonal of G′. That grows without
        # limit at an active bound, so each row is divided by one plus it.
        distance, multiplier = pairs
        rows, gaps = infeasibility(point, pairs)
        stiffness = pad_to(jnp.sum(multiplier / distance, 0), system.size)
        regularised = system.size if system.aligned else n
        # A proximal term keeps the matrix regular, and must not hold back a large unknown.
        proximal = eps**0.75 / jnp.clip(jnp.abs(point.z[:regularised]), 1, self.relief)
        stiffness += pad_to(proximal, system.size)
        weights = jnp.where(fixed, 1, 1 / (1 + stiffness))
        shift = jnp.where(fixed, 1, weights * stiffness)
        jacobian = Jacobian(
            operator, shift, jnp.where(fixed, 0, equations.scaled(weights)), units.unknowns
        )
        solve = jacobian.factor_square(quick=False)

        def direction(products: Array) -> tuple[Array, _Pairs]:
            """The step towards distance∘multiplier = products."""
            pull = jnp.where(
                sides.present, (products - multiplier * gaps) / distance - multiplier, 0
            )
            dz = solve(weights * (pad_to(jnp.sum(sides.sign * pull, 0), system.size) - rows))
            moved = jnp.where(sides.present, sides.sign * dz[:n], 0)
            return dz, _Pairs(moved + gaps, pull - multiplier / distance * moved)

        # The less of the gap a step straight to μ = 0 would leave, the smaller the μ to aim for.
        _, predictor = direction(sides.weight)
        ahead = _along(pairs, predictor, 1 / jnp.maximum(largest(_falls(pairs, predictor)), 1))
        gap, predicted = sides.gap(pairs), sides.gap(ahead)
        share = jnp.clip((predicted / gap) ** 3, _LEAST_CENTRING, _MOST_CENTRING)
        centring = jnp.where(gap > 0, share * gap, 0) / jnp.maximum(count, 1)
        curvature = predictor.distance * predictor.multiplier
        dz, corrector = direction(sides.weight + centring - curvature)

        def at(t: Array) -> tuple[Array, Point, _Pairs]:
            trial, new_pairs = equations.evaluate(point.z + t * dz), _along(pairs, corrector, t)
            return merit(trial, new_pairs), trial, new_pairs

        fall, size = largest(_falls(pairs, corrector)), largest(dz)
        longest = _TO_THE_BOUNDARY / jnp.maximum(fall, _TO_THE_BOUNDARY)
        closed = gap < eps**2 * count
        if system.matrix is not None:  # The residual of an affine G falls with any step.
            finite = size < jnp.inf
            dz = jnp.where(finite, dz, 0)
            reached, new, new_pairs = at(jnp.where(finite, longest, 0))
            return Step(new, new_pairs, 1, stalled=closed | ~finite, progress=reached)

        def shorten(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            return at(state[1]), state[1] / 2, state[2] + 1

        ceiling = _LEEWAY * merit(point, pairs)
        search = (jnp.full_like(gap, jnp.inf), point, pairs), longest, jnp.int32(0)
        (reached, new, new_pairs), _, evaluations = repeat(
            lambda state: ~(state[0][0] < ceiling), shorten, search, _MOST_HALVINGS
        )
        new, new_pairs = select(found := reached < ceiling, (new, new_pairs), (point, pairs))
        return Step(new, new_pairs, evaluations, stalled=closed | ~found, progress=reached)


def _along(pairs: _Pairs, direction: _Pairs, t: Array) -> _Pairs:
    return _Pairs(*(old + t * change for old, change in zip(pairs, direction, strict=True)))


def _falls(pairs: _Pairs, direction: _Pairs) -> Array:
    """The share of its way to zero that the whole step takes each pair."""
    moves = zip(pairs, direction, strict=True)
    return jnp.maximum(*(jnp.where(change < 0, -change / old, 0) for old, change in moves))
