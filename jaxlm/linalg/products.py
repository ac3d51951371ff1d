"""Passes over a matrix that is given by its blocks: products with a vector, and sums of sizes."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix, Coordinates, as_dense
from jaxlm.linalg.kernels.native.calls import call_kernel
from jaxlm.linalg.kernels.native.library import kernels_in_use
from jaxlm.support.crossovers import crossovers

# In place of a power of the magnitudes, this asks for the plain product.
_SIGNED = -1

# A vector, or one number for all of its entries. That spares XLA a kernel which only fills one.
Scales = Array | float


class Placed(NamedTuple):
    """A block, and where it lies. A scalar stands for that multiple of the identity.

    The matrix holds `sign` times the block or its transpose, neither of which need be copied.
    """

    block: AnyMatrix
    top: int
    left: int
    height: int
    sign: int = 1
    transposed: bool = False

    def written_out(self) -> Array:
        block = as_dense(self.block)
        block = block if block.ndim else block * jnp.eye(self.height, dtype=block.dtype)
        return self.sign * (block.T if self.transposed else block)


def magnitudes(entries: Array, power: int) -> Array:
    """|entries|^power, where power 0 marks the nonzeros."""
    return jnp.abs(entries) ** power if power else (entries != 0).astype(entries.dtype)


def block_product(
    parts: Sequence[Placed], shape: tuple[int, ...], vector: Array, offset: Scales, axis: int = 1
) -> Array:
    """offset + matrix @ vector, or along axis 0 with the transpose."""
    left, right = (offset, vector) if axis else (vector, offset)
    return block_sums(parts, shape, left, right, _SIGNED, axis)


def times(matrix: AnyMatrix, vector: Array, axis: int = 1) -> Array:
    """matrix @ vector, or along axis 0 with the transpose."""
    return block_product([Placed(matrix, 0, 0, matrix.shape[0])], matrix.shape, vector, 0.0, axis)


def scaled_sums(
    matrix: AnyMatrix, left: Scales, right: Scales, power: int, axis: int, moderate: bool = True
) -> Array:
    """`block_sums` of one matrix."""
    parts = [Placed(matrix, 0, 0, matrix.shape[0])]
    return block_sums(parts, matrix.shape, left, right, power, axis, moderate)


def block_sums(
    parts: Sequence[Placed],
    shape: tuple[int, ...],
    left: Scales,
    right: Scales,
    power: int,
    axis: int,
    moderate: bool = True,
) -> Array:
    """Σ |leftᵢ matrixᵢⱼ rightⱼ|^power along an axis.

    Data are `moderate`: their squares fit in float64. The Jacobian of a function need not be.
    """
    dtype, order = parts[0].block.dtype, 1 if axis else -1
    arrays: list[Any] = [jnp.asarray(side, dtype) for side in (left, right)[::order]]
    arrays += [part.block for part in parts]
    layout = (*shape[::order], *itertools.chain.from_iterable(part[1:] for part in parts))
    flags: dict[str, Any] = {"layout": layout, "power": power, "axis": axis}
    flags["moderate"] = moderate and dtype == jnp.float64
    most = crossovers.kernel_matvec_entries if power == _SIGNED else math.inf
    suitable = (not isinstance(a, Coordinates) and a.size <= most for a in arrays)
    if kernels_in_use() and all(suitable) and all(array.dtype == dtype for array in arrays):
        sums = jax.ShapeDtypeStruct(layout[:1], dtype)
        return call_kernel("jaxlm_sum_blocks", _in_jax, arrays, [sums], **flags)[0]
    return _in_jax(*arrays, **flags)[0]


def _in_jax(
    outer: Array,
    inner: Array,
    *blocks: AnyMatrix,
    layout: tuple[int, ...],
    power: int,
    axis: int,
    moderate: bool,
) -> list[Array]:
    outer, inner = jnp.broadcast_to(outer, layout[0]), jnp.broadcast_to(inner, layout[1])
    total = outer if power == _SIGNED else jnp.zeros_like(outer)
    for k, block in enumerate(blocks):
        top, left, height, sign, transposed = layout[2:][5 * k : 5 * k + 5]
        width = block.shape[1 - transposed] if block.ndim else height
        rows, columns = slice(top, top + height), slice(left, left + width)
        to, of = (rows, columns) if axis else (columns, rows)
        part = _of_block(block, outer[to], inner[of], power, axis ^ transposed, moderate)
        part = -part if power == _SIGNED and sign < 0 else part
        total += jnp.pad(part, (to.start, outer.size - to.stop))
    return [total]


def _of_block(
    block: AnyMatrix, outer: Array, inner: Array, power: int, axis: int, moderate: bool
) -> Array:
    raised = functools.partial(magnitudes, power=power)
    left, right = (outer, inner) if axis else (inner, outer)
    if power == _SIGNED:
        return (block if axis else block.T) @ inner if block.ndim else block * inner  # type: ignore[return-value]
    if isinstance(block, Coordinates):
        return block.totals(raised(block.scaled(left, right)), axis)
    if block.ndim == 0:
        return raised(left * block * right)
    if power == 1 or moderate:
        # XLA multiplies by a vector several times faster than it sums, and a batch can share it.
        return raised(outer) * jnp.tensordot(raised(block), raised(inner), (axis, 0))
    entries = raised(left[:, None] * block * right[None, :])
    return jnp.sum(entries, 1) if axis else jnp.ones_like(left) @ entries
