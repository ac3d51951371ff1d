"""Solves with an explicit dense matrix, each by the kernel that suits its size."""

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.kernels import Solve, lapack, tiny

# From this order on, single-precision factors save more than the extra steps they need.
_SINGLE_PRECISION_ORDER = 96


def factor_dtype(matrix: Array, quick: bool) -> jnp.dtype:
    """The precision in which to factor a well-scaled matrix."""
    single = quick and len(matrix) >= _SINGLE_PRECISION_ORDER
    return jnp.dtype(jnp.float32) if single else matrix.dtype


def general(matrix: Array, quick: bool) -> Solve:
    """b ↦ matrix⁻¹b."""
    if quick and len(matrix) <= tiny.MAX_ORDER:
        inverse = tiny.inverse(matrix)
        return lambda rhs: inverse @ rhs
    packed, places = lapack.lu_with_places(matrix.astype(factor_dtype(matrix, quick)))

    def solve(rhs: Array) -> Array:
        half = lapack.solve_triangular(packed, rhs.astype(packed.dtype), lower=True)
        permuted = lapack.solve_triangular(packed, half, lower=False, unit=True).astype(rhs.dtype)
        return permuted.at[places].get(mode="promise_in_bounds")

    return solve


def inverse(matrix: Array) -> Array:
    return general(matrix, quick=False)(jnp.eye(len(matrix), dtype=matrix.dtype))


def positive_definite(matrix: Array) -> Solve:
    """b ↦ matrix⁻¹b for a symmetric matrix; the result may be NaN if it is indefinite."""
    if len(matrix) <= tiny.MAX_ORDER:
        return general(matrix, quick=True)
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
    if columns <= tiny.MAX_ORDER:
        floor = 4 * jnp.finfo(matrix.dtype).eps * magnitude
        scale = 1 / jnp.sqrt(magnitude + damping)  # Pivoting needs equilibrated columns.
        normal = scale[:, None] * (gram + jnp.diag(jnp.maximum(damping, floor))) * scale
        solve = positive_definite(normal)
        return lambda rhs: scale * solve(scale * (rhs @ matrix))
    upper = lapack.forgiving_cholesky(gram + jnp.diag(damping), magnitude)
    return lambda rhs: lapack.solve_cholesky(upper, rhs @ matrix)
