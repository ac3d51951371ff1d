"""The equations C(z) = 0 that a derivative linearises, in units that suit the solution."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.control import rarely
from jaxlm.support.numerics import any_of, concatenate, epsilon, largest, pad_to, positive_or, split
from jaxlm.systems.system import Fit, Roots, SlackRoots, System
from jaxlm.systems.units import Units, levelled, own_or_balanced, reach, rounded, row_terms, typical
from jaxlm.verdict.tolerances import tolerances

# If the two sides of a pair are within this factor, the solve has not told which one is zero.
_UNDECIDED = 4.0
# Beside the largest unknown, one below ε to this power needs a unit of its own.
_TRACE_POWER = 0.65


class AveragedMin(SmoothedMin):
    """min(a, b), with the mean of its two slopes for the pairs that are at its kink."""

    kinks: Array

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        return jnp.where(self.kinks, (a + b) / 2, super()._phi(jnp.where(self.kinks, 1, a), b, w))


def conditions(system: System, units: Units, kinks: Array) -> Reformulated:
    """The system's own conditions, or the stationarity of ½‖G‖² if it is not square."""
    if system.is_square:
        return Reformulated(system, AveragedMin(kinks), units)

    def gradient(x: Array) -> Array:
        value, pull_back = jax.vjp(lambda x: system.fn(x) / units.rows, x)
        return units.unknowns * pull_back(value)[0]

    # The gradient is complementary to the domain's bounds. No pair is known to be at its kink.
    box = system.domain or system.box
    square = Roots(gradient, box, system.size, system.size)
    kinks = jnp.zeros(box.size, bool)
    return Reformulated(
        square, AveragedMin(kinks), units._replace(rows=jnp.ones_like(units.unknowns))
    )


def units_at_solution(system: System, x: Array, value: Array, operator: Operator) -> Units:
    """Units that make a function's Jacobian well scaled there, whatever the start was."""
    if isinstance(system, Fit):
        size = largest(row_terms(operator, x) + jnp.abs(value))
        rows = jnp.full_like(value, positive_or(size, 1.0))
        moves = reach(operator, rows) * system.rows**0.5
        return Units(rounded(positive_or(moves, jnp.abs(x))), rows)

    def sizes(rows: Array) -> Array:
        return jnp.maximum(*(pad_to(jnp.abs(a), max(x.size, rows.size)) for a in (x, value / rows)))

    def balance(scales: Units) -> Units:
        (level,) = typical(concatenate([x / scales.unknowns, value / scales.rows]))
        units = levelled(scales, positive_or(level, 1.0))
        return units._replace(unknowns=rounded(units.unknowns)).with_unit_rows(operator)

    # A trace amount, such as H in H·OH = 1e-14, leaves rows and columns of like length singular.
    graded = any_of((x != 0) & (jnp.abs(x) < epsilon(x) ** _TRACE_POWER * largest(x)))
    return own_or_balanced(operator, sizes, balance, x.size, unsuitable=graded)


def with_own_levels(
    system: System, x: Array, value: Array, operator: Operator, units: Units
) -> Units:
    """Units in which x, s and y each have the size 1. The data show only a common level."""
    if not isinstance(system, SlackRoots):
        return units
    k, moves = system.box.size, reach(operator, row_terms(operator, x) + jnp.abs(value))
    sizes = jnp.maximum(jnp.abs(x), positive_or(moves, 0.0)) / units.unknowns
    parts = split(sizes, (k, k, x.size - 2 * k))
    levels = rounded(concatenate(map(jnp.full_like, parts, typical(*parts))))
    return Units(units.unknowns * levels, units.rows).with_unit_rows(operator, units.rows)


def find_kinks(system: System, x: Array, value: Array, operator: Operator, units: Units) -> Array:
    """The pairs whose unknown is on its bound while its row is zero too, to the tolerance."""
    box, k, tol = system.box, system.box.size, tolerances(x).backward
    if k == 0 or box.cones is not None:  # A cone's φ takes the mean slope at an exact kink.
        return jnp.zeros(0, bool)
    gaps = jnp.minimum(jnp.abs(x[:k] - box.lower), jnp.abs(box.upper - x[:k]))

    def negligible(unknowns: Array, rows: Array) -> Array:
        x_limit, limit = tol * unknowns[:k], tol * rows[:k]
        return (gaps <= x_limit) & (jnp.abs(value[:k]) <= limit) & (box.weight <= x_limit * limit)

    def confirmed(kinks: Array) -> Array:
        """Small in the system's units is not enough: a value may be all that one row is about."""
        rows = row_terms(operator, x) + jnp.abs(value)
        # A row that is one unknown and nothing else says nothing about that unknown's size.
        entries = operator.sums(1.0, 1.0, 0, axis=1)
        bare = (entries == 1) & (value == operator.mv(x))
        moves = jnp.minimum(reach(operator, jnp.where(bare, 0, rows)), units.unknowns)
        sizes = jnp.maximum(jnp.abs(x), moves)
        return kinks & negligible(sizes, row_terms(operator, sizes))

    kinks = negligible(*units)
    kinks = rarely(any_of(kinks), confirmed, kinks)
    a, b = gaps / units.unknowns[:k] * units.rows[:k], jnp.abs(value[:k])
    return kinks | ((jnp.maximum(a, b) <= _UNDECIDED * jnp.minimum(a, b)) & (box.weight == 0))
