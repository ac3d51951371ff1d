"""A primal–dual interior-point method, with Mehrotra's predictor and corrector."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import repeat
from jaxlm.support.numerics import epsilon, norm, norm_inf, pad_to, sum_of
from jaxlm.support.pytree import Node, select


class _Settings(NamedTuple):
    to_the_boundary: float = 0.995  # The fraction of the way to the nearest bound that a step goes.
    least_centring: float = 1e-4  # Of σ = μ / gap. Every step centres a little,
    most_centring: float = 0.9  # and advances a little.
    nonmonotone: int = 2  # A step on a nonlinear G may raise the merit by this factor.
    halvings: int = 30  # By then it has shrunk to nothing.
    proximal_power: float = 0.75  # Of ε: a regularisation that rounding does not swallow.


settings = _Settings()


class _Pairs(NamedTuple):
    """Distances to the bounds and their multipliers, scaled, with a row for each side."""

    distance: Array
    multiplier: Array


class _Search(NamedTuple):
    """The last trial of a line search, and the length of the next."""

    merit: Array
    point: Point
    pairs: _Pairs
    length: Array
    evaluations: Array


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
        """The duality gap Σ |distance∘multiplier − w|."""
        excess = pairs.distance * pairs.multiplier - self.weight
        return sum_of(jnp.where(self.present, jnp.abs(excess), 0))


class InteriorPoint(Node):
    """Newton steps on G = Σ ±multiplier and distance∘multiplier = w + μ, as μ → 0.

    This is the dependable way for monotone problems. A nonlinear G is only evaluated strictly
    inside the bounds, provided the start is there.

    Attributes:
        spread: How far from their bounds the pairs begin, relative to the size of G.
        proximal_range: The proximal regularisation is δ / clip(|z|, 1, this).
    """

    spread: Array | float
    proximal_range: Array | float = math.inf

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> _Pairs:
        sides, k = _Sides.of(equations), equations.system.box.size
        distance = sides.sign * (point.z[:k] - sides.bound)
        level = self.spread * jnp.maximum(norm_inf(point.residual), 1)
        if equations.system.matrix is not None:  # Then the distances need not match x at first.
            distance = jnp.maximum(distance, level)
        multiplier = jnp.minimum(level, level**2 / distance)
        return _Pairs(
            jnp.where(sides.present, distance, 1), jnp.where(sides.present, multiplier, 0)
        )

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, pairs: _Pairs, k: Array
    ) -> Step:
        assert equations.scaling is not None
        system, sides, scaling = equations.system, _Sides.of(equations), equations.scaling
        n, eps = system.box.size, epsilon(point.z)
        fixed, count = (
            pad_to(sides.fixed, system.size, False),
            sum_of(sides.present.astype(point.z.dtype)),
        )

        def infeasibility(point: Point, pairs: _Pairs) -> tuple[Array, Array]:
            """The dual residual G − Σ ±multiplier, and the primal one ±(z − bound) − distance."""
            distance = sides.sign * (point.z[:n] - sides.bound)
            net_multiplier = jnp.sum(sides.sign * pairs.multiplier, 0)
            dual = equations.scaled(point.value) - pad_to(net_multiplier, system.size)
            dual = jnp.where(fixed, pad_to(distance[0], system.size), dual)
            return dual, jnp.where(sides.present, distance - pairs.distance, 0)

        def merit(point: Point, pairs: _Pairs) -> Array:
            dual, primal = infeasibility(point, pairs)
            primal /= jnp.maximum(pairs.distance, 1)  # At a far bound it is all rounding error.
            return norm(dual) + norm(primal.ravel()) + sides.gap(pairs) / jnp.maximum(count, 1)

        # Eliminating the pairs adds multiplier / distance to the diagonal of G′. That grows without
        # limit at an active bound, so each row is divided by one plus it.
        distance, multiplier = pairs
        dual, primal = infeasibility(point, pairs)
        diagonal = pad_to(jnp.sum(multiplier / distance, 0), system.size)
        regularised = system.size if system.aligned else n
        # The regularisation falls with |z|, or it would hold back a large unknown.
        sizes = jnp.clip(jnp.abs(point.z[:regularised]), 1, self.proximal_range)
        proximal = eps**settings.proximal_power / sizes
        diagonal += pad_to(proximal, system.size)
        weights = jnp.where(fixed, 1, 1 / (1 + diagonal))
        shift = jnp.where(fixed, 1, weights * diagonal)
        jacobian = Jacobian(
            operator, shift, jnp.where(fixed, 0, equations.scaled(weights)), scaling.unknowns
        )
        solve = jacobian.factor_square(low_precision=False)

        def direction(products: Array) -> tuple[Array, _Pairs]:
            """The step towards distance∘multiplier = products."""
            rhs = (products - multiplier * primal) / distance - multiplier
            rhs = jnp.where(sides.present, rhs, 0)
            dz = solve(weights * (pad_to(jnp.sum(sides.sign * rhs, 0), system.size) - dual))
            moved = jnp.where(sides.present, sides.sign * dz[:n], 0)
            return dz, _Pairs(moved + primal, rhs - multiplier / distance * moved)

        # Mehrotra's σ = (the gap after the affine step / the gap)³.
        _, predictor = direction(sides.weight)
        length = 1 / jnp.maximum(norm_inf(_ratio_test(pairs, predictor)), 1)
        ahead = _along(pairs, predictor, length)
        gap, predicted = sides.gap(pairs), sides.gap(ahead)
        sigma = jnp.clip((predicted / gap) ** 3, settings.least_centring, settings.most_centring)
        centring = jnp.where(gap > 0, sigma * gap, 0) / jnp.maximum(count, 1)
        second_order = predictor.distance * predictor.multiplier
        dz, corrector = direction(sides.weight + centring - second_order)

        def at(t: Array) -> tuple[Array, Point, _Pairs]:
            trial, new_pairs = equations.evaluate(point.z + t * dz), _along(pairs, corrector, t)
            return merit(trial, new_pairs), trial, new_pairs

        fall, size = norm_inf(_ratio_test(pairs, corrector)), norm_inf(dz)
        longest = settings.to_the_boundary / jnp.maximum(fall, settings.to_the_boundary)
        closed = gap < eps**2 * count
        if system.matrix is not None:  # The residual of an affine G falls with any step.
            finite = size < jnp.inf
            dz = jnp.where(finite, dz, 0)
            reached, new, new_pairs = at(jnp.where(finite, longest, 0))
            return Step(new, new_pairs, 1, stalled=closed | ~finite, merit=reached)

        def shorten(old: _Search) -> _Search:
            return _Search(*at(old.length), old.length / 2, old.evaluations + 1)

        ceiling = settings.nonmonotone * merit(point, pairs)
        start = _Search(jnp.full_like(gap, jnp.inf), point, pairs, longest, jnp.int32(0))
        end = repeat(lambda search: ~(search.merit < ceiling), shorten, start, settings.halvings)
        found = end.merit < ceiling
        new, new_pairs = select(found, (end.point, end.pairs), (point, pairs))
        return Step(new, new_pairs, end.evaluations, stalled=closed | ~found, merit=end.merit)


def _along(pairs: _Pairs, direction: _Pairs, t: Array) -> _Pairs:
    return _Pairs(*(old + t * change for old, change in zip(pairs, direction, strict=True)))


def _ratio_test(pairs: _Pairs, direction: _Pairs) -> Array:
    """−change / value for each pair that falls. The longest step is 1 over the largest."""
    moves = zip(pairs, direction, strict=True)
    return jnp.maximum(*(jnp.where(change < 0, -change / old, 0) for old, change in moves))
