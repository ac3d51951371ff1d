"""Small array functions that are safe where the obvious ones are not."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.support.crossovers import crossovers
from jaxlm.support.platforms import platform


def epsilon(array: Any) -> float:
    """The spacing of floating-point numbers at 1 in the array's precision."""
    return float(jnp.finfo(array.dtype).eps)


def underflow(array: Any) -> float:
    """The least normal number. A CPU flushes anything smaller to zero, and a GPU keeps it.

    A subnormal number has lost its digits, and its reciprocal overflows, so it counts as zero.
    """
    return float(jnp.finfo(jnp.result_type(array, 1.0)).tiny)


def _reduced(reduce: Callable[..., Array], values: Array, neutral: float) -> Array:
    """A reduction of all entries. It is folded into two short ones if XLA then fuses it whole."""
    longest = platform().longest_fused_reduction
    if not (longest and longest < values.size <= longest**2):
        return reduce(values)
    rows = -(-values.size // longest)
    table = pad_to(values.ravel(), rows * -(-values.size // rows), neutral).reshape(rows, -1)
    return reduce(lax.optimization_barrier(reduce(table, 0)))


def any_of(flags: Array) -> Array:
    return _reduced(jnp.any, flags, False)


def all_of(flags: Array) -> Array:
    return _reduced(jnp.all, flags, True)


def sum_of(values: Array) -> Array:
    return _reduced(jnp.sum, values, 0)


def norm_inf(values: Array) -> Array:
    """‖values‖∞: infinite if any is NaN, and 0 if there are none.

    XLA's `max` drops NaN on large CPU arrays, which would let a NaN instance pass as solved.
    """
    return _reduced(jnp.max, magnitudes(values), 0) if values.size else jnp.zeros((), values.dtype)


def magnitudes(values: Array) -> Array:
    """|values|, with NaN as the largest of all."""
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values))


def inner(a: Array, b: Array) -> Array:
    """aᵀb in one kernel."""
    return sum_of(a * b) if a.size <= crossovers.fused_inner_product else jnp.dot(a, b)


def norm(values: Array) -> Array:
    """The 2-norm of a vector."""
    return jnp.sqrt(inner(values, values))


def norm_1(values: Array) -> Array:
    """‖values‖₁."""
    return inner(jnp.abs(values), jnp.ones_like(values))


def safe_norm(values: Array) -> Array:
    """The 2-norm of a vector whose squares might underflow or overflow."""
    scale = positive_or(norm_1(values), 1.0)
    return scale * norm(values / scale)


def power_of_two(values: Array) -> Array:
    """The nearest power of two, by which scaling is exact; 1 for a value that is no scale."""
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{info.bits}"))
    rounded = (bits + (1 << (info.nmant - 1))) & -(1 << info.nmant)
    return positive_or(lax.bitcast_convert_type(rounded, values.dtype), 1.0)


def safe_sqrt(values: Array) -> Array:
    """√max(values, 0), with slope 0 at 0 instead of infinity. NaN stays NaN."""
    zero = values <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, values)))


def positive_or(values: Array, fallback: Array | float) -> Array:
    """The values where they can serve as a scale, and the fallback elsewhere."""
    return jnp.where((values >= underflow(values)) & (values < jnp.inf), values, fallback)


def inset(bound: Array) -> Array:
    """The least move that leaves a bound. From zero, it is one whose inverse square is finite."""
    info = jnp.finfo(bound.dtype)
    return positive_or(info.eps * jnp.abs(bound), float(info.tiny) ** 0.4)


def scattered(shape: tuple[int, ...], dtype: Any, seed: Array | int = 0) -> Array:
    """Fixed pseudo-random numbers in [−1, 1), from an integer hash that XLA fuses.

    `jax.random.uniform` adds six fusions at each use, and takes 2.5 times as long to compile.
    """
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits += (jnp.asarray(seed, jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):  # The finaliser of MurmurHash3.
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    return ((bits ^ (bits >> 16)) >> 8).astype(dtype) / 2**23 - 1


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal` of a square matrix as a slice, which XLA fuses better than a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def pad_to(values: Array, size: int, fill: float = 0.0) -> Array:
    """A vector lengthened at its end."""
    return jnp.pad(values, (0, size - values.size), constant_values=fill)


def concatenate(parts: Iterable[Array], axis: int = 0) -> Array:
    """`jnp.concatenate` without the empty parts.

    XLA's simplifier fails on an empty slice of a concatenation that has one. It then crashes, or
    leaves the program's LAPACK calls in a form that cannot run.
    """
    parts = list(parts)
    parts = [part for part in parts if part.shape[axis]] or parts[:1]
    if platform().fuses_concatenations:
        return jnp.concatenate(parts, axis)
    ends = list(itertools.accumulate(part.shape[axis] for part in parts))

    def padded(part: Array, end: int) -> Array:
        widths = [(0, 0)] * part.ndim
        widths[axis] = end - part.shape[axis], ends[-1] - end
        return jnp.pad(part, widths)

    return functools.reduce(jnp.add, map(padded, parts, ends))


def split(vector: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Cut a vector into consecutive parts."""
    ends = itertools.accumulate(sizes)
    return [vector[end - size : end] for size, end in zip(sizes, ends, strict=True)]
