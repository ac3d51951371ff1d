"""What differs between a CPU and an accelerator, and which of them the traced code is for."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.support.compiling import at_top_level


class Platform(NamedTuple):
    """The choices that depend on the device. An algorithm asks for a choice, never for the device.

    A CPU pays for arithmetic and for cache misses. An accelerator pays for each kernel that it
    launches, and waits for the host at each branch and each turn of a loop.
    """

    # Control flow
    branches_are_cheap: bool  # If not, `rarely(cheap=True)` selects instead of branching.
    newton_trials: int | None  # A fixed number on each factorisation needs no loop.
    # What XLA fuses
    recomputes_values: bool  # XLA recomputes a value in each consumer, unless `materialised`.
    longest_fused_reduction: int | None  # A longer one is split in two, which gains up to 8%.
    fuses_concatenations: bool  # If not, padded arrays are added instead.
    fuses_scales: bool  # If not, the derivative assembles diag(left) G′ diag(right) once.
    # Linear algebra
    runs_kernels: bool  # Whether jaxlm's compiled kernels can be called.
    batches_lapack: bool  # If not, a batch takes turns, and tiny matrices do without LAPACK.
    inverts_tiny_steps: bool  # Each step is then one kernel instead of three.
    largest_banded_order: float  # A larger matrix is quicker with the host's sparse factors.
    widest_band_block: int  # Blocks are widened up to this, since each costs a turn of a scan.
    # Batches
    chunks_in_cache: bool  # If not, a chunk is as large as memory allows.
    groups_pending: bool  # Whether instances take their fallbacks side by side, or one by one.
    scheduled_by_host: bool  # Outside `jit`, whether threads share the batch among the cores.
    # Memory and arithmetic
    has_own_memory: bool  # If so it states a limit, and its arrays are not copied to be checked.
    keeps_subnormals: bool  # If so, those in the data are set to zero first.


CPU = Platform(
    branches_are_cheap=True,
    newton_trials=None,
    recomputes_values=False,
    longest_fused_reduction=32,
    fuses_concatenations=True,
    fuses_scales=False,
    runs_kernels=True,
    batches_lapack=False,
    inverts_tiny_steps=False,
    largest_banded_order=256,
    widest_band_block=0,
    chunks_in_cache=True,
    groups_pending=False,
    scheduled_by_host=True,
    has_own_memory=False,
    keeps_subnormals=False,
)
ACCELERATOR = Platform(
    branches_are_cheap=False,
    newton_trials=3,
    recomputes_values=True,
    longest_fused_reduction=None,
    fuses_concatenations=False,
    fuses_scales=True,
    runs_kernels=False,
    batches_lapack=True,
    inverts_tiny_steps=True,
    largest_banded_order=math.inf,
    widest_band_block=256,
    chunks_in_cache=False,
    groups_pending=True,
    scheduled_by_host=False,
    has_own_memory=True,
    keeps_subnormals=True,
)

# Part of the key of JAX's caches, so code that was traced for one is not run on the other.
_accelerated = jax.make_user_context(None)


def platform() -> Platform:
    """What `for_platform` has found, or outside it that of JAX's default device."""
    known = _accelerated.value
    return ACCELERATOR if (jax.default_backend() != "cpu" if known is None else known) else CPU


def for_platform(run: Callable[[Any], Any], inputs: Any) -> Any:
    """run(inputs), with `platform` telling where the inputs are."""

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
    """A context in which solves make an accelerator's choices on any device, to test them."""
    return _accelerated(True)
