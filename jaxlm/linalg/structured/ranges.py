"""Structured steps for a QP with lower ≤ Ax ≤ upper, in the unknowns (v, x, y), where v = Ax.

The first rows of a step are α dv − β dy = F₁, and the last c(dv − A dx) + δ dy = F₃. Without dv
they are αc A dx − (βc + αδ) dy = cF₁ − αF₃, which leaves a matrix of order n + m. A soft row that
gives way has c = 0.
"""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.coordinates import AnyMatrix, as_dense
from jaxlm.linalg.kernels import Solve, lapack
from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.kernels.native.factors import Factoring
from jaxlm.linalg.kernels.native.library import kernels_in_use
from jaxlm.linalg.operators import Jacobian, add_diagonal
from jaxlm.linalg.products import scaled_sums
from jaxlm.linalg.structured.saddle import WithConstraints
from jaxlm.support.numerics import concatenate, diagonal_of, epsilon, norm_inf, positive_or, split
from jaxlm.support.pytree import select


class _Settings(NamedTuple):
    least_pivot: float = 0.01  # dv's entry in the last rows must be this × that in the first.
    # An active row is regularised by this × its length, so that it can be eliminated. Repeated
    # steps are then those of the method of multipliers. Only float64 has the digits to spare.
    regularisation: float = 1e-7


settings = _Settings()


class RangeBlocks(WithConstraints):
    """G′ = [0 0 −I; 0 P Aᵀ; I −A 0]."""

    sign_above: ClassVar[int] = 1
    cancels: ClassVar[bool] = True

    @classmethod
    def of(cls, P: AnyMatrix, A: AnyMatrix) -> "RangeBlocks":
        m, n = A.shape
        one = jnp.ones((), A.dtype)
        blocks = {(0, 2): -one, (1, 1): P, (1, 2): A.T, (2, 0): one, (2, 1): -A}
        return cls(blocks, (m, n, m), (m, n, m), A)

    @property
    def eliminated(self) -> int:
        return self.widths[0] * (2 if self.blocks[1, 1].dtype == jnp.float64 else 1)

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        assert jacobian.shift is not None
        kept = [as_dense(self.A), jacobian.right]
        parts = [as_dense(self.blocks[1, 1]), jacobian.shift, jacobian.left, *kept]
        if kernels_in_use() and sum(self.widths[1:]) <= kernels.largest_batched_order():
            return Factoring("ranges", _factors, _by_factors).of(parts, low_precision, kept)
        reduced, table = _reduced(*parts)
        condenses = low_precision and table.dtype == jnp.float64
        if condenses:
            solve = reduced.condensed()
        else:
            solve = kernels.general(reduced.whole(), low_precision)
        return functools.partial(_step, solve, table, *kept)


class _Reduced(NamedTuple):
    """[diag(rows) P + diag(shift), diag(rows) Aᵀ; diag(coupling) A, −diag(gamma)] diag(columns)."""

    P: Array
    A: Array
    rows: Array
    shift: Array
    coupling: Array
    gamma: Array
    columns: Array

    def whole(self) -> Array:
        P, A, rows, shift, coupling, gamma, columns = self
        top = concatenate([add_diagonal(rows[:, None] * P, shift), rows[:, None] * A.T], 1)
        bottom = concatenate([coupling[:, None] * A, jnp.diag(-gamma)], 1)
        return concatenate([top, bottom]) * columns

    def condensed(self) -> Solve:
        """Eliminate dy too, which leaves P + Aᵀ diag(coupling / gamma) A of order n."""
        P, A, rows, shift, coupling, gamma, columns = self
        sizes = scaled_sums(A, 1.0, jnp.sqrt(rows * columns[: len(P)]), 2, axis=1)
        gamma = jnp.maximum(gamma, settings.regularisation * coupling * sizes)
        before = 1 / concatenate([rows, jnp.where(gamma > 0, gamma, 1)])
        stiffness, extra = coupling * before[len(P) :], shift * before[: len(P)]
        normal = P + kernels.product(stiffness[:, None] * A, A, transpose_left=True)
        scale = lax.rsqrt(diagonal_of(normal) + extra)
        inner = kernels.positive_definite(scale[:, None] * add_diagonal(normal, extra) * scale)

        def solve(rhs: Array) -> Array:
            force, pull = split(before * rhs, A.shape[::-1])
            dx = scale * inner(scale * (force + pull @ A))
            return concatenate([dx, stiffness * (A @ dx) - pull]) / columns

        return solve


def _reduced(P: Array, shift: Array, left: Array, A: Array, right: Array) -> tuple[_Reduced, Array]:
    """The reduced matrix, and the factors of F₁ and F₃ in it and of A dx, dy, F₁ and F₃ in dv."""
    m, n = A.shape
    (alpha, x_shift, delta), (beta, rows, c) = (split(a, (m, n, m)) for a in (shift / right, left))
    # An x on its own bound has no row of G′ left, and would get an infinite diagonal.
    rows = jnp.maximum(rows, epsilon(A) ** 2 * positive_or(norm_inf(rows), 1.0))
    by_last, zero, one = c > settings.least_pivot * alpha, jnp.zeros_like(c), jnp.ones_like(c)
    scale = 1 / jnp.where(by_last, c, alpha)
    of_dv = select(by_last, [c, -delta, zero, one], [zero, beta, one, zero])
    coupling, gamma = scale * alpha * c, scale * (beta * c + delta * alpha)
    table = scale * jnp.stack([c, -alpha, *of_dv])
    return _Reduced(P, A, rows, x_shift, coupling, gamma, right[m:]), table


def _step(reduced: Solve, table: Array, A: Array, right: Array, rhs: Array) -> Array:
    m, n = A.shape
    f1, f2, f3 = split(rhs, (m, n, m))
    scaled = reduced(concatenate([f2, table[0] * f1 + table[1] * f3]))
    dx, dy = split(right[m:] * scaled, (n, m))
    dv = table[2] * (A @ dx) + table[3] * dy + table[4] * f1 + table[5] * f3
    return concatenate([dv / right[:m], scaled])


def _factors(*parts: Array) -> list[Array]:
    reduced, table = _reduced(*parts)
    return [*lapack.lu_with_places(reduced.whole()), table]


def _by_factors(packed: Array, places: Array, *rest: Array) -> Array:
    return _step(functools.partial(kernels.by_lu, packed, places), *rest)
