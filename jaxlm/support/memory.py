"""How many instances, or passes through a function, fit in a device's memory side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxlm.support.platforms import platform


class _Settings(NamedTuple):
    fraction: float = 1 / 4  # Of the device. The rest is for the data and the caller's model.
    unstated_bytes: int = 2**32  # A CPU states no limit. This gives each of its threads 1 GiB.


settings = _Settings()


def chunk_bytes() -> int:
    stated = jax.local_devices()[0].memory_stats() if platform().has_own_memory else None
    return int(settings.fraction * (stated or {}).get("bytes_limit", settings.unstated_bytes))


def affordable(run: Callable[[int], Any], size: int) -> int:
    """`size`, or fewer if run(size), which is only traced, would need too much memory.

    Where it fits, JAX's caches keep the trace for the real call.
    """
    needed = _peak_bytes(jax.make_jaxpr(lambda: run(size))().jaxpr) if size > 1 else 0
    return size if needed <= chunk_bytes() else max(size * chunk_bytes() // needed, 1)


def fits_side_by_side(fn: Callable[[Array], Array], x: Array, count: int) -> bool:
    """Whether so many calls of fn surely fit at once. It is quicker to tell than `affordable`."""
    return count * _peak_bytes(jax.make_jaxpr(fn)(x).jaxpr) <= chunk_bytes()


def in_parts(fn: Callable[[Array], Array], seeds: Array) -> Array:
    """`vmap(fn)(seeds)`, a few seeds at a time if all would not fit.

    A function that broadcasts x against itself needs n² entries for each of its n seeds.
    """
    size = affordable(lambda k: jax.vmap(fn)(seeds[:k]), len(seeds))
    return jax.vmap(fn)(seeds) if size == len(seeds) else lax.map(fn, seeds, batch_size=size)


def _peak_bytes(jaxpr: Jaxpr) -> int:
    """The most bytes of intermediate arrays alive at once, if XLA were to fuse nothing."""
    last_use = {v: i for i, eqn in enumerate(jaxpr.eqns) for v in eqn.invars if isinstance(v, Var)}
    last_use |= {v: len(jaxpr.eqns) for v in jaxpr.outvars if isinstance(v, Var)}
    freed, alive, peak = [0] * (len(jaxpr.eqns) + 1), 0, 0
    for i, eqn in enumerate(jaxpr.eqns):
        for result in eqn.outvars:
            size = result.aval.size * result.aval.dtype.itemsize  # type: ignore[attr-defined]
            alive += size
            freed[last_use.get(result, i)] += size
        peak = max(peak, alive + max(map(_peak_bytes, _bodies(eqn)), default=0))
        alive -= freed[i]
    return peak


def _bodies(eqn: Any) -> list[Jaxpr]:
    """The programs that an operation calls. jaxlm's own calls hold theirs as a function."""
    if eqn.primitive.name in ("jaxlm_sealed_call", "jaxlm_in_turns"):
        return [jax.make_jaxpr(eqn.params["fn"])(*(v.aval for v in eqn.invars)).jaxpr]
    return list(jaxprs_in_params(eqn.params))
