"""Bounds and weights that are given for each unknown of a function, in the unknowns' own shape."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.problems import inputs
from jaxlm.problems.tracing.signature import Layout
from jaxlm.support.arrays import as_array
from jaxlm.support.pytree import is_float


def as_entries(name: str, value: Any) -> Any:
    """An array or a pytree of them. A Python number stays one: it has no precision of its own."""
    if type(value) in (int, float):
        return float(value)
    if not is_tree(value):
        return as_array(name, value)
    return jax.tree.map(lambda leaf: as_entries(name, leaf), inputs.as_tree(name, value))


def is_tree(value: Any) -> bool:
    """Whether a value is a container, other than a list or tuple that spells out one array."""
    if type(value) in (list, tuple):
        shapes = {None if is_tree(item) else np.shape(item) for item in value}
        return None in shapes or len(shapes) > 1 or any(getattr(a, "ndim", 0) for a in value)
    return (
        value is not None and not jax.tree_util.all_leaves([value]) and not hasattr(value, "shape")
    )


def require_bounds(lower: Any, upper: Any) -> None:
    """Check plain bounds at once. Pytrees must wait until x is known."""
    if not (is_tree(lower) or is_tree(upper)):
        inputs.require_bounds(as_array("lower", lower), as_array("upper", upper))


def bound_vectors(lower: Any, upper: Any, layout: Layout, batch: bool) -> dict[str, Array]:
    vectors = {
        "lower": entries_for("lower", lower, layout, batch),
        "upper": entries_for("upper", upper, layout, batch),
    }
    if is_tree(lower) or is_tree(upper):
        inputs.require_bounds(vectors["lower"], vectors["upper"])
    return vectors


def entries_for(name: str, value: Any, layout: Layout, batch: bool) -> Array:
    """A scalar, a flat array or a pytree like x, as a vector with one entry for each unknown."""
    (shapes,) = layout.structure.unflatten(range(len(layout.shapes)))
    if isinstance(shapes, int) or not is_tree(value):
        shape = layout.shapes[0] if len(layout.shapes) == 1 else (layout.size,)
        return entry_vector(name, value, shape, batch)
    try:
        leaves = jax.tree.leaves(jax.tree.broadcast(value, shapes))
    except ValueError as error:
        raise ValueError(f"{name} must be a scalar or a pytree like x0, but: {error}") from None
    parts = [entry_vector(name, *pair, batch) for pair in zip(leaves, layout.shapes, strict=True)]
    xp = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    rows, dtype = np.broadcast_shapes(*(a.shape[:-1] for a in parts)), inputs.precision(*parts)
    return xp.hstack([xp.broadcast_to(a.astype(dtype), (*rows, a.shape[-1])) for a in parts])


def entry_vector(name: str, value: Any, shape: tuple[int, ...], batch: bool) -> Array:
    """A scalar, or an array of the given shape, as a vector."""
    array, size = as_array(name, value), math.prod(shape)
    if len(shape) > 1 and array.shape[-len(shape) :] == shape:
        array = array.reshape(*array.shape[: -len(shape)], size)
    elif batch and not shape and array.ndim == 1:
        array = array[:, None]
    vector = inputs.as_vector(name, array, size, scalar=True)
    return vector if is_float(vector) else vector.astype(float)
