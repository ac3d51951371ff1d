"""The inverse of a tiny matrix in array operations, with the batch axis last.

At these sizes a LAPACK call costs more than its arithmetic, and each later solve needs two more.
With the inverse a solve is one product.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.support.compiling import own_settings

MAX_ORDER = 16


@jax.custom_batching.custom_vmap
def inverse(matrix: Array) -> Array:
    """Invert by Gauss–Jordan elimination with partial pivoting."""
    return _invert_lanes(matrix[..., None])[..., 0]


@inverse.def_vmap
def _batched_inverse(size: int, batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    return jnp.moveaxis(_invert_lanes(jnp.moveaxis(matrices, 0, -1)), -1, 0), True


@own_settings()  # A caller's `vmap` traces this anew, outside jaxlm's `jit`.
def _invert_lanes(matrices: Array) -> Array:
    """Invert each matrices[:, :, lane] in place. Rows are not swapped until the end."""
    order, _, lanes = matrices.shape
    index = jnp.arange(order, dtype=jnp.int32)[:, None]

    def find_pivot(work: Array, k: Array | int, turns: Array) -> tuple[Array, Array]:
        # Magnitudes order like their bits. With the row in the last four, one `max` finds both.
        column = lax.dynamic_index_in_dim(work, k, 1, keepdims=False)
        bits = lax.bitcast_convert_type(jnp.abs(column).astype(jnp.float32), jnp.int32)
        keys = jnp.where(turns < 0, bits & -MAX_ORDER | index, -1)
        return column, jnp.max(keys, axis=0) & (MAX_ORDER - 1)

    # The pivot is found a step ahead: carrying it stops XLA from recomputing it for each entry.
    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        work, turns, pivots, column, pivot = state
        chosen, current = index == pivot, index == k
        row = _take(work, pivot[None, None], 0)[0]
        row = jnp.where(current, 1, row) * (1 / lax.dynamic_index_in_dim(row, k, keepdims=False))
        work = jnp.where(chosen[:, None], row, jnp.where(current, 0, work) - column[:, None] * row)
        turns, pivots = jnp.where(chosen, k, turns), jnp.where(current, pivot, pivots)
        return work, turns, pivots, *find_pivot(work, k + 1, turns)

    unused = jnp.full((order, lanes), -1, jnp.int32)
    start = matrices, unused, unused, *find_pivot(matrices, 0, unused)
    work, turns, pivots, *_ = lax.fori_loop(jnp.int32(0), jnp.int32(order), eliminate, start)
    return _take(_take(work, pivots[:, None], 0), turns[None], 1)


def _take(array: Array, indices: Array, axis: int) -> Array:
    return jnp.take_along_axis(array, indices, axis, mode="promise_in_bounds")
