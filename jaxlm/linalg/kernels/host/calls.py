"""Reaching the host's sparse factors from compiled code.

XLA cannot hold a library's factors, so every solve hands the matrix over, and the host factors it
only if it differs from the last. A solve is thus a pure function, whatever order XLA runs them in.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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

# A solve, its fallbacks and its derivative use up to this many structures in turn.
_STRUCTURES_KEPT = 3


def factor(
    structure: Structure,
    arrays: Sequence[Array],
    product: Solve,
    twin: Callable[..., Array],
) -> Solve:
    """b ↦ J⁻¹b, where the arrays are G's values, left, right and shift, and `product` is v ↦ Jv.

    Exported code cannot call back, so there twin(transpose, *arrays, b) does the work.
    """

    def solve(transpose: bool, _: Any, rhs: Array) -> Array:
        def on_host(*given: Array) -> Array:
            callback = functools.partial(_solve, structure, transpose)
            result = jax.ShapeDtypeStruct(given[-1].shape, given[-1].dtype)
            return jax.pure_callback(callback, result, *given, vmap_method="sequential")

        return _either.bind(
            *arrays, rhs, usual=on_host, exported=functools.partial(twin, transpose)
        )

    forward, backward = (functools.partial(solve, transpose) for transpose in (False, True))
    return lambda rhs: lax.custom_linear_solve(product, rhs, forward, backward)


# SciPy frees SuperLU's memory only on the Python thread that allocated it, and XLA's callbacks get
# a new one each time. So one thread of our own makes, uses and drops all factors.
_worker = ThreadPoolExecutor(1, "jaxlm")
_kept: list[Factoriser] = []  # From the least recently used.


def _solve(structure: Structure, transpose: bool, *arrays: Array) -> np.ndarray:
    stop_if_interrupted()
    *given, rhs = map(np.asarray, arrays)
    return _worker.submit(_solve_here, structure, transpose, given, rhs).result()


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
