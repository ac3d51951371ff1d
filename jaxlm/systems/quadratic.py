"""The curvature of a quadratic program along its active constraints."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix, as_dense
from jaxlm.linalg.kernels import Solve, lapack
from jaxlm.linalg.kernels.dense import product
from jaxlm.linalg.operators import add_diagonal
from jaxlm.linalg.products import times
from jaxlm.support.control import repeat
from jaxlm.support.numerics import diagonal_of, epsilon, largest, positive_or

# Curvature within this many roundings of zero is none. P's entries are known no better.
_FLAT_ROUNDINGS = 4
# Data that were once stored in float32 leave a semidefinite P with eigenvalues this negative.
_SLIGHTLY_NEGATIVE = 1e-5
# A shift that leaves the matrix indefinite is multiplied by this.
_SHIFT_GROWTH = 10
# ε to this power is the length below which a combination of active rows counts as zero. Their null
# space is found to within ε over that length, and the square of that error must pass for flat.
_DEPENDENT_POWER = 0.5
# Each further pass through the shifted factors shrinks the step along a flat direction.
_PASSES = 3


class Quadratic(NamedTuple):
    """The objective ½xᵀPx + qᵀx and the constraints' matrix. x begins at unknown `first`."""

    P: AnyMatrix
    q: Array
    A: AnyMatrix
    first: int

    @property
    def x(self) -> slice:
        return slice(self.first, self.first + self.q.size)

    def is_curved_by(self, least: float) -> Array:
        """Whether P, scaled to a unit diagonal, has no eigenvalue below this."""
        P = as_dense(self.P)
        factor = lapack.cholesky(add_diagonal(P, -least * diagonal_of(P)))
        return factor[-1, -1] > 0

    def face_steps(
        self, units: Array, held: Array, active: Array, barriers: tuple[Array, Array]
    ) -> tuple[Solve, Array]:
        """slope ↦ Newton's step along the active rows, and whether P is convex along them.

        The step leaves out the directions without curvature. `held` marks the x that are on a
        bound, and `barriers` are the curvatures that weights add to x and to Ax.
        """
        A, eps, n = as_dense(self.A), epsilon(units), units.size
        hessian = add_diagonal(as_dense(self.P), barriers[0]) + product(
            barriers[1][:, None] * A, A, True
        )
        sizes = jnp.sqrt(jnp.abs(diagonal_of(hessian)))
        usual = units / positive_or(largest(jnp.where(held, 0, sizes * units)), 1.0)
        scales = jnp.where(held, 0, positive_or(1 / sizes, usual))
        hessian, rows = scales[:, None] * hessian * scales, A * scales
        # The lower part of Q maps onto the rows' null space, and the upper part onto the rest.
        lengths = jnp.where(active, positive_or(1 / jnp.sqrt(jnp.sum(rows**2, axis=1)), 0.0), 0)
        floor = jnp.full_like(units, eps**_DEPENDENT_POWER)
        across, along, _ = lapack.stacked_qr(lengths[:, None] * rows, floor)
        reduced = product(product(along, hessian), along, transpose_right=True)
        reduced += product(across, across, transpose_right=True)

        flat = _FLAT_ROUNDINGS * eps * n**0.5
        most = _SLIGHTLY_NEGATIVE + _SHIFT_GROWTH * flat

        def shifted(state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = _SHIFT_GROWTH * state[1]
            return lapack.cholesky(add_diagonal(reduced, shift)), shift

        start = jnp.full_like(reduced, jnp.nan), jnp.asarray(flat / _SHIFT_GROWTH, A.dtype)
        shifts = 1 + math.ceil(math.log(most / flat, _SHIFT_GROWTH))
        factor, shift = repeat(lambda state: ~(state[0][-1, -1] > 0), shifted, start, shifts)

        def step_for(slope: Array) -> Array:
            rest = times(along, scales * slope)
            for _ in range(_PASSES):
                rest -= shift * lapack.solve_cholesky(factor, rest)
            return scales * times(along, lapack.solve_cholesky(factor, rest), axis=0)

        return step_for, factor[-1, -1] > 0
