"""The constant Jacobian of a matrix problem, kept as the blocks that the user gave."""

import functools
import itertools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg import coordinates
from jaxlm.linalg.coordinates import AnyMatrix, Coordinates
from jaxlm.linalg.operators import Explicit
from jaxlm.linalg.products import Placed, Scales, block_product, block_sums
from jaxlm.support.numerics import concatenate, diagonal_of
from jaxlm.support.pytree import replace, static


class Blocks(Explicit):
    """A block matrix. Subclasses know a layout, and factor it faster than as a whole.

    Attributes:
        blocks: The nonzero blocks by (block row, block column). A scalar array stands for that
            multiple of the identity.
        heights: The height of each block row.
        widths: The width of each block column.
    """

    blocks: dict[tuple[int, int], AnyMatrix]
    heights: tuple[int, ...] = static()
    widths: tuple[int, ...] = static()

    # Whether low-precision factors lose half of the digits, which further steps must win back.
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
        """How many unknowns a low-precision step removes before it factors."""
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

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.heights), sum(self.widths)

    def affine(self, v: Array, offset: Scales) -> Array:
        """G′v + offset."""
        return block_product(self.in_few_parts(), self.shape, v, offset)

    def mv(self, v: Array) -> Array:
        return self.affine(v, 0.0)

    def rmv(self, v: Array) -> Array:
        return block_product(self.in_few_parts(), self.shape, v, 0.0, axis=0)

    def sums(self, left: Scales, right: Scales, power: int, axis: int) -> Array:
        return block_sums(self.in_few_parts(), self.shape, left, right, power, axis)

    def diagonal(self) -> Array:
        if self.is_sparse:
            return self.coordinates().diagonal()
        return diagonal_of(self.dense())

    def densified(self) -> "Blocks":
        dense = {place: coordinates.as_dense(block) for place, block in self.blocks.items()}
        return replace(self, blocks=dense)

    def dense(self) -> Array:
        parts, (rows, columns) = self.densified().in_few_parts(), self.shape
        if len(parts) == len(self.widths) and len(self.heights) == 1:
            return concatenate((part.written_out() for part in parts), 1)

        # XLA makes one kernel of padded blocks, and one for each block of a wide concatenation.
        def padded(part: Placed) -> Array:
            block, top, left = part.written_out(), part.top, part.left
            below, after = rows - top - block.shape[0], columns - left - block.shape[1]
            return jnp.pad(block, ((top, below), (left, after)))

        return functools.reduce(jnp.add, map(padded, parts))

    def coordinates(self) -> Coordinates:
        parts = []
        for block, top, left, height, *_ in self._placed():
            if block.ndim == 0:
                block = coordinates.identity(height, block.dtype) * jnp.asarray(block)
            parts.append((coordinates.as_coordinates(block), top, left))
        return coordinates.gather(parts, self.shape)


def _starts(sizes: tuple[int, ...]) -> list[int]:
    return [0, *itertools.accumulate(sizes)]
