"""Running a two-stage computation on one instance or many.

The first stage is quick and runs on everything, a chunk at a time. The second is thorough and runs
only on the instances that the first marks as pending. Outside `jit` it is not even compiled until
one is. `vmap` of a single instance is turned into the same schedule.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.running.batch import Batch, Footprint, chunk_size_for, in_chunk
from jaxlm.running.cores import on_all_cores
from jaxlm.support import meshes
from jaxlm.support.compiling import Jitted, at_top_level, jitted

# How many pending instances an accelerator takes at once. A group runs every kind of fallback for
# as long as its slowest member needs, so it is small, and is never padded.
_GROUP = 8


class Stages:
    """`first(inputs)` gives (result, pending), and `second(inputs, result)` a better result.

    `footprint(inputs)` says what an instance needs. `prelude(inputs, batch)` may do work that a
    batch has in common, and returns both for the first stage to use.
    `shortcut(inputs)` is a first stage that compiles sooner but may decline an instance, which it
    marks as pending and names in a third result. It is tried outside `jit`.
    `waits_for_host(inputs)` says whether an instance spends its time outside XLA.
    """

    def __init__(
        self,
        first: Callable[[Any], tuple[Any, Array]],
        second: Callable[[Any, Any], Any],
        footprint: Callable[[Any], Footprint],
        prelude: Callable[[Any, Batch], tuple[Any, Batch]] = lambda *both: both,
        shortcut: Callable[[Any], tuple[Any, Array, Array]] | None = None,
        waits_for_host: Callable[[Any], bool] = lambda _: False,
    ) -> None:
        self.first, self.second = Jitted(first), Jitted(second)
        self.footprint, self.prelude, self.waits_for_host = footprint, prelude, waits_for_host
        self.shortcut = shortcut and Jitted(shortcut)
        # The kinds of input for which `first` had to be compiled. The shortcut saves them nothing.
        self.declined: set[int] = set()


def run_one(stages: Stages, inputs: Any, chunk_size: int | None = None) -> Any:
    if not at_top_level():
        return _vmappable(stages, chunk_size)(inputs)
    if stages.waits_for_host(inputs):
        result, pending = stages.first.unoptimised(inputs)
        return stages.second.unoptimised(inputs, result) if np.asarray(pending) else result
    result, pending = _first_results(stages, inputs, lambda stage: stage.top_level(inputs))
    return stages.second(inputs, result) if np.asarray(pending) else result


def _first_results(stages: Stages, inputs: Any, run: Callable[[Jitted], Any]) -> tuple[Any, Array]:
    def kind() -> int:
        leaves, structure = jax.tree.flatten(inputs)
        return hash((structure, *(getattr(leaf, "shape", ()) for leaf in leaves)))

    if stages.shortcut and at_top_level() and not (stages.declined and kind() in stages.declined):
        result, pending, declined = run(stages.shortcut)
        if not (np.asarray(pending).any() and np.asarray(declined).any()):
            return result, pending
        stages.declined.add(kind())
    return run(stages.first)


@functools.cache
def _vmappable(stages: Stages, chunk_size: int | None) -> Callable[[Any], Any]:
    @jax.custom_batching.custom_vmap
    def one(inputs: Any) -> Any:
        result, pending = stages.first(inputs)
        return lax.cond(pending, stages.second, lambda _, result: result, inputs, result)

    @one.def_vmap
    def many(size: int, mapped: list[Any], inputs: Any) -> tuple[Any, Any]:
        batch = Batch(tuple(jax.tree.leaves(mapped)), size, chunk_size)
        result = run_many(stages, meshes.replicated(inputs), batch)
        result = batch.sharded_like(inputs, result)
        return result, jax.tree.map(lambda _: True, result)

    return jax.jit(one)


def run_many(stages: Stages, inputs: Any, batch: Batch) -> Any:
    if batch.size == 0:
        return jax.vmap(stages.first, [batch.axes(inputs)])(inputs)[0]

    def run(accelerated: bool, inputs: Any) -> Any:
        return _run_stages(stages, inputs, batch._replace(accelerated=accelerated))

    accelerated = is_accelerated(inputs)
    if accelerated is not None:
        return run(accelerated, inputs)
    schedules = {"cpu": functools.partial(run, False), "default": functools.partial(run, True)}
    return lax.platform_dependent(inputs, **schedules)


def is_accelerated(inputs: Any) -> bool | None:
    """Whether the data are on an accelerator, or None if only the compiler will know."""
    if jax.default_backend() == "cpu":
        return False
    if not at_top_level():
        return None
    placed = [a for a in jax.tree.leaves(inputs) if isinstance(a, jax.Array) and a.committed]
    return any(device.platform != "cpu" for device in (placed or [jnp.zeros(())])[0].devices())


def _run_stages(stages: Stages, inputs: Any, batch: Batch) -> Any:
    prepared, alone = stages.prelude(inputs, batch), stages.waits_for_host(inputs)
    result, pending = _first_results(
        stages, inputs, lambda stage: on_all_cores(stage, stages.footprint, *prepared, alone)
    )
    if not at_top_level() or np.any(np.asarray(pending)):
        return _second_stage(stages, batch, inputs, result, pending)
    return result


@jitted(0, 1)
def _second_stage(stages: Stages, batch: Batch, inputs: Any, result: Any, pending: Array) -> Any:
    """The second stage on the pending instances: in full groups if they pay, then one by one."""
    count = jnp.sum(pending, dtype=jnp.int32)
    (queue,) = jnp.nonzero(pending, size=batch.size)

    def improved_in_groups(size: int, first: Array, so_far: Any) -> Any:
        run, turns = in_chunk(stages.second, [batch.axes(inputs), 0], size), (count - first) // size

        # Reading from `result` and writing to `improved` lets XLA update in place.
        def improve(turn: Array, improved: Any) -> Any:
            picks = lax.dynamic_slice_in_dim(queue, first + turn * size, size)
            old = jax.tree.map(lambda array: array[picks], result)
            new = run(batch.take(inputs, lambda leaf: leaf[picks]), old)
            return jax.tree.map(lambda array, rows: array.at[picks].set(rows), improved, new)

        def improve_all() -> Any:
            return lax.fori_loop(jnp.int32(0), turns, improve, so_far)

        # A loop with no turns is not enough: XLA would hoist the work on shared data out of it.
        return lax.cond(turns > 0, improve_all, lambda: so_far)

    start, so_far = jnp.int32(0), result
    if (
        batch.accelerated
        and min(chunk_size_for(stages.footprint, batch, inputs), batch.size) >= _GROUP
    ):
        start, so_far = count - count % _GROUP, improved_in_groups(_GROUP, start, result)
    return improved_in_groups(1, start, so_far)
