"""Looking for a proof that linear constraints contradict each other, by least squares.

Half the sum of their squared violations is convex and piecewise quadratic, and Newton's method
finds its minimum in finitely many steps (Han, 1980). The violations y and s that are left there
have the gradient Aᵀy + s = 0, so unless they vanish they are a certificate.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.linalg.solvers.default import LARGEST_DENSIFIED
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.sparse import MAX_BYTES, SparseMatrix
from jaxlm.support.control import repeat
from jaxlm.support.numerics import concatenate, epsilon, sum_of
from jaxlm.systems.polyhedron import Polyhedron
from jaxlm.systems.units import Units
from jaxlm.verdict.base import MANY_ROUNDINGS
from jaxlm.verdict.proofs import Proof, infeasibility

# The search factors a matrix with a row for each constraint and each unknown.
_LARGEST_DENSE = 5000
# A step changes many rows at once, so this only ends a search that goes nowhere.
_MOST_STEPS = 100

_State = tuple[Array, Array, Array, Array]


def search_region(region: Polyhedron, units: Units, wanted: Array) -> Proof:
    """A proof that the region is empty, if one is found. `units` are those of x and of Ax."""
    (m, n), eps = region.A.shape, epsilon(region.lower)
    blocks = Blocks({(0, 0): region.A, (1, 0): jnp.ones((), region.A.dtype)}, (m, n), (n,))
    if blocks.is_sparse and n > LARGEST_DENSIFIED:
        operator: Operator = SparseMatrix(blocks.coordinates(), MAX_BYTES)
    elif m + n <= _LARGEST_DENSE:
        operator = blocks.densified()
    else:
        return Proof.none(region)
    scales = 1 / concatenate([units.rows, units.unknowns])
    lower = scales * concatenate([region.lower, region.x_lower])
    upper = scales * concatenate([region.upper, region.x_upper])

    damping = jnp.full_like(units.unknowns, eps**1.25)

    def violations(rows: Array) -> Array:
        return rows - jnp.clip(rows, lower, upper)

    def step(state: _State) -> _State:
        rows, _, count, _ = state
        active = (rows <= lower) | (rows >= upper)
        solve = Jacobian(operator, None, active * scales, units.unknowns).factor(damping, False)

        def removable(misfit: Array) -> Array:
            return scales * operator.mv(units.unknowns * solve(misfit))

        def halve(_: Array, bracket: Array) -> Array:
            middle = (bracket[0] + bracket[1]) / 2
            falling = violations(rows - middle * move) @ move > 0
            return jnp.where(jnp.array([True, False]) == falling, middle, bracket)

        misfit = violations(rows)
        move = removable(misfit)
        length = lax.fori_loop(
            0, jnp.finfo(rows.dtype).nmant, halve, jnp.arange(2, dtype=rows.dtype)
        )[1]
        # A second pass makes what is left exact beside itself, however slight the conflict is.
        rest = misfit - active * move
        rest -= active * removable(rest)
        before, after = misfit @ misfit, sum_of(violations(rows - length * move) ** 2)
        going = (
            (after < (1 - MANY_ROUNDINGS * eps) * before)
            & (before > eps**1.5)
            & (count < _MOST_STEPS)
        )
        return rows - length * move, rest, count + 1, going

    zeros = jnp.zeros_like(scales)
    rows, rest, *_ = repeat(lambda state: state[3], step, (zeros, zeros, jnp.int32(1), wanted))
    sizes = units.unknowns * jnp.maximum(jnp.abs(rows[m:]), 1)
    return infeasibility(region, (rest * scales)[:m], scales[:m], sizes)
