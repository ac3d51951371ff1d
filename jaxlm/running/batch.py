"""Mapping a function over a batch, a chunk at a time."""

import itertools
import math
from collections.abc import Callable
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
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import Node, static


class _Settings(NamedTuple):
    """The size of a chunk on a CPU."""

    entries: int = 50_000  # The matrix entries that stay in the cache.
    largest: int = 128  # More instances would only wait for the slowest.
    least_if_shared: int = 32  # Each chunk scales shared matrices anew, and multiplies all at once.
    fit_weight: int = 4  # A fit holds several arrays of J's size, and its step counts vary more.


settings = _Settings()


class Footprint(Node):
    """What decides how many instances run side by side.

    Attributes:
        rows, columns: The shape of the matrix that an instance factors.
        calls_lapack: Whether the user's function factors matrices too. A CPU evaluates it one
            instance at a time, so a chunk would only make them wait for each other.
        takes_turns: Whether the host makes the factors or prints the steps, one instance at a time.
        result_bytes: About what an instance returns.
    """

    rows: int = static()
    columns: int = static()
    calls_lapack: bool = static()
    takes_turns: bool = static()
    result_bytes: int = static()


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

    def mapped_leaves(self, inputs: Any) -> list[Any]:
        return list(itertools.compress(jax.tree.leaves(inputs), self.mapped))

    def beside(self, results: Any) -> "Batch":
        """The layout of the pair (inputs, results)."""
        return self._replace(mapped=self.mapped + (True,) * len(jax.tree.leaves(results)))

    def sharded_leaf(self, inputs: Any) -> Any:
        """The first leaf whose type says that the batch axis is sharded, or None."""
        leaves = self.mapped_leaves(inputs)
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


def quickest_chunk(footprint: Footprint, batch: Batch) -> int:
    """How many instances should run side by side, if there are as many and memory allows."""
    rows, columns = footprint.rows, footprint.columns
    if footprint.takes_turns or (footprint.calls_lapack and not platform().batches_lapack):
        return 1
    if batch.chunk_size is not None or not platform().chunks_in_cache:
        return batch.chunk_size or batch.size
    if columns > largest_batched_order():
        return 1
    entries = rows * columns * (settings.fit_weight if rows > 2 * columns else 1)
    least = settings.least_if_shared if batch.shares_work else 1
    return int(np.clip(settings.entries // entries, least, settings.largest))


def in_chunk(fn: Callable[[Any], Any], batch: Batch, inputs: Any) -> Any:
    """`vmap(fn)(inputs)`. A chunk of one keeps real branches and unbatched kernels."""
    if len(batch.mapped_leaves(inputs)[0]) != 1:
        return jax.vmap(fn, [batch.axes(inputs)])(inputs)
    return jax.tree.map(lambda array: array[None], fn(batch.take(inputs, lambda leaf: leaf[0])))


@jitted(0, 1, 2)
def in_chunks(
    fn: Callable[[Any], Any], batch: Batch, width: int, inputs: Any, span: Array | None = None
) -> Any:
    """fn on all instances or on a range of them, `width` at a time or as many as memory holds."""

    def chunk(start: Array | int, width: int) -> Any:
        cut = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=width)
        return in_chunk(fn, batch, batch.take(inputs, cut))

    size, width = batch.size, min(width, batch.size)
    if batch.chunk_size is None and (most := affordable(partial(chunk, 0), width)) < width:
        width = math.ceil(size / math.ceil(size / most))  # Equal chunks overlap least.
    if width == size:
        return in_chunk(fn, batch, inputs)

    first, end = (0, size) if span is None else span

    def turn(number: Array, results: Any) -> Any:
        start = first + number * width  # JAX clamps this, so the last chunk overlaps its neighbour.
        write = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(write, results, chunk(start, width))

    types = jax.eval_shape(lambda: chunk(0, width))
    blank = jax.tree.map(lambda rows: jnp.zeros((size, *rows.shape[1:]), rows.dtype), types)
    return lax.fori_loop(0, -((first - end) // width), turn, blank)
