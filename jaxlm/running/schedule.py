"""Solving one instance or many, so that easy instances neither wait nor compile for hard ones.

Every instance gets the first attempt, a chunk at a time, and only those that it leaves pending go
on. Outside `jit`, the later attempts are not even compiled until one does. `vmap` of a single
instance is turned into the same schedule.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linalg.coordinates import VALID_INDICES
from jaxlm.running.batch import Batch, Footprint, in_chunk, map_range, quickest_chunk
from jaxlm.running.cores import on_all_cores
from jaxlm.running.head_start import with_head_start
from jaxlm.running.request import Request, footprint, shares_matrices, waits_for_host
from jaxlm.running.solving import (
    Outcome,
    all_attempts,
    first_attempt,
    later_attempts,
    solve_instance,
)
from jaxlm.support import meshes
from jaxlm.support.compiling import Jitted, at_top_level, jitted
from jaxlm.support.control import loop
from jaxlm.support.memory import affordable
from jaxlm.support.numerics import sum_of
from jaxlm.support.platforms import for_platform, on_accelerator

# An accelerator takes pending instances in groups, if there are at least this many. A group makes
# every attempt for as long as its slowest member needs, so it is only a small part of a chunk.
_LEAST_GROUP, _GROUPS_IN_A_CHUNK = 8, 32


def run_one(request: Request) -> Outcome:
    request.require_room_for_history(1)
    return (
        for_platform(_in_stages, request)
        if at_top_level()
        else vmappable(_in_one_go, run_many)(request)
    )


def _in_one_go(request: Request) -> Outcome:
    return for_platform(all_attempts, request)


def _in_stages(request: Request) -> Outcome:
    outcome, pending = first_attempt(request)
    return later_attempts(request, outcome) if np.asarray(pending) else outcome


def run_many(request: Request, batch: Batch) -> Outcome:
    request.require_room_for_history(batch.size)
    if batch.size == 0:
        return jax.vmap(first_attempt, [batch.axes(request)])(request)[0]
    return for_platform(functools.partial(_run_batch, batch), request)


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
def chunked(fn: Jitted, chunk_size: int | None) -> Callable[[Any], Any]:
    """fn of a tuple that begins with a request. Its `vmap` goes a chunk at a time."""

    def many(inputs: Any, batch: Batch) -> Any:
        if batch.size == 0:
            return jax.vmap(fn, [batch.axes(inputs)])(inputs)
        return for_platform(
            lambda each: map_range(fn, _first_footprint, batch, batch.size, each, 0), inputs
        )

    return vmappable(functools.partial(for_platform, fn), many, chunk_size)


def _first_footprint(inputs: tuple[Any, ...]) -> Footprint:
    return footprint(inputs[0])


def _run_batch(batch: Batch, request: Request) -> Outcome:
    # Without weights the active set usually ends the solve, and no instance factors on its own.
    batch = batch._replace(shares_work=request.unweighted and shares_matrices(request, batch))
    prepared = with_head_start(request, batch)
    if not (at_top_level() or on_accelerator()):
        return _from_one_queue(*prepared[::-1])
    outcome, pending = on_all_cores(first_attempt, footprint, *prepared, waits_for_host(request))
    if at_top_level() and not np.asarray(pending).any():
        return outcome
    return _finish_pending(batch, request, outcome, pending)


@jitted(0)
def _from_one_queue(batch: Batch, request: Request) -> Outcome:
    """One copy of the solver serves both turns: pending instances rejoin the queue at its end."""
    size, width = batch.size, quickest_chunk(footprint, batch, request)
    if width in (1, size) or not request.method.has_fallbacks:
        return map_range(all_attempts, footprint, batch, size, request, 0)
    run = jax.jit(jax.vmap(solve_instance, [batch.axes(request), None]))

    def chunk(picks: Array, go_on: Array) -> tuple[Outcome, Array]:
        return run(batch.take(request, lambda leaf: leaf.at[picks].get(**VALID_INDICES)), go_on)

    if batch.chunk_size is None:
        width = affordable(lambda k: chunk(jnp.zeros(k, jnp.int32), jnp.array(False)), width)
    first_turn = -(-size // width) * width

    def serve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        head, tail, queue, picks, outcome = state
        go_on = head >= first_turn
        new, pending = chunk(picks, go_on)
        pending &= ~go_on
        # The last instance fills a chunk. It comes to the same end however often it is solved.
        queue = lax.dynamic_update_slice_in_dim(
            queue, jnp.sort(jnp.where(pending, picks, size - 1)), tail, 0
        )
        outcome = jax.tree.map(
            lambda array, rows: array.at[picks].set(rows, **VALID_INDICES), outcome, new
        )
        # If a turn read the queue before it wrote to it, XLA would copy all of it in each turn.
        picks = lax.dynamic_slice_in_dim(queue, head + width, width)
        return head + width, tail + jnp.int32(sum_of(pending)), queue, picks, outcome

    queue = jnp.minimum(jnp.arange(2 * first_turn + width, dtype=jnp.int32), size - 1)
    types = jax.eval_shape(chunk, queue[:width], jnp.array(False))[0]
    blank = jax.tree.map(lambda rows: jnp.zeros((size, *rows.shape[1:]), rows.dtype), types)
    start = jnp.int32(0), jnp.int32(first_turn), queue, queue[:width], blank
    return loop(lambda state: state[0] < state[1], serve, start, 2 * first_turn // width)[-1]


@jitted(0)
def _finish_pending(batch: Batch, request: Request, outcome: Outcome, pending: Array) -> Outcome:
    """The later attempts on the pending instances. A clean batch pays for one branch."""
    finish = functools.partial(_in_groups, batch, request, outcome, pending)
    return lax.cond(jnp.any(pending), finish, lambda: outcome)


def _in_groups(batch: Batch, request: Request, outcome: Outcome, pending: Array) -> Outcome:
    """The instances go in groups while enough are left, and then one by one."""
    count = jnp.sum(pending, dtype=jnp.int32)
    (queue,) = jnp.nonzero(pending, size=batch.size)

    def finished(picks: Array) -> Outcome:
        run = in_chunk(later_attempts, [batch.axes(request), 0], len(picks))
        old = jax.tree.map(lambda array: array[picks], outcome)
        return run(batch.take(request, lambda leaf: leaf[picks]), old)

    def improved_in_groups(size: int, first: Array, turns: Array, so_far: Outcome) -> Outcome:
        # Reading from `outcome` and writing to `improved` lets XLA update in place.
        def improve(turn: Array, improved: Outcome) -> Outcome:
            places = first + turn * size + jnp.arange(size, dtype=jnp.int32)
            new = finished(picks := queue[jnp.minimum(places, count - 1)])
            # The copies that pad a group are dropped. On a GPU they can differ, and writes race.
            targets = jnp.where(places < count, picks, batch.size)
            return jax.tree.map(lambda a, rows: a.at[targets].set(rows, mode="drop"), improved, new)

        return lax.fori_loop(jnp.int32(0), turns, improve, so_far)

    done, so_far, size = jnp.int32(0), outcome, 1
    if on_accelerator() and (chunk := quickest_chunk(footprint, batch, request)) >= _LEAST_GROUP:
        size = max(chunk // _GROUPS_IN_A_CHUNK, _LEAST_GROUP)
        size = affordable(lambda size: finished(queue[:size]), size)
    if size >= _LEAST_GROUP:
        groups = (count + size - _LEAST_GROUP) // size
        done, so_far = groups * size, improved_in_groups(size, done, groups, outcome)
    return improved_in_groups(1, done, count - done, so_far)
