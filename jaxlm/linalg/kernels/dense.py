"""Solves with an explicit dense matrix, each by the kernel that suits its size."""

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.kernels import Solve, lapack, tiny
from jaxlm.linalg.kernels.native.calls import call_kernel
from jaxlm.linalg.kernels.native.library import kernels_in_use

# From this order on, single-precision factors save more than the extra steps they need.
_SINGLE_PRECISION_ORDER = 96
# An inverse takes three times the arithmetic of LU. Up to this order the kernel makes that good.
_LARGEST_COMPILED_INVERSE = 256
# The largest matrix whose principal part the kernel solves with. Its rows must stay in the cache.
LARGEST_PRINCIPAL_ORDER = 1024


def largest_batched_order() -> int:
    """Up to this order, a batch of matrices is inverted in one call. LAPACK takes one at a time."""
    return _LARGEST_COMPILED_INVERSE if kernels_in_use() else tiny.MAX_ORDER


def factor_dtype(matrix: Array, quick: bool) -> jnp.dtype:
    """The precision in which to factor a well-scaled matrix."""
    single = quick and len(matrix) >= _SINGLE_PRECISION_ORDER
    return jnp.dtype(jnp.float32) if single else matrix.dtype


def general(matrix: Array, quick: bool) -> Solve:
    """b ↦ matrix⁻¹b."""
    matrix = matrix.astype(factor_dtype(matrix, quick))
    if quick and len(matrix) <= largest_batched_order():
        return _times(inverse(matrix))
    packed, places = lapack.lu_with_places(matrix)

    def solve(rhs: Array) -> Array:
        half = lapack.solve_triangular(packed, rhs.astype(packed.dtype), lower=True)
        permuted = lapack.solve_triangular(packed, half, lower=False, unit=True).astype(rhs.dtype)
        return permuted.at[places].get(mode="promise_in_bounds")

    return solve


def _times(matrix: Array) -> Solve:
    return lambda rhs: (matrix @ rhs.astype(matrix.dtype)).astype(rhs.dtype)


def inverse(matrix: Array) -> Array:
    """The inverse, which is not finite or is huge if the matrix is singular."""
    if kernels_in_use() and len(matrix) <= _LARGEST_COMPILED_INVERSE:
        return call_kernel("jaxlm_invert", _inverse_in_jax, [matrix], [matrix])[0]
    return _inverse_in_jax(matrix)[0]


def _inverse_in_jax(matrix: Array) -> list[Array]:
    if len(matrix) <= tiny.MAX_ORDER:
        return [tiny.inverse(matrix)]
    return [general(matrix, quick=False)(jnp.eye(len(matrix), dtype=matrix.dtype))]


def solve_principal(transposed: Array, chosen: Array, rhs: Array, shift: float) -> list[Array]:
    """x and Mx, where (M + shift I)x = rhs on the chosen rows and x is zero on the others."""
    arrays = transposed, chosen, rhs, jnp.asarray(shift, rhs.dtype)
    if kernels_in_use() and len(rhs) <= LARGEST_PRINCIPAL_ORDER:
        return call_kernel("jaxlm_solve_principal", _principal_in_jax, arrays, [rhs, rhs])
    return _principal_in_jax(*arrays)


def _principal_in_jax(transposed: Array, chosen: Array, rhs: Array, shift: Array) -> list[Array]:
    """Shapes must not depend on the data, so the other rows stay, as those of an identity."""
    part = jnp.where(chosen[:, None] & chosen, transposed.T, 0) + jnp.diag(
        jnp.where(chosen, shift, 1)
    )
    rhs = jnp.where(chosen, rhs, 0)
    if len(rhs) > tiny.MAX_ORDER:
        x = general(part, quick=False)(rhs)
    else:  # One refinement gives a product with an inverse the accuracy of a solve.
        solve = _times(tiny.inverse(part))
        x = solve(rhs) + solve(rhs - part @ solve(rhs))
    x = jnp.where(chosen, x, 0)
    return [x, x @ transposed]


def positive_definite(matrix: Array) -> Solve:
    """b ↦ matrix⁻¹b for a symmetric matrix; the result may be NaN if it is indefinite."""
    if len(matrix) <= largest_batched_order():
        return _times(inverse(matrix))
    upper = lapack.cholesky(matrix)
    return lambda rhs: lapack.solve_cholesky(upper, rhs)


def damped(matrix: Array, damping: Array, quick: bool) -> Solve:
    """F ↦ argmin ‖matrix d − F‖² + Σ damping d², by the normal equations if `quick`, else QR."""
    rows, columns = matrix.shape
    damping = jnp.broadcast_to(damping, (columns,))
    if not quick:
        q, r = lapack.qr(jnp.concatenate([matrix, jnp.diag(jnp.sqrt(damping))]))
        return lambda rhs: lapack.solve_triangular(r, rhs @ q[:rows], lower=False)

    gram = matrix.T @ matrix
    magnitude = jnp.diagonal(gram)
    if columns <= tiny.MAX_ORDER:  # A larger inverse would lose too much to rounding.
        floor = 4 * jnp.finfo(matrix.dtype).eps * magnitude
        scale = 1 / jnp.sqrt(magnitude + damping)  # Pivoting needs equilibrated columns.
        normal = scale[:, None] * (gram + jnp.diag(jnp.maximum(damping, floor))) * scale
        solve = positive_definite(normal)
        return lambda rhs: scale * solve(scale * (rhs @ matrix))
    upper = lapack.forgiving_cholesky(gram + jnp.diag(damping), magnitude)
    return lambda rhs: lapack.solve_cholesky(upper, rhs @ matrix)
