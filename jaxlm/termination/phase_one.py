"""Phase I by least squares: a feasible point of linear constraints, or a Farkas certificate.

Half the sum of their squared violations is convex and piecewise quadratic, and Newton's method
finds its minimum in finitely many steps (Han, 1980). The violations y and s that are left there
have the gradient Aᵀy + s = 0, so unless they vanish they are a certificate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.sparse import MAX_BYTES, SparseMatrix
from jaxlm.support.control import repeat
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import concatenate, epsilon, inner, sum_of
from jaxlm.systems.polyhedron import Polyhedron
from jaxlm.systems.scaling import Scaling
from jaxlm.termination.certificates import Farkas, infeasibility
from jaxlm.termination.tolerances import tolerances


class _Settings(NamedTuple):
    largest_dense: int = 5000  # Its matrix has a row for each constraint and for each unknown.
    steps: int = 100  # A step changes many rows at once, so this only ends a fruitless search.
    idle_step: int = 20  # A step without a gain uses so many, as it may still make a row active.
    trials: int = 8  # The line search is exact once it has reached the right piece.
    damping_power: float = 1.25  # Of ε: enough to make dependent rows solvable.
    feasible_power: float = 1.5  # Of ε: the squared violations that are only rounding errors.


settings = _Settings()


_State = tuple[Array, Array, Array]


def phase_one(region: Polyhedron, scaling: Scaling, wanted: Array) -> Farkas:
    """A certificate that the region is empty, if one is found. `scaling` is for x and Ax."""
    (m, n), eps = region.A.shape, epsilon(region.lower)
    blocks = Blocks({(0, 0): region.A, (1, 0): jnp.ones((), region.A.dtype)}, (m, n), (n,))
    if blocks.is_sparse and n > crossovers.densified:
        operator: Operator = SparseMatrix(blocks.coordinates(), MAX_BYTES)
    elif m + n <= settings.largest_dense:
        operator = blocks.densified()
    else:
        return Farkas.none(region)
    scales = 1 / concatenate([scaling.rows, scaling.unknowns])
    lower = scales * concatenate([region.lower, region.x_lower])
    upper = scales * concatenate([region.upper, region.x_upper])
    damping = jnp.full_like(scaling.unknowns, eps**settings.damping_power)

    def violations(rows: Array) -> Array:
        return rows - jnp.clip(rows, lower, upper)

    def step(state: _State) -> _State:
        rows, _, budget = state
        active = (rows <= lower) | (rows >= upper)
        solve = Jacobian(operator, None, active * scales, scaling.unknowns).factor(damping, False)

        def removable(misfit: Array) -> Array:
            return scales * operator.mv(scaling.unknowns * solve(misfit))

        misfit = violations(rows)
        move = removable(misfit)
        moved = rows - _best_length(violations, rows, move) * move
        old, new, promised = (inner(a, a) for a in (misfit, violations(moved), active * move))
        # A second pass makes what is left exact beside itself, however slight the conflict is.
        rest = misfit - active * move
        rest -= active * removable(rest)
        going = (promised > tolerances(old).rounding * old) & (old > eps**settings.feasible_power)
        cost = jnp.where(new < old, 1, settings.idle_step)
        return moved, rest, jnp.where(going, budget - cost, 0)

    zeros = jnp.zeros_like(scales)
    start = zeros, zeros, jnp.where(wanted, settings.steps, 0)
    rows, rest, _ = repeat(lambda state: state[2] > 0, step, start, settings.steps)
    sizes = scaling.unknowns * jnp.maximum(jnp.abs(rows[m:]), 1)
    return infeasibility(region, (rest * scales)[:m], scales[:m], sizes)


def _best_length(violations: Callable[[Array], Array], rows: Array, move: Array) -> Array:
    """The t in [0, 1] with the least ‖violations(rows − t move)‖, by Newton's method in a bracket.

    A rougher t would stop short of the next bound each time, and that row would never turn active.
    """

    def trial(_: Array, bracket: Array) -> Array:
        low, length, high = bracket
        misfit = violations(rows - length * move)
        fall, curvature = inner(misfit, move), sum_of(jnp.where(misfit != 0, move**2, 0))
        low, high = jnp.where(fall >= 0, length, low), jnp.where(fall > 0, high, length)
        length += fall / curvature
        inside = (low <= length) & (length <= high)
        return jnp.stack([low, jnp.where(inside, length, (low + high) / 2), high])

    return lax.fori_loop(0, settings.trials, trial, jnp.array([0, 1, 1], rows.dtype))[1]
