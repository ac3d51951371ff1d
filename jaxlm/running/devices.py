"""Spreading a batch over a mesh of devices, and feeding it from the host in slabs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from tqdm.auto import tqdm

from jaxlm.problems import inputs
from jaxlm.running.batch import Batch, joined, starts
from jaxlm.running.request import Request
from jaxlm.solution import Solution
from jaxlm.support.compiling import at_top_level, jitted

_PROGRESS_UPDATES = 20

Solver = Callable[[Batch, Request], Solution]


@jitted(0, 1, 2)
def solve_on_mesh(solve: Solver, mesh: Mesh, batch: Batch, request: Request) -> Solution:
    """Each device solves its share on its own: nothing is communicated within the iteration."""
    share = -(-batch.size // mesh.size)
    extra = share * mesh.size - batch.size
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs = jax.tree.unflatten(
        jax.tree.structure(request), [split if m else whole for m in batch.mapped]
    )
    local = functools.partial(solve, batch._replace(size=share))
    automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    sharded = jax.shard_map(
        local, mesh=automatic, in_specs=(specs,), out_specs=split, check_vma=False
    )
    if not extra:
        return sharded(request)
    padded = batch.take(
        request, lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[:1], extra, 0)])
    )
    return jax.tree.map(lambda array: array[: batch.size], sharded(padded))


def solve_in_slabs(solve: Solver, batch: Batch, request: Request, progress: bool) -> Solution:
    """Cut the batch on the host, if its data live there or its progress is to be shown."""
    mapped = [leaf for leaf, m in zip(jax.tree.leaves(request), batch.mapped, strict=True) if m]
    on_host = sum(leaf.nbytes for leaf in mapped if isinstance(leaf, np.ndarray))
    slabs = max(-(-on_host // inputs.HOST_BYTES), _PROGRESS_UPDATES if progress else 1)
    if slabs == 1 or batch.size == 0 or not at_top_level():
        return solve(batch, request)

    size = min(max(-(-batch.size // slabs), batch.chunk_size or 1), batch.size)
    pieces: list[Any] = []
    with tqdm(total=batch.size, unit="instance", disable=not progress) as bar:
        for start in starts(batch.size, size).tolist():
            slab = batch.take(request, lambda leaf, start=start: _cut(leaf, start, size))  # type: ignore[misc]
            pieces.append(jax.block_until_ready(solve(batch._replace(size=size), slab)))
            bar.update(start + size - bar.n)
    return joined(pieces, batch.size)


def _cut(leaf: Any, start: int, size: int) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf[start : start + size]
    return jax.lax.dynamic_slice_in_dim(leaf, start, size)
