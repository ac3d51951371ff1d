"""Whether the code being traced is for a CPU or for an accelerator."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.support.compiling import at_top_level

# Part of the key of JAX's caches, so code that was traced for one is not run on the other.
_accelerated = jax.make_user_context(None)


def on_accelerator() -> bool:
    """What `for_platform` has found, or outside it what JAX's default device is."""
    known = _accelerated.value
    return jax.default_backend() != "cpu" if known is None else known


def for_platform(run: Callable[[Any], Any], inputs: Any) -> Any:
    """run(inputs), with `on_accelerator` telling where the inputs are."""

    def told(accelerated: bool) -> Callable[[Any], Any]:
        def there(inputs: Any) -> Any:
            with _accelerated(accelerated):
                return run(inputs)

        return there

    if _accelerated.value is not None or jax.default_backend() == "cpu":
        return run(inputs)
    if not at_top_level():  # Only the compiler will know.
        return lax.platform_dependent(inputs, cpu=told(False), default=told(True))
    device = committed_device(inputs) or next(iter(jnp.zeros(()).devices()))
    return told(device.platform != "cpu")(inputs)


def committed_device(inputs: Any) -> Any:
    """A device that holds some array on purpose, or None if all are left to the default."""
    placed = (a for a in jax.tree.leaves(inputs) if isinstance(a, jax.Array) and a.committed)
    return next((next(iter(array.devices())) for array in placed), None)


def vmap_or_loop(
    in_loop: Callable[..., Any], at_once: Callable[..., Any], batched: Sequence[bool]
) -> Callable[..., Any]:
    """A map over the leading axis of the `batched` arguments: a loop on a CPU, and else `vmap`."""

    def loop(*arrays: Any) -> Any:
        def one(own: dict[int, Any]) -> Any:
            return in_loop(*(own.get(i, array) for i, array in enumerate(arrays)))

        return lax.map(one, dict(itertools.compress(enumerate(arrays), batched)))

    mapped = jax.vmap(at_once, [0 if has_axis else None for has_axis in batched])
    return lambda *arrays: lax.platform_dependent(*arrays, cpu=loop, default=mapped)


def as_on_accelerator() -> Any:
    """A context in which solves take an accelerator's path on any device, to test or count it."""
    return _accelerated(True)
