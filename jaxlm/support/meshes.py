"""Keeping what JAX's types say about meshes out of code that works on one device's data.

On a mesh with explicit axes, a type says how an array is sharded. Inside `shard_map` it says along
which axes the array varies. The solver's loops and slices would have to spell out both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def spec_of(leaf: Any) -> PartitionSpec | None:
    """How an array's type says that it is sharded, or None if it is not."""
    spec = jax.typeof(leaf).sharding.spec if isinstance(leaf, jax.Array) else ()
    return spec if any(spec) else None  # type: ignore[return-value]


def is_on_one_device(tree: Any) -> bool:
    """Whether no mesh is set, and none of these concrete arrays lives on one."""
    shardings = (getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(tree))
    on_mesh = any(isinstance(sharding, NamedSharding) for sharding in shardings)
    return jax.sharding.get_abstract_mesh().empty and not on_mesh


def resharded(leaf: Any, spec: PartitionSpec, like: Any = None) -> Any:
    """The array with this sharding, on its own mesh or on that of `like`."""
    like = leaf if like is None else like
    mesh = jax.typeof(like).sharding.mesh
    if not isinstance(like, jax.core.Tracer):
        mesh = like.sharding.mesh
    return jax.sharding.reshard(leaf, NamedSharding(mesh, spec))


def replicated(tree: T) -> T:
    """A whole copy of each array on every device."""
    return jax.tree.map(lambda a: a if spec_of(a) is None else resharded(a, PartitionSpec()), tree)


def as_type(array: Any, wanted: Any) -> Array:
    """The array with the dtype and the sharding that a traced function saw."""
    if getattr(array, "dtype", None) != wanted.dtype:
        array = jnp.asarray(array, wanted.dtype)
    return jax.sharding.reshard(array, wanted.sharding) if any(wanted.sharding.spec) else array


def without_mesh(trace: Callable[[], T]) -> T:
    """Trace a function so that it records neither the mesh nor how its values vary over it."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return trace()
    results: list[T] = []
    # A `shard_map` over axes that are already manual does nothing but turn the checks off.
    options: dict[str, Any] = {"in_specs": (), "out_specs": None, "axis_names": set(manual)}
    jax.eval_shape(jax.shard_map(lambda: results.append(trace()), check_vma=False, **options))
    return results[0]


def as_local(fn: Callable[[Any], T], tree: Any) -> T:
    """fn(tree) inside a `shard_map`, for an fn that does not communicate between devices."""
    axes = frozenset().union(*map(_varying, jax.tree.leaves(tree)))
    if not axes:
        return fn(tree)

    def enter(leaf: Any) -> Array:
        # The cast comes first so that a shared array's gradient is summed over the devices.
        varying = lax.pcast(jnp.asarray(leaf), tuple(axes - _varying(leaf)), to="varying")
        return _retype.bind(varying, axes=frozenset())

    return jax.tree.map(lambda leaf: _retype.bind(leaf, axes=axes), fn(jax.tree.map(enter, tree)))


def _varying(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.Array) else frozenset()


def _retyped(aval: Any, *, axes: frozenset[Any]) -> Any:
    if aval.sharding.mesh.empty:  # A constant's type names no mesh.
        whole = jax.P(*[None] * aval.ndim)
        aval = aval.update(sharding=jax.NamedSharding(jax.sharding.get_abstract_mesh(), whole))
    return aval.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))


def _retype_back(cotangent: Any, operand: Any, *, axes: frozenset[Any]) -> list[Any]:
    return [_retype.bind(cotangent, axes=operand.aval.manual_axis_type.varying)]


# The identity, with a new statement of the axes along which its result varies.
_retype = jax.extend.core.Primitive("jaxlm_retype")
_retype.def_impl(lambda array, *, axes: array)
_retype.def_abstract_eval(_retyped)
ad.deflinear2(_retype, _retype_back)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, array, *, axes: [array])
