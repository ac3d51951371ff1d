"""The schedule: every instance gets the first attempt, and those left pending get the fallbacks.

So easy instances neither wait nor pay for hard ones. A *chunk* is the instances of one `vmap`.

| Where | Who loops over the chunks | The fallbacks |
|---|---|---|
| under `jit` | the compiled code, `_on_device` | are always compiled |
| outside it, on an accelerator | the same, with the length rounded up | are compiled when needed |
| outside it, on a CPU | threads of the host, `_from_host` | likewise |

`vmap` of a single solve is turned into the same schedule.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.running.batch import Batch, in_chunk, in_chunks, quickest_chunk
from jaxlm.running.mapped import vmappable
from jaxlm.running.request import Request, footprint, shares_matrices, waits_for_host
from jaxlm.running.slabs import LADDER, Cut, in_slabs, usable_cores
from jaxlm.running.solving import Outcome, fallbacks, first_attempt
from jaxlm.solution import Solution
from jaxlm.support import meshes
from jaxlm.support.compiling import at_top_level, jitted
from jaxlm.support.control import loop
from jaxlm.support.memory import affordable, chunk_bytes
from jaxlm.support.platforms import committed_device, for_platform, platform


class _Settings(NamedTuple):
    # Pending instances may run in groups of max(chunk / 8, 8). A group costs about as much as its
    # slowest member.
    groups_in_a_chunk: int = 8
    least_group: int = 8
    least_for_a_thread: int = 8  # On fewer first attempts, a thread costs more than it saves.
    # A slab is long enough to hide the cost of its call, and short enough to end soon after Ctrl-C.
    chunks_in_a_slab: int = 64
    pending_in_a_slab: int = 8


settings = _Settings()


def run_one(request: Request) -> Outcome:
    request.require_room_for_history(1)
    return _run_one(request) if at_top_level() else vmappable(_run_one, run_many)(request)


def run_many(request: Request, batch: Batch) -> Outcome:
    request.require_room_for_history(batch.size)
    if batch.size == 0:
        return in_chunk(first_attempt, batch, request)
    # Without weights the active set usually ends the solve, and no instance factors on its own.
    shares_work = request.may_be_unweighted and shares_matrices(request, batch)
    batch = batch._replace(shares_work=shares_work)

    def run(request: Request) -> Outcome:
        if not (at_top_level() and meshes.is_on_one_device(request)):
            return _on_device(batch, request)
        return (_from_host if platform().scheduled_by_host else _padded)(batch, request)

    return for_platform(run, request)


def _run_one(request: Request) -> Outcome:
    def run(request: Request) -> Outcome:
        outcome = first_attempt(request)
        return _if_pending(outcome, lambda: fallbacks((request, outcome)))

    return for_platform(run, request)


def _if_pending(outcome: Outcome, finish: Callable[[], Solution]) -> Outcome:
    """The outcome, with its solution replaced by `finish()` if any instance is pending."""
    if at_top_level():
        return outcome._replace(solution=finish()) if np.asarray(outcome.pending).any() else outcome
    solution = lax.cond(jnp.any(outcome.pending), finish, lambda: outcome.solution)
    return outcome._replace(solution=solution)


def _on_device(batch: Batch, request: Request) -> Outcome:
    """The whole schedule in JAX's own loops."""
    width = min(quickest_chunk(footprint(batch, request), batch), batch.size)
    outcome = in_chunks(first_attempt, batch, width, request)
    group = max(width // settings.groups_in_a_chunk, min(width, settings.least_group))
    group = group if platform().groups_pending else 1
    return _if_pending(outcome, lambda: _in_groups(batch, group, request, outcome))


@jitted(0, 1)
def _in_groups(batch: Batch, size: int, request: Request, outcome: Outcome) -> Solution:
    """The fallbacks on the pending instances, so many side by side."""
    pair, count = batch.beside(outcome), jnp.sum(outcome.pending, dtype=jnp.int32)
    queue = jnp.argsort(~outcome.pending)

    def finished(picks: Array) -> Solution:
        return in_chunk(fallbacks, pair, pair.take((request, outcome), lambda leaf: leaf[picks]))

    # Reading from `outcome` and writing to `improved` lets XLA update in place.
    def improve(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        (first, improved), places = state, state[0] + jnp.arange(size, dtype=jnp.int32)
        new = finished(picks := queue[jnp.minimum(places, count - 1)])
        # The copies that pad a group are dropped. On a GPU they can differ, and writes race.
        at = jnp.where(places < count, picks, batch.size)
        return first + size, jax.tree.map(lambda a, b: a.at[at].set(b, mode="drop"), improved, new)

    size, start = affordable(lambda size: finished(queue[:size]), size), outcome.solution
    return loop(lambda state: state[0] < count, improve, (jnp.int32(0), start), batch.size)[1]


def _padded(batch: Batch, request: Request) -> Outcome:
    """The batch lengthened to 2ᵏ or 3·2ᵏ, so that nearby lengths share their compiled code."""
    step = 2 ** max(batch.size.bit_length() - 2, 0)
    size = -(-batch.size // step) * step
    if size == batch.size or sum(a.nbytes for a in batch.mapped_leaves(request)) > chunk_bytes():
        return _on_device(batch, request)
    longer = iter(_resized(size, batch.mapped_leaves(request)))
    outcome = _on_device(batch._replace(size=size), batch.take(request, lambda _: next(longer)))
    return _resized(batch.size, outcome)


@jitted(0)
def _resized(size: int, tree: Any) -> Any:
    return jax.tree.map(lambda array: array[np.arange(size) % len(array)], tree)


def _from_host(batch: Batch, request: Request) -> Outcome:
    """The schedule in NumPy, with a thread for each core."""
    device, request = committed_device(request), batch.take(request, jax.device_get)
    cores = 1 if waits_for_host(request) else usable_cores(request, batch)
    workers = int(np.clip(batch.size // settings.least_for_a_thread, 1, cores))
    width = quickest_chunk(each := footprint(batch, request), batch)
    while width > -(-batch.size // workers):
        width = max(width // LADDER, 1)  # So that each thread gets a chunk.
    with jax.default_device(device) if device else contextlib.nullcontext():
        cut = Cut(width, settings.chunks_in_a_slab, workers, each.result_bytes)
        outcome = in_slabs(first_attempt, batch, request, np.arange(batch.size), cut)
        if (picks := np.flatnonzero(outcome.pending)).size:
            cut = Cut(1, settings.pending_in_a_slab, cores, each.result_bytes)
            new = in_slabs(fallbacks, batch.beside(outcome), (request, outcome), picks, cut)
            for array, rows in zip(*map(jax.tree.leaves, (outcome.solution, new)), strict=True):
                array[picks] = rows
    return jax.device_put(outcome, device)
