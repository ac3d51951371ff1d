"""Structured Newton steps for the optimality conditions of a program with equations."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix, as_dense
from jaxlm.linalg.kernels import Solve, lapack
from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.operators import Jacobian, add_diagonal
from jaxlm.linalg.products import Placed
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import concatenate, diagonal_of, epsilon, positive_or, split
from jaxlm.support.pytree import replace


def divided_by_scales(matrix: Blocks, jacobian: Jacobian) -> tuple[Array, Array]:
    """The row scales L and the diagonal D with which J = L(G′ + D) diag(right)."""
    assert jacobian.shift is not None
    # A variable on its bound has left = 0, and D would be infinite.
    sizes = positive_or(matrix.sums(1.0, jacobian.right, 1, axis=1), 1.0)
    left = jnp.maximum(jacobian.left, epsilon(sizes) ** 0.75 * jacobian.shift / sizes)
    return left, jacobian.shift / (left * jacobian.right)


class WithConstraints(Blocks):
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


class SaddleBlocks(WithConstraints):
    """G′ = [M −Aᵀ; A 0] in the unknowns (x, y). M may be absent if it is not factored."""

    sign_above: ClassVar[int] = -1

    @classmethod
    def of(cls, M: AnyMatrix | None, A: AnyMatrix) -> "SaddleBlocks":
        m, n = A.shape
        blocks = {(0, 1): -A.T, (1, 0): A} | ({} if M is None else {(0, 0): M})
        return cls(blocks, (n, m), (n, m), A)

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        if low_precision and sum(self.widths) >= crossovers.saddle_elimination:
            return self._eliminated(jacobian)
        return kernels.general(self._assembled(jacobian), low_precision)

    def _assembled(self, jacobian: Jacobian) -> Array:
        """J, scaled block by block: XLA's fusion of the whole would branch at every entry."""
        (d, delta), (upper, lower), (x, y) = (split(a, self.widths) for a in jacobian[1:])  # type: ignore[arg-type]
        M, A = as_dense(self.blocks[0, 0]), as_dense(self.blocks[1, 0])
        top = add_diagonal(upper[:, None] * M * x, d), -upper[:, None] * A.T * y
        bottom = lower[:, None] * A * x, jnp.diag(delta)
        return concatenate(concatenate(row, 1) for row in (top, bottom))

    def _eliminated(self, jacobian: Jacobian) -> Solve:
        # Divided by its row and column scales, J is [M + D −Aᵀ; A Δ]. Eliminate x with W = M + D,
        # and factor the complement Δ + AW⁻¹Aᵀ.
        M, A, n = as_dense(self.blocks[0, 0]), as_dense(self.blocks[1, 0]), self.widths[0]
        dtype = kernels.low_precision_dtype(M)
        left, diagonal = divided_by_scales(self, jacobian)
        d, delta = split(diagonal, self.widths)
        # Unit rows and a unit diagonal keep single-precision factors within range.
        x_scale = 1 / jnp.sqrt(d + diagonal_of(M))
        y_scale = jnp.sqrt(left[n:] * jacobian.right[n:])
        scaled = (y_scale[:, None] * A * x_scale).astype(dtype)
        upper = lapack.cholesky((x_scale[:, None] * add_diagonal(M, d) * x_scale).astype(dtype))
        half = lapack.solve_triangular(upper, scaled.T, lower=False, transpose=True).T
        gram = half @ half.T
        complement = add_diagonal(gram, (y_scale**2 * delta).astype(dtype))
        complement_upper = lapack.forgiving_cholesky(complement, diagonal_of(gram))
        scale = concatenate([x_scale, y_scale])
        before, after = scale / left, scale / jacobian.right

        def solve(rhs: Array) -> Array:
            f, h = split((before * rhs).astype(dtype), self.widths)
            g = lapack.solve_triangular(upper, f, lower=False, transpose=True)
            dy = lapack.solve_cholesky(complement_upper, h - half @ g)
            dx = lapack.solve_triangular(upper, g + dy @ half, lower=False)
            return after * concatenate([dx, dy])

        return solve
