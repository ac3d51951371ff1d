"""Structured Newton steps for the optimality conditions of quadratic programs."""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlm.linalg.coordinates import AnyMatrix, as_dense
from jaxlm.linalg.kernels import Quick, Solve, lapack
from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.operators import Jacobian, add_diagonal
from jaxlm.linalg.products import Placed, scaled_sums
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.support.numerics import concatenate, diagonal_of, epsilon, largest, positive_or, split
from jaxlm.support.pytree import replace, select

# Below this order one LU factorisation is quicker than two Cholesky factors and their products.
_ELIMINATION_ORDER = 200
# An unknown is found from its usual row unless its entry there is below this share of the other's.
_LEAST_PIVOT = 0.01


def divided_by_scales(matrix: Blocks, jacobian: Jacobian) -> tuple[Array, Array]:
    """The row scales L and the diagonal D with which J = L(G′ + D) diag(right)."""
    assert jacobian.shift is not None
    # A variable on its bound has left = 0, and D would be infinite.
    sizes = positive_or(matrix.sums(jnp.ones_like(jacobian.left), jacobian.right, 1, axis=1), 1.0)
    left = jnp.maximum(jacobian.left, epsilon(sizes) ** 0.75 * jacobian.shift / sizes)
    return left, jacobian.shift / (left * jacobian.right)


class _WithConstraints(Blocks):
    """Symmetric but for the sign of the last block row.

    It holds the matrix A twice, with `sign_above` as Aᵀ above the diagonal and the other sign
    below. A pass over it reads A itself in both places.
    """

    A: AnyMatrix

    sign_above: ClassVar[int]

    def densified(self) -> Blocks:
        return replace(super().densified(), A=as_dense(self.A))

    def in_few_parts(self) -> list[Placed]:
        def uncopied(part: Placed) -> Placed:
            if part.block.ndim == 0 or part.top == part.left:
                return part
            above = part.top < part.left
            sign = self.sign_above if above else -self.sign_above
            return part._replace(block=self.A, sign=sign, transposed=above)

        return list(map(uncopied, super().in_few_parts()))

    @property
    def negated(self) -> tuple[tuple[int, int], ...]:
        return ((sum(self.heights[:-1]), sum(self.heights)),)


class SaddleBlocks(_WithConstraints):
    """G′ = [M −Aᵀ; A 0] in the unknowns (x, y). M may be absent if it is not factored."""

    sign_above: ClassVar[int] = -1

    @classmethod
    def of(cls, M: AnyMatrix | None, A: AnyMatrix) -> "SaddleBlocks":
        m, n = A.shape
        blocks = {(0, 1): -A.T, (1, 0): A} | ({} if M is None else {(0, 0): M})
        return cls(blocks, (n, m), (n, m), A)

    def factor_square(self, jacobian: Jacobian, quick: Quick) -> Solve:
        whole = functools.partial(super().factor_square, jacobian)
        if sum(self.widths) < _ELIMINATION_ORDER:
            return whole(quick)
        return kernels.either(quick, lambda: self._eliminated(jacobian), lambda: whole(False))

    def _eliminated(self, jacobian: Jacobian) -> Solve:
        # Divided by its row and column scales, J is [M + D −Aᵀ; A Δ]. Eliminate x with W = M + D,
        # and factor the complement Δ + AW⁻¹Aᵀ.
        M, A, n = self.blocks[0, 0], self.blocks[1, 0], self.widths[0]
        dtype = kernels.quick_dtype(M)
        left, diagonal = divided_by_scales(self, jacobian)
        d, delta = split(diagonal, self.widths)
        # Unit rows and a unit diagonal keep single-precision factors within range.
        x_scale = 1 / jnp.sqrt(d + jnp.diagonal(M))
        y_scale = jnp.sqrt(left[n:] * jacobian.right[n:])
        scaled = (y_scale[:, None] * A * x_scale).astype(dtype)
        upper = lapack.cholesky((x_scale[:, None] * add_diagonal(M, d) * x_scale).astype(dtype))
        half = lapack.solve_triangular(upper, scaled.T, lower=False, transpose=True).T
        gram = half @ half.T
        complement = add_diagonal(gram, (y_scale**2 * delta).astype(dtype))
        complement_upper = lapack.forgiving_cholesky(complement, jnp.diagonal(gram))
        scale = concatenate([x_scale, y_scale])
        factors = upper, half, complement_upper
        return Partial(_by_elimination, *factors, scale / left, scale / jacobian.right)


def _by_elimination(
    upper: Array, half: Array, complement: Array, before: Array, after: Array, rhs: Array
) -> Array:
    f, h = split((before * rhs).astype(upper.dtype), (len(upper), len(half)))
    g = lapack.solve_triangular(upper, f, lower=False, transpose=True)
    dy = lapack.solve_cholesky(complement, h - half @ g)
    dx = lapack.solve_triangular(upper, g + dy @ half, lower=False)
    return after * concatenate([dx, dy])


class RangeBlocks(_WithConstraints):
    """G′ = [0 0 −I; 0 P Aᵀ; I −A 0] in the unknowns (v, x, y), where v stands for Ax."""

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

    def factor_square(self, jacobian: Jacobian, quick: Quick) -> Solve:
        # The first rows are α dv − β dy = F₁, and the last c(dv − A dx) + δ dy = F₃. Without dv
        # they are αc A dx − (βc + αδ) dy = cF₁ − αF₃. A soft row that gives way has c = 0.
        assert jacobian.shift is not None
        P, A, per_unit = self.blocks[1, 1], as_dense(self.A), 1 / jacobian.right
        alpha, x_shift, y_shift = split(jacobian.shift * per_unit, self.widths)
        beta, x_rows, y_rows = split(jacobian.left, self.heights)
        # An x on its own bound has no row of G′ left, and would get an infinite diagonal.
        x_rows = jnp.maximum(x_rows, epsilon(A) ** 2 * positive_or(largest(x_rows), 1.0))
        by_last = y_rows > _LEAST_PIVOT * alpha
        scale = 1 / jnp.where(by_last, y_rows, alpha)
        coupling, gamma = scale * alpha * y_rows, scale * (beta * y_rows + y_shift * alpha)
        # The factors of F₁ and F₃ in the reduced rows, and then those of A dx, dy, F₁ and F₃ in dv.
        zero, one = jnp.zeros_like(beta), jnp.ones_like(beta)
        of_dv = select(by_last, [y_rows, -y_shift, zero, one], [zero, beta, one, zero])
        factors, units = scale * jnp.stack([y_rows, -alpha, *of_dv]), jacobian.right[len(A) :]

        def whole(quick: Quick) -> Solve:
            top = concatenate(
                [add_diagonal(x_rows[:, None] * P, x_shift), x_rows[:, None] * A.T], 1
            )
            bottom = concatenate([coupling[:, None] * A, jnp.diag(-gamma)], 1)
            return kernels.general(concatenate([top, bottom]) * units, quick)

        def condensed() -> Solve:
            return _condensed(P, A, x_shift, coupling, gamma, x_rows, units)

        if A.dtype == jnp.float64:
            inner = kernels.either(quick, condensed, lambda: whole(False))
        else:
            inner = whole(quick)

        def solve(rhs: Array) -> Array:
            f1, f2, f3 = split(rhs, self.heights)
            scaled = inner(concatenate([f2, factors[0] * f1 + factors[1] * f3]))
            dx, dy = split(jacobian.right[len(A) :] * scaled, self.widths[1:])
            dv = factors[2] * (A @ dx) + factors[3] * dy + factors[4] * f1 + factors[5] * f3
            return concatenate([dv * per_unit[: len(A)], scaled])

        return solve


def _condensed(
    P: Array, A: Array, shift: Array, alpha: Array, gamma: Array, x_rows: Array, units: Array
) -> Solve:
    """Eliminate dy too, which leaves P + Aᵀ(α/γ)A of order n.

    An active row has γ = 0. It gets a floor, so that repeated steps are those of the method of
    multipliers; double precision has the digits to spare for that.
    """
    sizes = scaled_sums(A, jnp.ones_like(alpha), jnp.sqrt(x_rows * units[: len(P)]), 2, axis=1)
    gamma = jnp.maximum(gamma, 1e-7 * alpha * sizes)
    before = 1 / concatenate([x_rows, jnp.where(gamma > 0, gamma, 1)])
    stiffness, extra = alpha * before[len(P) :], shift * before[: len(P)]
    normal = P + kernels.product(stiffness[:, None] * A, A, transpose_left=True)
    scale = lax.rsqrt(diagonal_of(normal) + extra)
    reduced = kernels.positive_definite(scale[:, None] * add_diagonal(normal, extra) * scale)
    return Partial(_by_condensing, reduced, A, scale, stiffness, before, 1 / units)


def _by_condensing(
    reduced: Solve,
    A: Array,
    scale: Array,
    stiffness: Array,
    before: Array,
    after: Array,
    rhs: Array,
) -> Array:
    force, pull = split(before * rhs, A.shape[::-1])
    dx = scale * reduced(scale * (force + pull @ A))
    return after * concatenate([dx, stiffness * (A @ dx) - pull])
