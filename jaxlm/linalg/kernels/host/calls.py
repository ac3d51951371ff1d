"""Reaching the host's sparse factors from compiled code.

XLA cannot hold a library's factors, so every solve hands the matrix over, and the host factors it
only if it differs from the last. A solve is thus a pure function, whatever order XLA runs them in.
"""

import atexit
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax import Array, lax
from jax.interpreters import batching, mlir

from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.kernels.host.factors import Factoriser, Structure
from jaxlm.support.compiling import own_settings
from jaxlm.support.interrupts import stop_if_interrupted
from jaxlm.support.threads import Worker

# A solve, its fallbacks and its derivative use up to this many structures in turn.
_STRUCTURES_KEPT = 3
# A forked process has the factors but not their thread, and must still be able to exit.
_SECONDS_TO_FREE = 5


def factor(
    structure: Structure,
    arrays: Sequence[Array],
    product: Solve,
    jax_fallback: Callable[..., Array],
) -> Solve:
    """b ↦ J⁻¹b, where the arrays are G's values, left, right and shift, and `product` is v ↦ Jv.

    Exported code cannot call back, so there jax_fallback(transpose, *arrays, b) does the work.
    """

    def solve(transpose: bool, _: Any, rhs: Array) -> Array:
        def on_host(*given: Array) -> Array:
            # A callback's thread may not have x64 enabled, and would round to float32.
            dtype = given[-1].dtype
            bits = [lax.bitcast_convert_type(array.astype(dtype), np.uint32) for array in given]
            callback = functools.partial(_solve, structure, transpose, dtype)
            result = jax.ShapeDtypeStruct(bits[-1].shape, np.uint32)
            solved = jax.pure_callback(callback, result, *bits, vmap_method="sequential")
            return lax.bitcast_convert_type(solved, dtype)

        return _either.bind(
            *arrays, rhs, usual=on_host, exported=functools.partial(jax_fallback, transpose)
        )

    forward, backward = (functools.partial(solve, transpose) for transpose in (False, True))
    return lambda rhs: lax.custom_linear_solve(product, rhs, forward, backward)


# SciPy frees SuperLU's memory only on the Python thread that allocated it, and XLA's callbacks get
# a new one each time. So one thread of our own makes, uses and drops all factors.
_worker = Worker()
_kept: list[Factoriser] = []  # From the least recently used.


@atexit.register
def _free_factors() -> None:
    """Python would free them on the main thread, and SciPy then makes the process fail."""
    wait([_worker.submit(factoriser.forget) for factoriser in _kept], _SECONDS_TO_FREE)


def _solve(structure: Structure, transpose: bool, dtype: Any, *bits: Array) -> np.ndarray:
    stop_if_interrupted()
    *given, rhs = (np.ravel(np.asarray(array)).view(dtype) for array in bits)
    solved = _worker.submit(_solve_here, structure, transpose, given, rhs).result()
    return solved.view(np.uint32).reshape(bits[-1].shape)


@np.errstate(all="ignore")
def _solve_here(structure: Structure, transpose: bool, given: list[Any], rhs: Any) -> np.ndarray:
    # Devices work side by side, and each needs factors of its own.
    devices, alike = jax.local_device_count(), [f for f in _kept if f.structure == structure]
    ready = [factoriser for factoriser in alike if factoriser.holds(given)]
    if ready or len(alike) >= devices:
        _kept.remove(factoriser := (ready or alike)[0])
    else:
        factoriser = Factoriser(structure)
    _kept.append(factoriser)
    if len(_kept) > _STRUCTURES_KEPT * devices:
        _kept.pop(0).forget()
    if not ready:
        factoriser.factor(given)
    return factoriser.solve(rhs, transpose).astype(rhs.dtype)


# One of two functions whose result is shaped like their last argument, chosen when it is lowered.
_either = jax.extend.core.Primitive("jaxlm_host_solve")


def _lower(context: Any, *arrays: Any, usual: Any, exported: Any) -> Any:
    chosen = exported if context.module_context.lowering_parameters.for_export else usual
    return mlir.lower_fun(own_settings()(chosen), multiple_results=False)(context, *arrays)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **functions: Any) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    rhs = batching.bdim_at_front(arrays[-1], axes[-1], size)
    mapped = {name: jax.vmap(fn, (*axes[:-1], 0)) for name, fn in functions.items()}
    return _either.bind(*arrays[:-1], rhs, **mapped), 0


_either.def_impl(lambda *arrays, usual, exported: usual(*arrays))
_either.def_abstract_eval(lambda *types, **_: types[-1])
batching.primitive_batchers[_either] = _batched
mlir.register_lowering(_either, _lower)
