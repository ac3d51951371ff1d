"""Mapping a function over a batch, a chunk at a time and on all of a CPU's cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linalg.kernels import tiny
from jaxlm.support.compiling import Jitted, at_top_level, jitted

# Matrix entries in a chunk: what stays in a CPU's cache, and what suits an accelerator's memory.
_CPU_CHUNK_ENTRIES, _ACCELERATOR_CHUNK_ENTRIES = 20_000, 2**26
_CPU_MAX_CHUNK = 128
# Instances with more data than this keep all cores busy through BLAS.
_THREADED_INSTANCE_BYTES = 2**21


class Batch(NamedTuple):
    """Which leaves of the inputs have a leading axis, how long it is, and the chunk size if set."""

    mapped: tuple[bool, ...]
    size: int
    chunk_size: int | None = None

    def axes(self, inputs: Any) -> Any:
        """The `in_axes` for `vmap`."""
        return jax.tree.unflatten(
            jax.tree.structure(inputs), [0 if m else None for m in self.mapped]
        )

    def take(self, inputs: Any, pick: Callable[[Any], Any]) -> Any:
        """Apply `pick` to the leaves that have the axis."""
        leaves, structure = jax.tree.flatten(inputs)
        pairs = zip(leaves, self.mapped, strict=True)
        return jax.tree.unflatten(
            structure, [pick(leaf) if mapped else leaf for leaf, mapped in pairs]
        )


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def chunk_size_for(footprint: Callable[[Any], tuple[int, int]], batch: Batch, inputs: Any) -> int:
    if batch.chunk_size is not None:
        return batch.chunk_size
    rows, columns = footprint(batch.take(inputs, lambda leaf: leaf[0]))
    if not on_cpu():
        return max(_ACCELERATOR_CHUNK_ENTRIES // (rows * columns), 1)
    if columns > tiny.MAX_ORDER:  # LAPACK takes them one at a time anyway.
        return 1
    return int(np.clip(_CPU_CHUNK_ENTRIES // (rows * columns), 1, _CPU_MAX_CHUNK))


def in_chunk(fn: Callable[..., Any], axes: Sequence[Any], size: int) -> Callable[..., Any]:
    """`vmap(fn, axes)`. A chunk of one keeps real branches and unbatched kernels."""
    if size > 1:
        return jax.vmap(fn, list(axes))

    def alone(*args: Any) -> Any:
        def unwrap(axis: int | None, leaf: Any) -> Any:
            return leaf if axis is None else jax.tree.map(lambda array: array[0], leaf)

        single = jax.tree.map(unwrap, tuple(axes), args, is_leaf=lambda axis: axis is None)
        return jax.tree.map(lambda array: array[None], fn(*single))

    return alone


def in_chunks(fn: Callable[[Any], Any], inputs: Any, batch: Batch) -> Any:
    """fn on every instance, in chunks of the size that the batch states."""
    return _map(fn, None, batch, batch.size, inputs, 0)


@jitted(0, 1, 2, 3)
def _map(fn: Any, footprint: Any, batch: Batch, count: int, inputs: Any, offset: Array) -> Any:
    """fn on `count` instances from `offset` on."""
    size = min(chunk_size_for(footprint, batch, inputs), count)
    run = in_chunk(fn, [batch.axes(inputs)], size)

    def chunk(start: Array) -> Any:
        return run(batch.take(inputs, lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size)))

    if size == batch.size:
        return run(inputs)
    chunks = lax.map(chunk, offset + jnp.asarray(starts(count, size), jnp.int32))
    return jax.tree.map(lambda array: _without_overlap(array, count), chunks)


def starts(count: int, size: int) -> np.ndarray:
    """Where equal pieces begin. The last overlaps its neighbour, so nothing needs padding."""
    return np.minimum(np.arange(0, count, size), count - size)


def _without_overlap(pieces: Array, count: int) -> Array:
    number, size, *shape = pieces.shape
    rows = pieces.reshape(number * size, *shape)
    if len(rows) == count:
        return rows
    return jnp.concatenate([rows[:-size], rows[len(rows) - size + len(rows) - count :]])


@jitted(1)
def joined(pieces: list[Any], count: int) -> Any:
    """The results of the pieces that `starts` laid out, as one batch."""
    return jax.tree.map(lambda *arrays: _without_overlap(jnp.stack(arrays), count), *pieces)


def _worker_count(inputs: Any, batch: Batch) -> int:
    """XLA runs a loop of small kernels on one core, so the host gives each core a share."""
    if batch.size < 16 or not on_cpu() or not at_top_level():
        return 1
    leaves = jax.tree.leaves(inputs)
    sizes = [
        getattr(a, "nbytes", 0) // (batch.size if m else 1)
        for a, m in zip(leaves, batch.mapped, strict=True)
    ]
    if sum(sizes) > _THREADED_INSTANCE_BYTES:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, batch.size // 8)


def on_all_cores(stage: Jitted, footprint: Any, inputs: Any, batch: Batch) -> Any:
    workers = _worker_count(inputs, batch)
    count = -(-batch.size // workers)
    static = stage, footprint, batch, count
    if workers == 1:
        return _map(*static, inputs, 0)
    inputs = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, inputs)
    first, *others = starts(batch.size, count).astype(np.int32)
    # JAX's settings are local to a thread, so the workers get code that is already compiled.
    compiled = _map.top_level.trace(*static, inputs, first).lower().compile()
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def share(offset: Array) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(inputs, offset))

    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(share, offset) for offset in others]
        return joined([share(first), *(future.result() for future in futures)], batch.size)
