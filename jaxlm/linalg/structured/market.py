"""The optimality conditions of a Fisher market, and a step in its prices alone."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.linalg.kernels import Solve, tiny
from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.operators import Jacobian, add_diagonal
from jaxlm.linalg.products import Scales, magnitudes
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.saddle import SaddleBlocks, divided_by_scales
from jaxlm.linalg.structured.sparse import MAX_BYTES, SparseMatrix
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import split


class MarketBlocks(Blocks):
    """G′ = [0 −Aᵀ; A 0] in (u, x, β, p), where A(u, x) = (Σⱼ Uᵢⱼxᵢⱼ − uᵢ, −Σᵢ xᵢⱼ).

    Only the utilities U are stored.
    """

    utilities: Array

    cancels: ClassVar[bool] = True

    @classmethod
    def of(cls, utilities: Array) -> "MarketBlocks":
        buyers, goods = utilities.shape
        sizes = buyers, buyers * goods, buyers, goods
        return cls({}, sizes, sizes, utilities)

    @property
    def negated(self) -> tuple[tuple[int, int], ...]:
        return ((sum(self.heights[:2]), sum(self.heights)),)

    @property
    def eliminated(self) -> int:
        """A step holds as much as one with a square matrix of the remaining order."""
        return sum(self.widths) - math.isqrt(sum(self.widths))

    def constraints(self) -> Coordinates:
        """A."""
        buyers, goods = self.utilities.shape
        own, ones = np.arange(buyers), jnp.ones(buyers * (goods + 1), self.utilities.dtype)
        rows = np.concatenate([own, buyers + np.tile(np.arange(goods), buyers), own.repeat(goods)])
        columns = np.concatenate([np.arange(ones.size), np.arange(buyers, ones.size)])
        pattern = Pattern(rows, columns, (buyers + goods, ones.size))
        return Coordinates(jnp.concatenate([-ones, self.utilities.ravel()]), pattern)

    def coordinates(self) -> Coordinates:
        return SaddleBlocks.of(None, self.constraints()).coordinates()

    def dense(self) -> Array:
        return self.coordinates().todense()

    def diagonal(self) -> Array:
        return jnp.zeros(sum(self.widths), self.utilities.dtype)

    def _parts(self, v: Scales) -> tuple[Array, Array, Array, Array]:
        u, x, beta, p = split(jnp.broadcast_to(v, sum(self.widths)), self.widths)
        return u, x.reshape(self.utilities.shape), beta, p

    def mv(self, v: Array) -> Array:
        (u, x, beta, p), U = self._parts(v), self.utilities
        return _joined(beta, p - U * beta[:, None], jnp.sum(U * x, 1) - u, -jnp.sum(x, 0))

    def affine(self, v: Array, offset: Scales) -> Array:
        return self.mv(v) + offset

    def rmv(self, v: Array) -> Array:
        return -self.mv(v)

    def sums(self, left: Scales, right: Scales, power: int, axis: int) -> Array:
        outer, inner = map(self._parts, (left, right) if axis else (right, left))
        (u, x, beta, p), U = inner, self.utilities
        return _joined(
            magnitudes(outer[0] * beta, power),
            magnitudes(outer[1] * U * beta[:, None], power) + magnitudes(outer[1] * p, power),
            magnitudes(outer[2] * u, power) + magnitudes(outer[2][:, None] * U * x, power).sum(1),
            magnitudes(outer[3] * x, power).sum(0),
        )

    def factor(self, jacobian: Jacobian, damping: Array, low_precision: bool) -> Solve:
        if sum(self.widths) <= crossovers.dense_market:
            return super().factor(jacobian, damping, low_precision)
        return SparseMatrix(self.coordinates(), MAX_BYTES).factor(jacobian, damping, low_precision)

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        # Divided by its scales, J is [D −Aᵀ; A Δ] with a diagonal D. Eliminating u and x leaves
        # Δ + AD⁻¹Aᵀ in (β, p), where each buyer meets only goods, and each good only buyers.
        left, diagonal = divided_by_scales(self, jacobian)
        (for_u, for_x, for_beta, for_p), U = self._parts(diagonal), self.utilities
        ease = 1 / for_x
        links = U * ease
        dual = _bipartite(
            1 / for_u + (U * links).sum(1) + for_beta, ease.sum(0) + for_p, links, low_precision
        )

        def solve(rhs: Array) -> Array:
            f_u, f_x, f_beta, f_p = self._parts(rhs / left)
            beta, p = dual(f_beta + f_u / for_u - (links * f_x).sum(1), f_p + (ease * f_x).sum(0))
            x = ease * (f_x + U * beta[:, None] - p)
            return _joined((f_u - beta) / for_u, x, beta, p) / jacobian.right

        def refined(rhs: Array) -> Array:
            first = solve(rhs)
            return first + solve(rhs - jacobian.mv(first))

        # The elimination cancels about half of the digits, which float32 cannot spare.
        return solve if low_precision and U.dtype == jnp.float64 else refined


def _joined(*parts: Array) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _bipartite(
    first: Array, second: Array, links: Array, low_precision: bool
) -> Callable[[Array, Array], tuple[Array, ...]]:
    """Solve with [diag(first) −links; −linksᵀ diag(second)], by eliminating the longer side."""
    if len(first) < len(second):
        swapped = _bipartite(second, first, links.T, low_precision)
        return lambda f, g: swapped(g, f)[::-1]
    rows, columns = 1 / jnp.sqrt(first), 1 / jnp.sqrt(second)
    half = rows[:, None] * links * columns
    complement = add_diagonal(-half.T @ half, jnp.ones_like(second))
    reduced = kernels.general(complement, len(second) <= tiny.MAX_ORDER and low_precision)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        scaled = reduced(columns * g + (rows * f) @ half)
        return rows * (rows * f + half @ scaled), columns * scaled

    return solve
