"""Calling a function that factors matrices, so that no `vmap` batches its LAPACK calls on a CPU.

Two batched LAPACK calls in one program can deadlock. A caller's `vmap` may come after any number of
derivatives, which `custom_vmap` does not survive, so this primitive holds the call through them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching, mlir

from jaxlm.support.compiling import jvp_where_moving, own_settings
from jaxlm.support.platforms import vmap_or_loop

_Flat = Callable[..., list[Array]]

# `linear` marks the tangents and cotangents. A batch of those alone shares one factorisation.
_call = jax.extend.core.Primitive("jaxlm_in_turns")
_call.multiple_results = True


def in_turns(fn: Callable[..., Array]) -> Callable[..., Array]:
    """fn from arrays to a float array, where fn closes over no traced value."""
    return lambda *arrays: _bind(lambda *arrays: [fn(*arrays)], arrays, [False] * len(arrays))[0]


def _bind(fn: _Flat, arrays: Sequence[Any], linear: Sequence[bool]) -> list[Array]:
    # A caller's transformation traces fn outside jaxlm's `jit`.
    return _call.bind(*arrays, fn=own_settings()(fn), linear=tuple(linear))


def _evaluate(*arrays: Array, fn: _Flat, **_: Any) -> list[Array]:
    return fn(*arrays)


def _types(*types: Any, fn: _Flat, **_: Any) -> tuple[list[Any], Any]:
    traced = jax.make_jaxpr(fn)(*types)
    return traced.out_avals, traced.effects


def _jvp(primals: Any, tangents: Any, *, fn: _Flat, linear: tuple[bool, ...]) -> Any:
    moving = [i for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)]
    count, zeros = len(primals), [ad.Zero(jax.typeof(primal)) for primal in primals]

    def tangent(*arrays: Array) -> list[Array]:
        dots = dict(enumerate(zeros)) | dict(zip(moving, arrays[count:], strict=True))
        return jvp_where_moving(fn, arrays[:count], list(dots.values()))[1]

    dots = [tangents[i] for i in moving]
    values = _call.bind(*primals, fn=fn, linear=linear)
    return values, _bind(tangent, [*primals, *dots], [*linear, *[True] * len(dots)])


def _transposed(cotangents: Any, *arrays: Any, fn: _Flat, linear: tuple[bool, ...]) -> list[Any]:
    known = [not ad.is_undefined_primal(array) for array in arrays]
    types = {i: array.aval for i, array in enumerate(arrays) if not known[i]}

    def pull_back(*given: Array) -> list[Array]:
        rest = iter(given)
        values = [next(rest) if is_known else None for is_known in known]
        zeros = {i: jnp.zeros(aval.shape, aval.dtype) for i, aval in types.items()}
        back = jax.vjp(lambda dots: fn(*(dots.get(i, a) for i, a in enumerate(values))), zeros)[1]
        return list(back(list(rest))[0].values())

    given = [*itertools.compress(arrays, known), *map(ad.instantiate_zeros, cotangents)]
    marks = [*itertools.compress(linear, known), *[True] * len(cotangents)]
    results = iter(_bind(pull_back, given, marks))
    return [None if is_known else next(results) for is_known in known]


def _batched(arrays: Any, axes: Any, *, fn: _Flat, linear: tuple[bool, ...]) -> Any:
    arrays = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]
    batched = [axis is not None for axis in axes]
    if all(itertools.compress(linear, batched)):
        mapped = jax.vmap(fn, [0 if has_axis else None for has_axis in batched])
    else:
        mapped = vmap_or_loop(fn, fn, batched)
    results = _bind(mapped, arrays, linear)
    return results, [0] * len(results)


_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(_types)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
