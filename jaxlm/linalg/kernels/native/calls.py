"""Calling a compiled kernel in place of the JAX function that does the same job."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad, batching, mlir

from jaxlm.support.compiling import jvp_where_moving, own_settings


def call_kernel(
    name: str,
    jax_fallback: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    results: Sequence[Any],
    **flags: Any,
) -> list[Array]:
    """jax_fallback(*arrays, **flags), with results shaped like the given ones, by a kernel.

    Where the code is for another platform, or is being exported, the fallback itself runs. It also
    gives the derivatives.
    """
    shapes = tuple((result.shape, result.dtype) for result in results)
    options = {"name": name, "shapes": shapes, "flags": tuple(flags.items())}
    batch = _kernel.bind(*(a[None] for a in arrays), jax_fallback=jax_fallback, **options)
    return [result[0] for result in batch]


# Every argument has one leading axis. If it is shorter than the batch, neighbours share an entry.
_kernel = jax.extend.core.Primitive("jaxlm_kernel")
_kernel.multiple_results = True


def _count(arrays: Sequence[Any]) -> int:
    return _longest(array.shape[0] for array in arrays)


def _longest(lengths: Iterable[int]) -> int:
    return max(lengths, key=lambda length: length or math.inf)


def _types(*arrays: Any, shapes: Any, **_: Any) -> list[Any]:
    return [jax.core.ShapedArray((_count(arrays), *shape), dtype) for shape, dtype in shapes]


@own_settings()
def _in_jax(*arrays: Array, jax_fallback: Any, flags: Any, **_: Any) -> Sequence[Array]:
    count, one = _count(arrays), functools.partial(jax_fallback, **dict(flags))
    if count == 1:
        return [result[None] for result in one(*(array[0] for array in arrays))]
    axes = [None if len(array) == 1 else 0 for array in arrays]
    whole = [a[0] if len(a) == 1 else jnp.repeat(a, count // max(len(a), 1), 0) for a in arrays]
    return jax.vmap(one, axes)(*whole)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **options: Any) -> Any:
    dots = jvp_where_moving(functools.partial(_in_jax, **options), primals, tangents)[1]
    return _kernel.bind(*primals, **options), dots


def _lower_for_cpu(context: Any, *arrays: Any, **options: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return mlir.lower_fun(_in_jax)(context, *arrays, **options)
    flags = {k: np.array(v, np.int32) if isinstance(v, tuple) else v for k, v in options["flags"]}
    return jax.ffi.ffi_lowering(options["name"])(context, *arrays, **flags)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **options: Any) -> Any:
    """Merge the new axis with the leading one."""
    pairs = zip(arrays, axes, strict=True)
    arrays = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    outer, inner = (_longest(array.shape[axis] for array in arrays) for axis in (0, 1))

    def merged(array: Array) -> Array:
        if array.shape[:2] == (1, 1):
            return array[0]
        whole = jnp.broadcast_to(array, (outer, *array.shape[1:]))
        return whole.reshape(outer * array.shape[1], *array.shape[2:])

    results = _kernel.bind(*map(merged, arrays), **options)
    return [a.reshape(outer, inner, *a.shape[1:]) for a in results], [0] * len(results)


@jax.disable_jit(False)
def _evaluate(*arrays: Array, **options: Any) -> list[Array]:
    return jax.jit(functools.partial(_kernel.bind, **options))(*arrays)


_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(_types)
ad.primitive_jvps[_kernel] = _jvp
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, mlir.lower_fun(_in_jax))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
