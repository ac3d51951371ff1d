"""`custom_vmap` rules, by which a user's `vmap` runs in chunks as `solve_batch` does."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlm.running.batch import Batch, in_chunk, in_chunks, quickest_chunk
from jaxlm.running.request import footprint
from jaxlm.support import meshes
from jaxlm.support.platforms import for_platform


@functools.cache
def vmappable(
    one: Callable[[Any], Any], many: Callable[[Any, Batch], Any], chunk_size: int | None = None
) -> Callable[[Any], Any]:
    """The function `one`, whose `vmap` is `many`."""
    mapped_one = jax.custom_batching.custom_vmap(lambda inputs: one(inputs))

    @mapped_one.def_vmap
    def rule(size: int, mapped: list[Any], inputs: Any) -> tuple[Any, Any]:
        batch = Batch(tuple(jax.tree.leaves(mapped)), size, chunk_size)
        result = batch.sharded_like(inputs, many(meshes.replicated(inputs), batch))
        return result, jax.tree.map(lambda _: True, result)

    return jax.jit(mapped_one)


@functools.cache
def chunked(fn: Callable[[Any], Any], chunk_size: int | None) -> Callable[[Any], Any]:
    """fn of a tuple that begins with a request. Its `vmap` goes a chunk at a time."""

    def many(inputs: Any, batch: Batch) -> Any:
        def run(inputs: Any) -> Any:
            return in_chunks(fn, batch, quickest_chunk(footprint(batch, inputs), batch), inputs)

        return for_platform(run, inputs) if batch.size else in_chunk(fn, batch, inputs)

    return vmappable(functools.partial(for_platform, fn), many, chunk_size)
