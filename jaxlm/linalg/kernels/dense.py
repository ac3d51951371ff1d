"""Solves with an explicit dense matrix, each by the kernel that suits its size."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.coordinates import VALID_INDICES
from jaxlm.linalg.kernels import Solve, lapack, tiny
from jaxlm.linalg.kernels.native.calls import call_kernel
from jaxlm.linalg.kernels.native.factors import Factoring
from jaxlm.linalg.kernels.native.library import (
    factors_in_kernels,
    kernels_in_use,
)
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import diagonal_of
from jaxlm.support.platforms import platform


def largest_batched_order() -> int:
    """Up to this order, a batch of matrices is inverted in one call. LAPACK takes one at a time."""
    return crossovers.kernel_lu if kernels_in_use() else tiny.MAX_ORDER


def low_precision_dtype(matrix: Array) -> jnp.dtype:
    """The precision of a well-scaled matrix's low-precision factors."""
    return jnp.dtype(jnp.float32) if len(matrix) >= crossovers.single_precision else matrix.dtype


def general(matrix: Array, low_precision: bool) -> Solve:
    """b ↦ matrix⁻¹b."""
    if factors_in_kernels(len(matrix)):
        single = len(matrix) >= crossovers.single_precision
        factoring = Factoring("square", lapack.lu_with_places, by_lu, single=single)
        return factoring.of([matrix], low_precision)
    if low_precision:
        matrix = matrix.astype(low_precision_dtype(matrix))
    if low_precision and len(matrix) <= largest_batched_order():
        return partial(applied, inverse(matrix))
    return partial(by_lu, *lapack.lu_with_places(matrix))


def product(
    left: Array,
    right: Array,
    transpose_left: bool = False,
    transpose_right: bool = False,
    symmetric: bool = False,
) -> Array:
    """left @ right, or their transposes. XLA is several times slower on a batch of small ones.

    If the result is known to be `symmetric`, the kernel computes only half of it.
    """
    flags = {"transpose_left": transpose_left, "transpose_right": transpose_right}
    flags["symmetric"] = symmetric
    if not kernels_in_use() or max(*left.shape, *right.shape) > crossovers.kernel_product:
        return _product_in_jax(left, right, **flags)[0]
    shape = left.shape[transpose_left], right.shape[not transpose_right]
    result = jax.ShapeDtypeStruct(shape, left.dtype)
    return call_kernel("jaxlm_multiply", _product_in_jax, [left, right], [result], **flags)[0]


def _product_in_jax(
    left: Array, right: Array, transpose_left: bool, transpose_right: bool, symmetric: bool
) -> list[Array]:
    if transpose_right:  # XLA is five times slower if it transposes as it multiplies.
        right = lax.optimization_barrier(right.T)
    return [(left.T if transpose_left else left) @ right]


def applied(matrix: Array, rhs: Array) -> Array:
    """matrix @ rhs in the matrix's precision, which may be the lower."""
    return (matrix @ rhs.astype(matrix.dtype)).astype(rhs.dtype)


def by_lu(packed: Array, places: Array, rhs: Array) -> Array:
    half = lapack.solve_triangular(packed, rhs.astype(packed.dtype), lower=True)
    permuted = lapack.solve_triangular(packed, half, lower=False, unit=True).astype(rhs.dtype)
    return permuted.at[places].get(**VALID_INDICES)


def inverse(matrix: Array) -> Array:
    """The inverse, which is not finite or is huge if the matrix is singular."""
    if kernels_in_use() and len(matrix) <= crossovers.kernel_lu:
        return call_kernel("jaxlm_invert", inverse_in_jax, [matrix], [matrix])[0]
    return inverse_in_jax(matrix)[0]


def inverse_in_jax(matrix: Array) -> list[Array]:
    if len(matrix) <= tiny.MAX_ORDER and not platform().batches_lapack:
        return [tiny.inverse(matrix)]
    # With the transpose's factors, the pivots only reorder the identity. Its zeros are made from
    # the factors, so that XLA writes both in one kernel.
    packed, places = lapack.lu_with_places(matrix.T)
    rows = jnp.where(jnp.arange(len(places))[:, None] == places, 1, 0 * packed.T)
    half = lapack.solve_triangular(packed, rows, lower=False, transpose=True, unit=True)
    return [lapack.solve_triangular(packed, half, lower=True, transpose=True)]


def positive_definite(matrix: Array) -> Solve:
    """b ↦ matrix⁻¹b for a symmetric matrix; the result may be NaN if it is indefinite."""
    if len(matrix) <= largest_batched_order():
        return partial(applied, inverse(matrix))
    return partial(lapack.solve_cholesky, lapack.cholesky(matrix))


def damped(matrix: Array, damping: Array, low_precision: bool) -> Solve:
    """F ↦ argmin ‖matrix d − F‖² + Σ damping d², by the normal equations or else by QR."""
    columns = matrix.shape[1]
    damping = jnp.broadcast_to(damping, (columns,)).astype(matrix.dtype)
    if not low_precision:
        return partial(_by_qr, *_qr_factors(matrix.T, damping))
    if columns <= tiny.MAX_ORDER and lapack.has_compiled_qr(matrix):
        factoring = Factoring("damped", _qr_factors, _by_qr, square=False)
        return factoring.of([matrix.T, damping], low_precision)
    gram = product(matrix, matrix, transpose_left=True)
    magnitude = diagonal_of(gram)
    if columns > tiny.MAX_ORDER:  # A larger inverse would lose too much to rounding.
        upper = lapack.forgiving_cholesky(gram + jnp.diag(damping), magnitude)
        return lambda rhs: lapack.solve_cholesky(upper, rhs @ matrix)
    floor = 4 * jnp.finfo(matrix.dtype).eps * magnitude
    scale = lax.rsqrt(magnitude + damping)  # Pivoting needs equilibrated columns.
    normal = scale[:, None] * (gram + jnp.diag(jnp.maximum(damping, floor))) * scale
    inverted = scale[:, None] * inverse(normal) * scale
    return lambda rhs: inverted @ (rhs @ matrix)


def _qr_factors(columns: Array, damping: Array) -> list[Array]:
    return lapack.stacked_qr(columns.T, jnp.sqrt(damping))[::2]


def _by_qr(top: Array, upper: Array, rhs: Array) -> Array:
    return lapack.solve_triangular(upper, top @ rhs, lower=False)
