"""The equations C(z) = 0 that a derivative linearises, scaled to suit the solution."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.derivatives.settings import settings
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.control import rarely
from jaxlm.support.numerics import (
    any_of,
    concatenate,
    epsilon,
    norm_inf,
    pad_to,
    positive_or,
    split,
)
from jaxlm.systems.scaling import (
    Scaling,
    levelled,
    own_or_balanced,
    reach,
    rounded,
    row_terms,
    typical,
)
from jaxlm.systems.system import Fit, Roots, SlackRoots, System
from jaxlm.termination.tolerances import tolerances


class AveragedMin(SmoothedMin):
    """min(a, b), with the mean of its two slopes for the pairs that are at its kink."""

    degenerate: Array

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        usual = super()._phi(jnp.where(self.degenerate, 1, a), b, w)
        return jnp.where(self.degenerate, (a + b) / 2, usual)


def conditions(system: System, scaling: Scaling, degenerate: Array) -> Reformulated:
    """The system's own conditions, or the stationarity of ½‖G‖² if it is not square."""
    if system.is_square:
        return Reformulated(system, AveragedMin(degenerate), scaling)

    def gradient(x: Array) -> Array:
        value, pull_back = jax.vjp(lambda x: system.fn(x) / scaling.rows, x)
        return scaling.unknowns * pull_back(value)[0]

    # The gradient is complementary to the domain's bounds. No pair is known to be at its kink.
    box = system.domain or system.box
    square = Roots(gradient, box, system.size, system.size)
    degenerate = jnp.zeros(box.size, bool)
    return Reformulated(
        square, AveragedMin(degenerate), scaling._replace(rows=jnp.ones_like(scaling.unknowns))
    )


def scaling_at_solution(system: System, x: Array, value: Array, operator: Operator) -> Scaling:
    """The scaling that equilibrates a function's Jacobian there, whatever the start was."""
    if isinstance(system, Fit):
        size = norm_inf(row_terms(operator, x) + jnp.abs(value))
        rows = jnp.full_like(value, positive_or(size, 1.0))
        moves = reach(operator, rows) * system.rows**0.5
        return Scaling(rounded(positive_or(moves, jnp.abs(x))), rows)

    def sizes(rows: Array) -> Array:
        return jnp.maximum(*(pad_to(jnp.abs(a), max(x.size, rows.size)) for a in (x, value / rows)))

    def balance(scales: Scaling) -> Scaling:
        (level,) = typical(concatenate([x / scales.unknowns, value / scales.rows]))
        scaling = levelled(scales, positive_or(level, 1.0))
        return scaling._replace(unknowns=rounded(scaling.unknowns)).with_unit_rows(operator)

    # A trace amount, such as H in H·OH = 1e-14, leaves rows and columns of like length singular.
    graded = any_of((x != 0) & (jnp.abs(x) < epsilon(x) ** settings.trace_power * norm_inf(x)))
    return own_or_balanced(operator, sizes, balance, x.size, unsuitable=graded)


def with_own_levels(
    system: System, x: Array, value: Array, operator: Operator, scaling: Scaling
) -> Scaling:
    """The scaling in which x, s and y each have the size 1. The data show only a common level."""
    if not isinstance(system, SlackRoots):
        return scaling
    k, moves = system.box.size, reach(operator, row_terms(operator, x) + jnp.abs(value))
    sizes = jnp.maximum(jnp.abs(x), positive_or(moves, 0.0)) / scaling.unknowns
    parts = split(sizes, (k, k, x.size - 2 * k))
    levels = rounded(concatenate(map(jnp.full_like, parts, typical(*parts))))
    return Scaling(scaling.unknowns * levels, scaling.rows).with_unit_rows(operator, scaling.rows)


def degenerate_pairs(
    system: System, x: Array, value: Array, operator: Operator, scaling: Scaling
) -> Array:
    """The pairs whose unknown is on its bound while its row is zero too, to the tolerance."""
    box, k, tol = system.box, system.box.size, tolerances(x).backward
    if k == 0 or box.cones is not None:  # A cone's φ takes the mean slope at an exact kink.
        return jnp.zeros(0, bool)
    gaps = jnp.minimum(jnp.abs(x[:k] - box.lower), jnp.abs(box.upper - x[:k]))

    def negligible(unknowns: Array, rows: Array) -> Array:
        x_limit, limit = tol * unknowns[:k], tol * rows[:k]
        return (gaps <= x_limit) & (jnp.abs(value[:k]) <= limit) & (box.weight <= x_limit * limit)

    def confirmed(degenerate: Array) -> Array:
        """Small in the system's scaling is not enough: a value may be all that one row is about."""
        rows = row_terms(operator, x) + jnp.abs(value)
        # A row that is one unknown and nothing else says nothing about that unknown's size.
        entries = operator.sums(1.0, 1.0, 0, axis=1)
        bare = (entries == 1) & (value == operator.mv(x))
        moves = jnp.minimum(reach(operator, jnp.where(bare, 0, rows)), scaling.unknowns)
        sizes = jnp.maximum(jnp.abs(x), moves)
        return degenerate & negligible(sizes, row_terms(operator, sizes))

    degenerate = negligible(*scaling)
    degenerate = rarely(any_of(degenerate), confirmed, degenerate)
    a, b = gaps / scaling.unknowns[:k] * scaling.rows[:k], jnp.abs(value[:k])
    undecided = jnp.maximum(a, b) <= settings.undecided * jnp.minimum(a, b)
    return degenerate | (undecided & (box.weight == 0))
