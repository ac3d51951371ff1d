"""The constant Jacobian of a matrix problem, kept as the blocks that the user gave."""

import itertools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg import coordinates
from jaxlm.linalg.coordinates import Coordinates
from jaxlm.linalg.kernels import tiny
from jaxlm.linalg.operators import Explicit, Jacobian
from jaxlm.linalg.products import Placed, block_product, block_sums
from jaxlm.support.numerics import concatenate
from jaxlm.support.pytree import replace, static


class Blocks(Explicit):
    """A block matrix. Subclasses know a layout, and factor it faster than as a whole.

    Attributes:
        blocks: The nonzero blocks by (block row, block column). A scalar array stands for that
            multiple of the identity.
        heights: The height of each block row.
        widths: The width of each block column.
    """

    blocks: dict[tuple[int, int], Any]
    heights: tuple[int, ...] = static()
    widths: tuple[int, ...] = static()

    # Whether rough factors lose half of the digits, which further steps on them must win back.
    cancels: ClassVar[bool] = False

    @property
    def is_sparse(self) -> bool:
        return any(isinstance(block, Coordinates) for block in self.blocks.values())

    @property
    def negated(self) -> tuple[tuple[int, int], ...]:
        """The ranges of rows whose sign must change if the matrix is to be symmetric."""
        return ()

    @property
    def eliminated(self) -> int:
        """How many unknowns a quick step removes before it factors."""
        return 0

    def _placed(self) -> list[Placed]:
        tops, lefts = _starts(self.heights), _starts(self.widths)
        return [Placed(a, tops[i], lefts[j], self.heights[i]) for (i, j), a in self.blocks.items()]

    def in_few_parts(self) -> list[Placed]:
        """Blocks that are all sparse are used as one matrix: each product is slow to compile."""
        kinds = [isinstance(b, Coordinates) for b in self.blocks.values() if b.ndim]
        if all(kinds) and len(kinds) > 1:
            return [Placed(self.coordinates(), 0, 0, sum(self.heights))]
        return self._placed()

    def affine(self, v: Array, offset: Array) -> Array:
        """G′v + offset."""
        return block_product(self.in_few_parts(), v, offset)

    def mv(self, v: Array) -> Array:
        return self.affine(v, jnp.zeros(sum(self.heights), v.dtype))

    def rmv(self, v: Array) -> Array:
        return block_product(self.in_few_parts(), v, jnp.zeros(sum(self.widths), v.dtype), 0)

    def sums(self, left: Array, right: Array, power: int, axis: int) -> Array:
        return block_sums(self.in_few_parts(), left, right, power, axis)

    def diagonal(self) -> Array:
        if self.is_sparse:
            return self.coordinates().diagonal()
        return jnp.diagonal(self.dense())

    def densified(self) -> "Blocks":
        dense = {place: coordinates.as_dense(block) for place, block in self.blocks.items()}
        return replace(self, blocks=dense)

    def dense(self) -> Array:
        dtype = next(iter(self.blocks.values())).dtype
        grid = [[jnp.zeros((h, w), dtype) for w in self.widths] for h in self.heights]
        for (i, j), block in self.densified().blocks.items():
            grid[i][j] = block * jnp.eye(self.heights[i], dtype=dtype) if block.ndim == 0 else block
        return concatenate(concatenate(row, 1) for row in grid)

    def _assemble(self, jacobian: Jacobian) -> Array:
        """Scale block by block: XLA's fusion of the whole would branch at every entry."""
        if sum(self.widths) <= tiny.MAX_ORDER or len(self.widths) == 1:
            return super()._assemble(jacobian)
        whole, lefts, rights = self.dense(), jacobian.left, jacobian.right
        tops, sides = _starts(self.heights), _starts(self.widths)
        rows = []
        for top, bottom in itertools.pairwise(tops):
            row = []
            for left, right in itertools.pairwise(sides):
                block = lefts[top:bottom, None] * whole[top:bottom, left:right] * rights[left:right]
                if jacobian.shift is not None:
                    on = jnp.eye(bottom - top, right - left, top - left, bool)
                    block = jnp.where(on, block + jacobian.shift[left:right], block)
                row.append(block)
            rows.append(row)
        return concatenate(concatenate(row, 1) for row in rows)

    def coordinates(self) -> Coordinates:
        parts = []
        for block, top, left, height, *_ in self._placed():
            if block.ndim == 0:
                block = coordinates.identity(height, block.dtype) * jnp.asarray(block)
            parts.append((coordinates.as_coordinates(block), top, left))
        return coordinates.gather(parts, (sum(self.heights), sum(self.widths)))


def _starts(sizes: tuple[int, ...]) -> list[int]:
    return [0, *itertools.accumulate(sizes)]
