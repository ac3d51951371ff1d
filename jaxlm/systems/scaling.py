"""Diagonal scalings of a system's unknowns and rows.

Scaled, the unknowns are about 1, and so is the change in each row when they move by that much. A
matrix problem is scaled by its data alone, and a function at a point. Either way the scaled system
does not depend on the units that the problem was stated in.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.products import Scales
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import (
    all_of,
    any_of,
    inset,
    norm,
    norm_inf,
    pad_to,
    positive_or,
    power_of_two,
    sum_of,
)
from jaxlm.systems.cones.base import Cones
from jaxlm.systems.system import Box, Fit, System


class _Settings(NamedTuple):
    near: float = 32.0  # Scales within this factor of 1 gain nothing, so the user's units are kept.
    column_ratio: float = 8.0  # The spread in the columns' lengths that needs no equilibration.
    settled: float = 1.02  # Equilibration ends when no scale changes by more in a round.
    rounds: int = 100  # Along a sparse chain, scales spread only by diffusion.
    largest_factor: float = 2.0**32  # In one round, which thus steps back from an overflow.
    flat: float = 1e6  # A row whose value is this many times its terms shows no unknown's size.


settings = _Settings()


class Scaling(NamedTuple):
    """The size of each unknown, a power of two, and of each row of G."""

    unknowns: Array
    rows: Array

    def pooled(self, cones: Cones | None) -> "Scaling":
        """A cone keeps its shape only if all of its entries are scaled alike."""
        return self if cones is None else Scaling(*map(cones.pooled, self))

    def with_unit_rows(self, operator: Operator, default: Array | float = 1.0) -> "Scaling":
        """The row sizes changed so that each row of the scaled G′ has length 1."""
        lengths = jnp.sqrt(operator.sums(1 / self.rows, self.unknowns, 2, axis=1))
        return self._replace(rows=positive_or(self.rows * lengths, default))


def is_well_scaled(operator: Operator, rows: Array, unknowns: Scales, *constants: Array) -> Array:
    """Whether the scaled G′ has columns of like length, and each scaled vector is 0 or near 1."""
    squares = operator.sums(1 / rows, unknowns, 2, axis=0)
    most = norm_inf(squares)
    # A full column is √rows times as long as one with a single entry.
    ratio = settings.column_ratio * min(rows.size**0.5, settings.near)
    suitable = most * norm_inf(1 / squares) < ratio**2
    for level in (jnp.sqrt(most), *map(norm_inf, constants)):
        suitable &= (level == 0) | ((level <= settings.near) & (level >= 1 / settings.near))
    return suitable


def own_or_balanced(
    operator: Operator,
    pushes: Callable[[Array], Array],
    balance: Callable[[Scaling], Scaling],
    size: int,
    unsuitable: Array | bool = False,
) -> Scaling:
    """Only the rows' scaling if that is enough, and else balance(equilibrated scales).

    `pushes` takes the rows' scales, and says how far from zero the data put the unknowns.
    """
    rows = positive_or(jnp.sqrt(operator.sums(1.0, 1.0, 2, axis=1)), 1.0)
    own = Scaling(jnp.ones(size, rows.dtype), rows)
    suits = is_well_scaled(operator, rows, 1.0, pushes(rows))
    return rarely(~suits | unsuitable, lambda _: balance(equilibrated(operator)), own)


def rounded(sizes: Array) -> Array:
    """Sizes as powers of two, or as ones if all are near 1."""
    sizes = power_of_two(sizes)
    return jnp.where(all_of((sizes <= settings.near) & (sizes >= 1 / settings.near)), 1, sizes)


def row_terms(operator: Operator, sizes: Array) -> Array:
    """Σⱼ |G′ᵢⱼ sizeⱼ|: the most that each row changes when the unknowns move by these sizes."""
    return positive_or(operator.sums(1.0, sizes, 1, axis=1), 0.0)


def column_sums(operator: Operator) -> Array:
    """Σᵢ |G′ᵢⱼ|."""
    return operator.sums(1.0, 1.0, 1, axis=0)


def reach(operator: Operator, rows: Array) -> Array:
    """How far each unknown can move before it changes a row by that row's given size.

    Rows of size zero are ignored. The reach is infinite for an unknown with no effect.
    """
    return 1 / operator.sums(positive_or(1 / rows, 0.0), 1.0, 1, axis=0)


def typical(*vectors: Array) -> list[Array]:
    """For each, a mean of the finite nonzero sizes that a few extreme ones do not take over.

    It is 0 if there are none.
    """
    roots = [jnp.sqrt(positive_or(jnp.abs(vector), 0.0)) for vector in vectors]
    return [(sum_of(root) / jnp.maximum(sum_of(jnp.sign(root)), 1)) ** 2 for root in roots]


def equilibrated(operator: Operator) -> Scaling:
    """Scales, up to one common factor, that give G′ rows and columns of about unit length.

    Rows and columns are rescaled in turn until the nonzero entries of each have a mean square
    of 1. That is Sinkhorn's iteration with the pattern's own counts as its targets. Unlike Ruiz's
    it has one limit, whatever units the matrix came in, and unlike a geometric mean it is not
    thrown by a tiny entry.
    """
    counts = [operator.sums(1.0, 1.0, 0, axis) for axis in (0, 1)]

    def factors(left: Array, right: Array, axis: int) -> Array:
        factor = lax.rsqrt(operator.sums(left, right, 2, axis) / counts[axis])
        factor = jnp.clip(factor, 1 / settings.largest_factor, settings.largest_factor)
        return jnp.where(jnp.isnan(factor), 1, factor)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, right, rounds = state
        left = old * factors(old, right, 1)
        moved = any_of((left > settings.settled * old) | (left * settings.settled < old))
        moved |= rounds == 0
        return left, right * factors(left, right, 0), jnp.where(moved, rounds + 1, settings.rounds)

    start = jnp.ones_like(counts[1]), jnp.ones_like(counts[0]), jnp.int32(0)
    most = settings.rounds
    left, right, _ = repeat(lambda state: state[2] < most, one_round, start, most)
    return Scaling(right * lax.rsqrt(jnp.maximum(counts[0], 1)), 1 / left).with_unit_rows(operator)


def levelled(scales: Scaling, level: Array) -> Scaling:
    """Equilibrated scales, multiplied by the size that the solution has in them."""
    return Scaling(power_of_two(level * scales.unknowns), level * scales.rows)


def scaling_at(system: System, x: Array, value: Array, operator: Operator) -> Scaling:
    """The scaling that a point suggests: an unknown's own size, or more if it has further to go."""
    rows = row_terms(operator, x) + positive_or(jnp.abs(value), 0.0)
    if isinstance(system, Fit):  # Its rows are weighed against each other, so they share a scale.
        unit = positive_or(norm_inf(rows), 1.0)
        moves = positive_or(unit / column_sums(operator), 0.0)
        if system.domain is not None:  # On a pole, a slope shows only how close the pole is.
            moves = jnp.where(moves > settings.near**2 * inset(x), moves, 0)
        return Scaling(power_of_two(positive_or(jnp.abs(x), moves)), jnp.full_like(rows, unit))
    sizes = jnp.maximum(jnp.abs(x), positive_or(reach(operator, rows), 0.0))
    if system.matrix is None and system.box.size:
        sizes *= _shortfall(system.box, value, row_terms(operator, sizes))
    widths = positive_or(pad_to(system.box.upper - system.box.lower, system.size), jnp.inf)
    unknowns = rounded(jnp.minimum(sizes, widths))
    rows = positive_or(rows, 1.0)
    return Scaling(unknowns, rows).with_unit_rows(operator, rows)


def _shortfall(box: Box, value: Array, terms: Array) -> Array:
    """The factor by which the rows' terms must grow to cancel what no bound can absorb, or 1.

    One small row, such as a sum that defines an unknown, can hold down the reach of all unknowns.
    """
    bound = jnp.where(value[: box.size] > 0, box.lower, box.upper)
    ratios = jnp.abs(value) / terms
    counts = ~pad_to(jnp.isfinite(bound), value.size, False) & (ratios < settings.flat)
    return jnp.maximum(norm(jnp.where(counts, ratios, 0)) / value.size**0.5, 1)
