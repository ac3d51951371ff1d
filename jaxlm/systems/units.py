"""The units in which a system is well scaled.

In them the unknowns are about 1, and so is the change in each row when they move by that much.
They come from the data alone for a problem given by matrices, and from a point for a function.
Either way they follow the units that the problem was stated in, so the scaled system does not.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.support.control import repeat
from jaxlm.support.numerics import (
    all_of,
    any_of,
    inset,
    largest,
    pad_to,
    positive_or,
    power_of_two,
    sum_of,
)
from jaxlm.systems.cones import Cones
from jaxlm.systems.system import System

# Units within this factor of the user's own are no better than those, so the user's are kept.
_NEAR = 32.0
# Equilibration ends when no scale changes by more than this factor in a round. Along a sparse
# chain scales spread only by diffusion, hence the limit on the rounds.
_SETTLED, _MOST_ROUNDS = 1.02, 100
# The most that a round changes a scale by. It also steps back from an overflow or underflow.
_LARGEST_FACTOR = 2.0**32


class Units(NamedTuple):
    """The size of each unknown, a power of two, and of each row of G."""

    unknowns: Array
    rows: Array

    @classmethod
    def ones(cls, size: int, rows: int, dtype: Any) -> "Units":
        return cls(jnp.ones(size, dtype), jnp.ones(rows, dtype))

    def pooled(self, cones: Cones | None) -> "Units":
        """A cone keeps its shape only if all of its entries are scaled alike."""
        return self if cones is None else Units(*map(cones.pooled, self))

    def with_unit_rows(self, operator: Operator, default: Array | float = 1.0) -> "Units":
        """The row sizes changed so that each row of the scaled G′ has length 1."""
        lengths = jnp.sqrt(operator.sums(1 / self.rows, self.unknowns, 2, axis=1))
        return self._replace(rows=positive_or(self.rows * lengths, default))


def is_well_scaled(operator: Operator, units: Units, *constants: Array) -> Array:
    """Whether the scaled G′ has columns of like length, and each scaled vector is 0 or near 1."""
    columns = jnp.sqrt(operator.sums(1 / units.rows, units.unknowns, 2, axis=0))
    # A full column is √rows times as long as one with a single entry.
    spread = min(8 * units.rows.size**0.5, 8 * _NEAR)
    longest = largest(columns)
    suitable = all_of(columns * spread > longest)
    for level in (longest, *map(largest, constants)):
        suitable &= (level == 0) | ((level <= _NEAR) & (level >= 1 / _NEAR))
    return suitable


def rounded(sizes: Array) -> Array:
    """Sizes as powers of two, or as ones if all are near 1."""
    sizes = power_of_two(sizes)
    return jnp.where(all_of((sizes <= _NEAR) & (sizes >= 1 / _NEAR)), 1, sizes)


def row_terms(operator: Operator, sizes: Array, row_count: int) -> Array:
    """Σⱼ |G′ᵢⱼ sizeⱼ|: the most that each row changes when the unknowns move by these sizes."""
    return positive_or(operator.sums(jnp.ones(row_count, sizes.dtype), sizes, 1, axis=1), 0.0)


def column_sums(operator: Operator, system: System) -> Array:
    """Σᵢ |G′ᵢⱼ|."""
    rows, columns = jnp.ones(system.rows, system.dtype), jnp.ones(system.size, system.dtype)
    return operator.sums(rows, columns, 1, axis=0)


def reach(operator: Operator, rows: Array, size: int) -> Array:
    """How far each unknown can move before it changes a row by that row's given size.

    Rows of size zero are ignored. The reach is infinite for an unknown with no effect.
    """
    weights = positive_or(1 / rows, 0.0)
    return 1 / operator.sums(weights, jnp.ones(size, rows.dtype), 1, axis=0)


def typical(sizes: Array, default: Array | float) -> Array:
    """A mean of the finite nonzero sizes that a few huge or tiny ones do not take over."""
    roots = jnp.sqrt(positive_or(jnp.abs(sizes), 0.0))
    return positive_or((sum_of(roots) / sum_of(jnp.sign(roots))) ** 2, default)


def equilibrated(operator: Operator, size: int, rows: int, dtype: Any) -> Units:
    """Scales, up to one common factor, that give G′ rows and columns of about unit length.

    Rows and columns are rescaled in turn until the nonzero entries of each have a mean square
    of 1. That is Sinkhorn's iteration with the pattern's own counts as its targets. Unlike Ruiz's
    it has one limit, whatever units the matrix came in, and unlike a geometric mean it is not
    thrown by a tiny entry.
    """
    start = Units.ones(size, rows, dtype)
    counts = [operator.sums(1 / start.rows, start.unknowns, 0, axis) for axis in (0, 1)]

    def factors(units: Units, axis: int) -> Array:
        factor = jnp.sqrt(operator.sums(1 / units.rows, units.unknowns, 2, axis) / counts[axis])
        factor = jnp.clip(factor, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        return jnp.where(jnp.isnan(factor), 1, factor)

    def one_round(state: tuple[Units, Array, Array]) -> tuple[Units, Array, Array]:
        units, _, rounds = state
        units = units._replace(rows=units.rows * (of_rows := factors(units, 1)))
        units = units._replace(unknowns=units.unknowns / (of_columns := factors(units, 0)))
        moved = (any_of((f > _SETTLED) | (f * _SETTLED < 1)) for f in (of_rows, of_columns))
        return units, jnp.logical_or(*moved) & (rounds < _MOST_ROUNDS), rounds + 1

    state = start, jnp.array(True), jnp.int32(1)
    units = repeat(lambda state: state[1], one_round, state)[0]
    unknowns = units.unknowns / jnp.sqrt(jnp.maximum(counts[0], 1))
    return Units(unknowns, units.rows).with_unit_rows(operator)


def levelled(scales: Units, level: Array) -> Units:
    """Equilibrated scales, multiplied by the size that the solution has in them."""
    return Units(power_of_two(level * scales.unknowns), level * scales.rows)


def units_at(system: System, x: Array, value: Array, operator: Operator) -> Units:
    """The units that a point suggests: an unknown's own size, or more if it has further to go."""
    rows = row_terms(operator, x, system.rows) + positive_or(jnp.abs(value), 0.0)
    if system.least_squares:  # A fit's rows are weighed against each other, so they share a unit.
        unit = positive_or(largest(rows), 1.0)
        moves = positive_or(unit / column_sums(operator, system), 0.0)
        if system.domain is not None:  # On a pole, a slope shows only how close the pole is.
            moves = jnp.where(moves > _NEAR**2 * inset(x), moves, 0)
        return Units(power_of_two(positive_or(jnp.abs(x), moves)), jnp.full_like(rows, unit))
    moves = positive_or(reach(operator, rows, system.size), 0.0)
    widths = positive_or(pad_to(system.box.upper - system.box.lower, system.size), jnp.inf)
    unknowns = rounded(jnp.minimum(jnp.maximum(jnp.abs(x), moves), widths))
    return Units(unknowns, positive_or(rows, 1.0)).with_unit_rows(operator, positive_or(rows, 1.0))
