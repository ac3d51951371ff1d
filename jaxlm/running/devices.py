"""Spreading a batch over a mesh of devices, and feeding it from the host in parts."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from jaxlm.problems import inputs
from jaxlm.running.batch import Batch
from jaxlm.running.request import Request
from jaxlm.solution import Solution
from jaxlm.support import meshes
from jaxlm.support.compiling import at_top_level, jitted
from jaxlm.support.pytree import is_traced

_PROGRESS_UPDATES = 20

Solver = Callable[[Batch | None, Request], Solution]


def solve_where_placed(solve: Solver, batch: Batch | None, request: Request) -> Solution:
    """Solve on the devices that the types of the data name, or locally inside a `shard_map`."""
    if at_top_level() and meshes.is_on_one_device(request):
        return solve(batch, request)
    like = batch and batch.sharded_leaf(request)
    if batch is None or like is None:
        return meshes.as_local(functools.partial(solve, batch), meshes.replicated(request))
    if request.problem.is_tied_to_mesh():
        return batch.sharded_like(request, solve(batch, meshes.replicated(request)))
    axes = jax.typeof(like).sharding.spec[0]
    mesh = jax.typeof(like).sharding.mesh if is_traced(like) else like.sharding.mesh
    return _solve_in_shares(
        solve, mesh, axes if isinstance(axes, tuple) else (axes,), batch, request
    )


def solve_on_mesh(solve: Solver, mesh: Mesh, batch: Batch, request: Request) -> Solution:
    """Split the batch over all of a mesh's devices."""
    if request.problem.is_tied_to_mesh():
        raise ValueError(
            "fn closes over an array that lives on a mesh, so the batch cannot be split. Pass that "
            "array in args instead, wrapped in jaxlm.Shared(...)."
        )
    # Outside `jax.set_mesh`, a result whose type named the mesh would break the caller's code.
    if jax.sharding.get_abstract_mesh().empty and not any(
        map(meshes.spec_of, jax.tree.leaves(request))
    ):
        mesh = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    return _solve_in_shares(solve, mesh, mesh.axis_names, batch, request)


@jitted(0, 1, 2, 3)
def _solve_in_shares(
    solve: Solver, mesh: Mesh | AbstractMesh, axes: tuple[str, ...], batch: Batch, request: Request
) -> Solution:
    """Each device solves its share on its own: nothing is communicated within the iteration."""
    devices = math.prod(mesh.shape[axis] for axis in axes)
    share = -(-batch.size // devices)
    extra = share * devices - batch.size
    if extra:
        request = batch.take(
            meshes.replicated(request),
            lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[:1], extra, 0)]),
        )
    split, whole = PartitionSpec(axes), PartitionSpec()
    specs = jax.tree.unflatten(
        jax.tree.structure(request), [split if m else whole for m in batch.mapped]
    )
    if mesh.explicit_axes:
        request = jax.tree.map(
            lambda leaf, spec: jax.sharding.reshard(leaf, NamedSharding(mesh, spec)), request, specs
        )
    local = functools.partial(solve, batch._replace(size=share))
    solution = jax.shard_map(local, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)(
        request
    )
    if not extra:
        return solution
    return jax.tree.map(lambda array: array[: batch.size], meshes.replicated(solution))


def solve_in_parts(solve: Solver, batch: Batch, request: Request, progress: bool) -> Solution:
    """Cut the batch on the host, if its data live there or its progress is to be shown."""
    mapped = batch.mapped_leaves(request)
    on_host = sum(leaf.nbytes for leaf in mapped if isinstance(leaf, np.ndarray))
    parts = max(-(-on_host // inputs.HOST_BYTES), _PROGRESS_UPDATES if progress else 1)
    if parts == 1 or batch.size == 0 or not at_top_level() or any(map(meshes.spec_of, mapped)):
        return solve(batch, request)

    size = min(max(-(-batch.size // parts), batch.chunk_size or 1), batch.size)
    pieces: list[Any] = []
    with tqdm(total=batch.size, unit="instance", disable=not progress) as bar:
        # The last part overlaps its neighbour, so that all have one shape.
        for start in np.minimum(np.arange(0, batch.size, size), batch.size - size).tolist():
            part = batch.take(request, lambda leaf, start=start: _cut(leaf, start, size))  # type: ignore[misc]
            pieces.append(jax.block_until_ready(solve(batch._replace(size=size), part)))
            bar.update(start + size - bar.n)
    last = batch.size - size * (len(pieces) - 1)
    return jax.tree.map(lambda *rows: jnp.concatenate([*rows[:-1], rows[-1][-last:]]), *pieces)


def _cut(leaf: Any, start: int, size: int) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf[start : start + size]
    return jax.lax.dynamic_slice_in_dim(leaf, start, size)
