"""Structured steps for G(x, s, y) = (s, Px + Qs + Ry − a).

With L = [P Q R] the Jacobian is [D₁ D₂ 0; L], up to the scaling of rows and columns. Both steps
below remove the n diagonal rows and factor a matrix of order n + m instead of 2n + m.
"""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.block_diagonal import BlockDiagonal
from jaxlm.linalg.coordinates import AnyMatrix, as_dense
from jaxlm.linalg.kernels import Solve, lapack, tiny
from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.kernels.native.factors import Factoring
from jaxlm.linalg.kernels.native.library import factors_in_kernels
from jaxlm.linalg.operators import Jacobian, Matrix, Operator, add_diagonal
from jaxlm.linalg.products import Placed
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import concatenate, diagonal_of, pad_to, split
from jaxlm.support.platforms import platform


class SlackBlocks(Blocks):
    """G′ = [0 I 0; P Q R].

    Attributes:
        equations: L. If it is small it is one matrix, whose longer rows multiply sooner.
    """

    equations: Blocks

    @classmethod
    def of(cls, P: AnyMatrix, Q: AnyMatrix, R: AnyMatrix) -> "SlackBlocks":
        n, m = P.shape[1], R.shape[1]
        equations = Blocks({(0, 0): P, (0, 1): Q, (0, 2): R}, (n + m,), (n, n, m))
        if not equations.is_sparse and n <= crossovers.joined_pairs:
            equations = Blocks({(0, 0): equations.dense()}, (n + m,), (2 * n + m,))
        blocks = {(0, 1): jnp.ones((), P.dtype), (1, 0): P, (1, 1): Q, (1, 2): R}
        return cls(blocks, (n, n + m), (n, n, m), equations)

    def densified(self) -> Blocks:
        return self.of(*(as_dense(self.blocks[1, j]) for j in range(3))) if self.is_sparse else self

    def in_few_parts(self) -> list[Placed]:
        n = self.widths[0]
        below = [part._replace(top=n) for part in self.equations.in_few_parts()]
        return [Placed(self.blocks[0, 1], 0, n, n), *below]

    @property
    def eliminated(self) -> int:
        return self.widths[0]

    def between(self, shift: BlockDiagonal, left: BlockDiagonal, right: Array) -> Operator:
        """The cones' blocks meet only G′'s identity, and need no product. L has no shift."""
        n, _, m = self.widths
        of_x, of_s = (blocks.leading(n).dense().T for blocks in (shift, left))
        pairs = concatenate([of_x, right[n : 2 * n, None] * of_s, jnp.zeros((m, n), right.dtype)])
        rest = right[:, None] * self.equations.dense().T * left.values[n:, 0]
        return Matrix(concatenate([pairs, rest], 1))

    def _parts(self, jacobian: Jacobian) -> list[Array]:
        """P, Q and R, and the Jacobian's shift and scales."""
        assert jacobian.shift is not None
        return [*(self.blocks[1, j] for j in range(3)), *jacobian[1:]]  # type: ignore[list-item]

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        parts, order = self._parts(jacobian), self.heights[1]
        if factors_in_kernels(order):
            single = order >= crossovers.single_precision_as_formed
            return Factoring("slack", _factors, _by_factors, single=single).of(parts, low_precision)
        reduced, across, slopes = _reduced(*parts, low_precision=low_precision)
        if low_precision and platform().inverts_tiny_steps and order <= tiny.MAX_ORDER:
            return functools.partial(jnp.matmul, _inverse(reduced, across, slopes))
        return functools.partial(_step, kernels.general(reduced, low_precision), across, slopes)

    def factor(self, jacobian: Jacobian, damping: Array, low_precision: bool) -> Solve:
        if not low_precision or jnp.ndim(damping) > 0:
            return super().factor(jacobian, damping, low_precision)
        # The step is Jᵀ(JJᵀ + λI)⁻¹F. With E = D₁² + D₂² + λI and B = PD₁ + QD₂, the Schur
        # complement of E is S = LLᵀ + λI − BE⁻¹Bᵀ. XLA moves the constant LLᵀ out of the loop.
        parts = self._parts(jacobian)
        d1, d2, rows, columns = _scales(*parts)
        P, Q, R = map(jnp.multiply, parts, columns)
        n, e = len(d1), d1**2 + d2**2 + damping
        gram = P @ P.T + Q @ Q.T + R @ R.T
        half = (P * d1 + Q * d2) / jnp.sqrt(e)
        complement = add_diagonal(rows[:, None] * (gram - half @ half.T) * rows, damping)
        upper = lapack.forgiving_cholesky(complement, rows**2 * diagonal_of(gram))

        def solve(rhs: Array) -> Array:
            g = rhs[:n] / e
            u = lapack.solve_cholesky(upper, rhs[n:] - rows * (P @ (d1 * g) + Q @ (d2 * g)))
            px, qs, ry = ((rows * u) @ matrix for matrix in (P, Q, R))
            v = g - (d1 * px + d2 * qs) / e
            return concatenate([px + d1 * v, qs + d2 * v, ry])

        return solve


def _scales(*parts: Array) -> tuple[Array, Array, Array, list[Array]]:
    """D₁, D₂, the scales of L's rows, and those of the columns of P, Q and R."""
    P, _, R, shift, left, right = parts
    n = P.shape[1]
    columns = split(right, (n, n, R.shape[1]))
    return shift[:n], left[:n] * columns[1], left[n:], columns


def _reduced(*parts: Array, low_precision: bool = False) -> tuple[Array, Array, list[Array]]:
    """[PD₂ − QD₁, R], PD₁ + QD₂, and (D₁, D₂, 1), where each pair is divided by its length.

    The diagonal rows are solved by dx = D₁g + D₂t and ds = D₂g − D₁t for any t, where g is their
    right-hand side. That leaves (PD₂ − QD₁)t + R dy = F₂ − (PD₁ + QD₂)g.
    """
    (P, Q, R, *_), (d1, d2, rows, (x, s, y)) = parts, _scales(*parts)
    scale = lax.rsqrt(d1**2 + d2**2)
    d1, d2, _ = slopes = [d1 * scale, d2 * scale, scale]
    # XLA would keep a scaled copy of each matrix if the scales were not multiplied first.
    blocks = P * (x * d2) - Q * (s * d1), R * y, P * (x * d1) + Q * (s * d2)
    dtype = kernels.low_precision_dtype(P) if low_precision else P.dtype
    *reduced, across = ((rows[:, None] * block).astype(dtype) for block in blocks)
    return concatenate(reduced, 1), across, slopes


def _step(reduced: Solve, across: Array, slopes: Iterable[Array], rhs: Array) -> Array:
    d1, d2, scale = slopes
    g, rest = split(rhs, across.shape[::-1])
    g *= scale
    t, dy = split(reduced(rest - kernels.applied(across, g)), (g.size, rest.size - g.size))
    return concatenate([d1 * g + d2 * t, d2 * g - d1 * t, dy])


def _inverse(reduced: Array, across: Array, slopes: list[Array]) -> Array:
    """`_step` on every column of the identity. Each step is then one kernel instead of three."""
    (order, n), (d1, d2, scale) = across.shape, slopes
    sides = concatenate([-across, jnp.eye(order, dtype=across.dtype)], 1)
    t, dy = split(kernels.general(reduced, low_precision=False)(sides), (n, order - n))
    g, d1, d2 = jnp.eye(n, n + order, dtype=across.dtype), d1[:, None], d2[:, None]
    return concatenate([d1 * g + d2 * t, d2 * g - d1 * t, dy]) * pad_to(scale, n + order, 1)


def _factors(*parts: Array) -> list[Array]:
    reduced, across, slopes = _reduced(*parts)
    return [*lapack.lu_with_places(reduced), across, jnp.stack(slopes)]


def _by_factors(packed: Array, places: Array, across: Array, slopes: Array, rhs: Array) -> Array:
    return _step(functools.partial(kernels.by_lu, packed, places), across, slopes, rhs)
