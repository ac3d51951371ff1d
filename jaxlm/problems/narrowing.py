"""Refusing data in `args` that JAX's 32-bit types would destroy, and not merely round."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlm.support.pytree import is_float


class _Settings(NamedTuple):
    error: float = 1e-3  # Rounding by this fraction of their spread destroys data, as Unix times.
    noise: float = 1e-12  # A spread below this fraction of the values is float64's own rounding.
    offset: float = 1e4  # A column is tested alone above this. Near 1 it may be a saturated curve.
    part_bytes: int = 2**22  # A batch is read in parts, so that a memory map is never copied whole.


settings = _Settings()


_ADVICE = "Shift or rescale it in NumPy first, or call jax.config.update('jax_enable_x64', True)."


def narrowed(name: str, value: Any, mapped: bool) -> Any:
    """The value, with NaN in the instances that would be destroyed. Raises if all would be."""
    if isinstance(value, jax.Array) or jax.config.read("jax_enable_x64"):
        return value
    array = np.asarray(value)
    kept = jax.dtypes.canonicalize_dtype(array.dtype)
    if kept == array.dtype or array.size == 0:
        return value
    if array.dtype.kind in "iu":
        if array.min() < np.iinfo(kept).min or array.max() > np.iinfo(kept).max:
            raise ValueError(f"{name} has integers that do not fit in {kept}. {_ADVICE}")
    elif is_float(array):
        parts = min(1 + array.nbytes // settings.part_bytes, len(array)) if mapped else 1
        instances = np.array_split(array if mapped else array[None], parts)
        lost, size = (
            np.concatenate(list(map(_destroyed, instances))),
            max(-array.min(), array.max()),
        )
        if lost.all() or (array.size > 1 and 0 < size < np.finfo(kept).tiny):
            raise ValueError(
                f"{name} cannot be held in {kept}: its values, from {np.nanmin(array):.17g} to "
                f"{np.nanmax(array):.17g}, are out of range or too close together. {_ADVICE}"
            )
        if lost.any():
            return np.where(lost.reshape(-1, *[1] * (array.ndim - 1)), np.nan, array)
    return value


def _destroyed(instances: np.ndarray) -> np.ndarray:
    """Whether each instance overflows, or loses the differences along its longest axis."""
    limits, count = np.finfo(np.float32), len(instances)
    lines = np.where(np.isfinite(instances), instances, np.nan).reshape(*instances.shape, 1)
    axis = 1 + int(np.argmax(lines.shape[1:]))
    low, high = np.fmin.reduce(lines, axis), np.fmax.reduce(lines, axis)
    size, spread = np.maximum(-low, high), high - low
    floor = settings.offset if lines.shape[axis] * count < lines.size else limits.tiny
    crowded = (
        (spread > settings.noise * size)
        & (settings.error * spread < limits.eps * size)
        & (size > floor)
    )
    if crowded.any():
        with np.errstate(over="ignore"):
            errors = np.fmax.reduce(np.abs(lines.astype(np.float32) - lines), axis)
        crowded &= errors > settings.error * spread
    return (crowded | (size > limits.max)).reshape(count, -1).any(axis=1)
