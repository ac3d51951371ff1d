"""Mapping a function over a batch, a chunk at a time."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linalg.kernels.dense import largest_batched_order
from jaxlm.support import meshes
from jaxlm.support.compiling import jitted
from jaxlm.support.memory import affordable
from jaxlm.support.platforms import on_accelerator

# The matrix entries and the instances that stay in a CPU's cache.
_CPU_CHUNK_ENTRIES, _CPU_MAX_CHUNK = 50_000, 128
# Each chunk scales and examines shared matrices anew, and multiplies by them all at once.
_LEAST_SHARING_CHUNK = 32
# A fit holds several arrays of its Jacobian's size, and its instances differ more in their steps.
_FIT_WEIGHT = 10


class Footprint(NamedTuple):
    """What decides how many instances run side by side.

    Attributes:
        rows, columns: The shape of the matrix that an instance factors.
        calls_lapack: Whether the user's function factors matrices too. A CPU evaluates it one
            instance at a time, so a chunk would only make them wait for each other.
        takes_turns: Whether the host makes the factors or prints the steps, one instance at a time.
    """

    rows: int
    columns: int
    calls_lapack: bool
    takes_turns: bool = False


class Batch(NamedTuple):
    """How a batch is laid out, and how it is to be run.

    Attributes:
        mapped: Which leaves of the inputs have the leading axis.
        size: The length of that axis.
        chunk_size: The user's choice, if any.
        shares_work: Whether most of the work is on matrices that all instances share.
    """

    mapped: tuple[bool, ...]
    size: int
    chunk_size: int | None = None
    shares_work: bool = False

    def axes(self, inputs: Any) -> Any:
        """The `in_axes` for `vmap`."""
        return jax.tree.unflatten(
            jax.tree.structure(inputs), [0 if m else None for m in self.mapped]
        )

    def sharded_leaf(self, inputs: Any) -> Any:
        """The first leaf whose type says that the batch axis is sharded, or None."""
        leaves = itertools.compress(jax.tree.leaves(inputs), self.mapped)
        return next((leaf for leaf in leaves if (meshes.spec_of(leaf) or [None])[0]), None)

    def sharded_like(self, inputs: Any, result: Any) -> Any:
        """The result, with its batch axis sharded as that of the inputs is."""
        if (like := self.sharded_leaf(inputs)) is None:
            return result
        spec = jax.P(jax.typeof(like).sharding.spec[0])
        return jax.tree.map(lambda array: meshes.resharded(array, spec, like), result)

    def take(self, inputs: Any, pick: Callable[[Any], Any]) -> Any:
        """Apply `pick` to the leaves that have the axis."""
        leaves, structure = jax.tree.flatten(inputs)
        pairs = zip(leaves, self.mapped, strict=True)
        return jax.tree.unflatten(
            structure, [pick(leaf) if mapped else leaf for leaf, mapped in pairs]
        )


def quickest_chunk(footprint: Callable[[Any], Footprint], batch: Batch, inputs: Any) -> int:
    """How many instances should run side by side, if memory allows."""
    rows, columns, calls_lapack, takes_turns = footprint(batch.take(inputs, lambda leaf: leaf[0]))
    if takes_turns or (calls_lapack and not on_accelerator()):
        return 1
    if batch.chunk_size is not None or on_accelerator():
        return min(batch.chunk_size or batch.size, batch.size)
    if columns > largest_batched_order():
        return 1
    entries = rows * columns * (_FIT_WEIGHT if rows > 2 * columns else 1)
    least = _LEAST_SHARING_CHUNK if batch.shares_work else 1
    return min(int(np.clip(_CPU_CHUNK_ENTRIES // entries, least, _CPU_MAX_CHUNK)), batch.size)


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
    """fn on every instance, in chunks of the size that the batch states or that memory allows."""
    return map_range(fn, None, batch, batch.size, inputs, 0)


@jitted(0, 1, 2, 3)
def map_range(fn: Any, footprint: Any, batch: Batch, count: int, inputs: Any, offset: Array) -> Any:
    """fn on `count` instances from `offset` on."""

    def chunk(start: Array | int, size: int) -> Any:
        part = batch.take(inputs, lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size))
        return in_chunk(fn, [batch.axes(inputs)], size)(part)

    size = min(
        quickest_chunk(footprint, batch, inputs) if footprint else batch.chunk_size or count, count
    )
    if batch.chunk_size is None and (most := affordable(partial(chunk, 0), size)) < size:
        size = math.ceil(count / math.ceil(count / most))  # Equal chunks overlap least.
    if size == batch.size:
        return in_chunk(fn, [batch.axes(inputs)], size)(inputs)
    chunks = lax.map(
        partial(chunk, size=size), offset + jnp.asarray(starts(count, size), jnp.int32)
    )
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
