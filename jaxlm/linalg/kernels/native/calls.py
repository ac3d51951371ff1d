"""Calling a compiled kernel in place of the JAX function that does the same job."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array
from jax.extend.mlir import ir
from jax.interpreters import batching, mlir

from jaxlm.support.compiling import own_settings

# The version of XLA's interface for custom calls that the kernels are written for.
_TYPED = 4


def call_kernel(
    name: str,
    twin: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    results: Sequence[Array],
    **flags: bool,
) -> list[Array]:
    """twin(*arrays, **flags), whose results are shaped like the given ones, by the named kernel.

    Where the code is for another platform, or is being exported, the twin itself runs.
    """
    shapes = tuple(result.shape for result in results)
    options = {"name": name, "twin": twin, "shapes": shapes, "flags": tuple(flags.items())}
    return [result[0] for result in _kernel.bind(*(a[None] for a in arrays), **options)]


# Every argument has one leading axis, whose length is the batch's, or 1 if the batch shares it.
_kernel = jax.extend.core.Primitive("jaxlm_kernel")
_kernel.multiple_results = True


def _count(arrays: Sequence[Any]) -> int:
    return jnp.broadcast_shapes(*(array.shape[:1] for array in arrays))[0]


def _types(*arrays: Any, shapes: Any, **_: Any) -> list[Any]:
    return [jax.core.ShapedArray((_count(arrays), *shape), arrays[0].dtype) for shape in shapes]


@own_settings()
def _by_twin(*arrays: Array, twin: Any, flags: Any, **_: Any) -> Sequence[Array]:
    whole = [jnp.broadcast_to(array, (_count(arrays), *array.shape[1:])) for array in arrays]
    return jax.vmap(functools.partial(twin, **dict(flags)))(*whole)


def _lower_for_cpu(context: Any, *arrays: Any, **options: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return mlir.lower_fun(_by_twin)(context, *arrays, **options)
    results: Any = jax.ffi.ffi_lowering(options["name"])(context, *arrays, **dict(options["flags"]))
    # JAX marks the call as typed by an optional attribute, which XLA loses in some programs with
    # empty arrays. The standard attributes survive.
    attributes = results[0].owner.attributes
    if "mhlo.backend_config" in attributes:
        attributes["backend_config"] = attributes["mhlo.backend_config"]
        attributes["api_version"] = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), _TYPED)
        del attributes["mhlo.backend_config"]
    return results


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **options: Any) -> Any:
    """Merge the new axis with the leading one."""
    pairs = zip(arrays, axes, strict=True)
    arrays = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    outer, inner = jnp.broadcast_shapes(*(array.shape[:2] for array in arrays))

    def merged(array: Array) -> Array:
        if array.shape[:2] == (1, 1):
            return array[0]
        rest = array.shape[2:]
        return jnp.broadcast_to(array, (outer, inner, *rest)).reshape(outer * inner, *rest)

    results = _kernel.bind(*map(merged, arrays), **options)
    return [a.reshape(outer, inner, *a.shape[1:]) for a in results], [0] * len(results)


_kernel.def_impl(
    lambda *arrays, **options: jax.jit(functools.partial(_kernel.bind, **options))(*arrays)
)
_kernel.def_abstract_eval(_types)
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, mlir.lower_fun(_by_twin))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
