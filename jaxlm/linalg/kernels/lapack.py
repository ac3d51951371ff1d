"""Dense factorisations that are safe under `vmap`.

Batched LAPACK calls share XLA's CPU thread pool and wait on it, so a few independent ones in one
program can deadlock. Every LAPACK call in jaxlm goes through `_unbatched_on_cpu`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.kernels.native.calls import call_kernel
from jaxlm.linalg.kernels.native.library import kernels_in_use
from jaxlm.support.compiling import own_settings
from jaxlm.support.control import repeat
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import all_of, concatenate, diagonal_of, epsilon, positive_or, safe_norm
from jaxlm.support.platforms import platform, vmap_or_loop

# No shift, and then 4ε times each power of 100 that leaves it below 1 in float64.
_MOST_CHOLESKY_TRIES = 9


def _unbatched_on_cpu(
    fn: Callable[..., Any], batchable: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """Make `vmap` of `fn` a loop on a CPU, and elsewhere a batch of it or its `batchable` form.

    A CPU that takes an accelerator's path loops over that form.
    """
    guarded = jax.custom_batching.custom_vmap(fn)

    @guarded.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        in_loop: Callable[..., Any] = guarded
        if batchable and platform().batches_lapack:
            in_loop = _unbatched_on_cpu(batchable)
        result = vmap_or_loop(in_loop, batchable or fn, batched)(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return guarded


# LAPACK is column-major, so these take and return transposes: that costs XLA no copy.


def _lu(matrix: Array) -> tuple[Array, Array]:
    packed, _, order = lax.linalg.lu(matrix.T)
    return packed.T, order


def _lu_of_square(matrix: Array) -> tuple[Array, Array]:
    """jaxlib batches only square LUs. Rows that are added last change no earlier pivot."""
    rows, columns = matrix.shape
    filler = jnp.eye(columns - rows, columns, rows, matrix.dtype)
    packed, order = _lu(jnp.vstack([matrix, filler]))
    return packed[:rows], order


# matrix[:, order] = L U, packed in one array, for a wide matrix. U has a unit diagonal.
lu = _unbatched_on_cpu(_lu, _lu_of_square)


@_unbatched_on_cpu
def lu_with_places(matrix: Array) -> tuple[Array, Array]:
    """Like `lu`, with the inverse order: column j of the matrix is column places[j] of L U."""
    packed, swaps, order = lax.linalg.lu(matrix.T)
    index = jnp.arange(len(matrix), dtype=swaps.dtype)

    def from_order() -> Array:
        return index.at[order].set(index, unique_indices=True)

    def swap(places: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        a, b = pair
        return jnp.where(places == a, b, jnp.where(places == b, a, places)), None

    def from_swaps() -> Array:
        return lax.scan(swap, index, (index, swaps), unroll=crossovers.unrolled_swaps)[0]

    # A GPU fuses a few swaps with what follows, but would launch a kernel for each turn of a scan.
    on_cpu = from_swaps if len(matrix) >= crossovers.long_pivots else from_order
    elsewhere = from_swaps if len(matrix) <= crossovers.unrolled_swaps else from_order
    return packed.T, lax.platform_dependent(cpu=on_cpu, default=elsewhere)


@_unbatched_on_cpu
def _cholesky_in_jax(matrix: Array) -> list[Array]:
    return [lax.linalg.cholesky(matrix.T, symmetrize_input=False).T]


def cholesky(matrix: Array) -> Array:
    """The upper triangular U with UᵀU = matrix, or NaN if there is none."""
    if kernels_in_use() and len(matrix) <= crossovers.kernel_cholesky:
        return call_kernel("jaxlm_cholesky", _cholesky_in_jax, [matrix], [matrix])[0]
    return _cholesky_in_jax(matrix)[0]


@_unbatched_on_cpu
def _eigh_in_jax(matrix: Array) -> list[Array]:
    Q, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return [jnp.vstack([values, Q])]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, in any order, and its eigenvectors as columns."""
    finite = all_of(jnp.isfinite(matrix))  # LAPACK's iterations need not end otherwise.
    matrix, order = jnp.where(finite, matrix, 0), len(matrix)
    if kernels_in_use() and order <= crossovers.kernel_jacobi:
        like = jax.ShapeDtypeStruct((order + 1, order), matrix.dtype)
        (table,) = call_kernel("jaxlm_diagonalise", _eigh_in_jax, [matrix], [like])
    else:
        (table,) = _eigh_in_jax(matrix)
    return jnp.where(finite, table[0], jnp.nan), table[1:]


@_unbatched_on_cpu
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and V with matrix = U diag(σ) Vᵀ, for a tall matrix."""
    finite = jnp.isfinite(matrix).all()
    left, values, rows = lax.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return left, jnp.where(finite, values, jnp.nan), rows.T


def _lapack_qr(matrix: Array) -> tuple[Array, Array]:
    q, r = lax.linalg.qr(matrix, full_matrices=False)
    return q, r


@own_settings()
def householder_qr(matrix: Array) -> tuple[Array, Array]:
    """QR in array operations. A GPU's own routine takes a batch one tall matrix at a time."""
    rows, size = matrix.shape
    if size > crossovers.batched_qr:
        return _lapack_qr(matrix)
    index = jnp.arange(rows)

    def reflect(v: Array, columns: Array) -> Array:
        return columns - 2 * (columns @ v)[:, None] * v

    def eliminate(columns: Array, k: Array) -> tuple[Array, Array]:
        below = jnp.where(index >= k, columns[k], 0)
        v = jnp.where(index == k, below + jnp.copysign(safe_norm(below), below), below)
        v /= positive_or(safe_norm(v), 1.0)
        return reflect(v, columns), v

    columns, normals = lax.scan(eliminate, matrix.T, jnp.arange(size))
    eye = jnp.eye(size, rows, dtype=matrix.dtype)
    q, _ = lax.scan(lambda q, v: (reflect(v, q), None), eye, normals, reverse=True)
    return q.T, jnp.triu(columns.T[:size])


# The thin QR factors of a matrix that is at least as tall as it is wide.
qr = _unbatched_on_cpu(_lapack_qr, householder_qr)


def has_compiled_qr(matrix: Array) -> bool:
    return kernels_in_use() and matrix.size + matrix.shape[1] ** 2 <= crossovers.kernel_qr_entries


def stacked_qr(matrix: Array, diagonal: Array) -> list[Array]:
    """The factors in [matrix; diag(diagonal)] = [topᵀ; bottomᵀ] upper."""
    if not has_compiled_qr(matrix):
        return _stacked_qr_in_jax(matrix.T, diagonal)
    square = jax.ShapeDtypeStruct(diagonal.shape * 2, matrix.dtype)
    results = square.update(shape=matrix.shape[::-1]), square, square
    return call_kernel("jaxlm_orthogonalise", _stacked_qr_in_jax, [matrix.T, diagonal], results)


def _stacked_qr_in_jax(columns: Array, diagonal: Array) -> list[Array]:
    q, upper = qr(concatenate([columns.T, jnp.diag(diagonal)]))
    return [q[: columns.shape[1]].T, q[columns.shape[1] :].T, upper]


@_unbatched_on_cpu
def singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """The singular values, from the largest, and the right singular vectors as rows."""
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return values, vectors


@functools.cache
def _triangular(lower: bool, transpose: bool, unit: bool) -> Callable[[Array, Array], Array]:
    def solve(matrix: Array, rhs: Array) -> Array:
        columns = rhs.reshape(len(rhs), -1)
        flags = {"lower": not lower, "transpose_a": not transpose, "unit_diagonal": unit}
        solved = lax.linalg.triangular_solve(matrix.T, columns, left_side=True, **flags)
        return solved.reshape(rhs.shape)

    return _unbatched_on_cpu(solve)


def _substitute_in_jax(matrix: Array, rhs: Array, **flags: bool) -> list[Array]:
    return [_triangular(**flags)(matrix, rhs)]


def _substitute(matrix: Array, rhs: Array, **flags: bool) -> Array:
    """BLAS copies the whole triangle even for one column, and takes ten times the kernel's time."""
    if rhs.ndim == 1 and kernels_in_use():
        return call_kernel("jaxlm_substitute", _substitute_in_jax, [matrix, rhs], [rhs], **flags)[0]
    return _substitute_in_jax(matrix, rhs, **flags)[0]


def solve_triangular(
    matrix: Array, rhs: Array, *, lower: bool, transpose: bool = False, unit: bool = False
) -> Array:
    """Solve with one triangle of `matrix`, or with its transpose. Linear in `rhs` for JAX."""
    if rhs.size == 0:
        return rhs
    substitute = functools.partial(_substitute, matrix, lower=lower, unit=unit)
    # The factors are never differentiated, so JAX never calls the product it is given.
    return lax.custom_linear_solve(
        lambda v: v,
        rhs,
        solve=lambda _, b: substitute(b, transpose=transpose),
        transpose_solve=lambda _, b: substitute(b, transpose=not transpose),
    )


def solve_cholesky(upper: Array, rhs: Array) -> Array:
    """Solve UᵀU x = rhs."""
    half = solve_triangular(upper, rhs, lower=False, transpose=True)
    return solve_triangular(upper, half, lower=False)


def forgiving_cholesky(matrix: Array, magnitude: Array) -> Array:
    """Factor a matrix that is positive definite but for rounding errors of `magnitude` · ε.

    Damping below rounding level breaks the factorisation; more is added until it succeeds.
    """
    eps = epsilon(matrix)

    def failed(state: tuple[Array, Array]) -> Array:
        upper, extra = state
        return ~jnp.all(jnp.isfinite(diagonal_of(upper))) & (extra < 1)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, extra = state
        return cholesky(matrix + jnp.diag(extra * magnitude)), jnp.maximum(100 * extra, 4 * eps)

    start = jnp.full_like(matrix, jnp.nan), jnp.zeros((), matrix.dtype)
    return repeat(failed, retry, start, _MOST_CHOLESKY_TRIES)[0]
