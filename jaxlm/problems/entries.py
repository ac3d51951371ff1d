"""Bounds and weights that are given for each unknown of a function, in the unknowns' own shape."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.problems import inputs
from jaxlm.problems.tracing.blocks import blocks_of, is_sorted_by_jax
from jaxlm.problems.tracing.signature import Layout
from jaxlm.support.arrays import as_array
from jaxlm.support.pytree import is_float

# What holds for a block that is None or is not named.
_DEFAULTS = {"lower": -math.inf, "upper": math.inf, "w": 0.0}


def as_entries(name: str, value: Any) -> Any:
    """An array or a pytree of them. A Python number stays one: it has no precision of its own."""
    if value is None or type(value) in (int, float):
        return None if value is None else float(value)
    if not is_tree(value):
        return inputs.own_copy(as_array(name, value))
    return jax.tree.map(lambda leaf: as_entries(name, leaf), inputs.as_tree(name, value))


def is_tree(value: Any) -> bool:
    """Whether a value is a container, other than a list or tuple that spells out one array."""
    if type(value) in (list, tuple):
        shapes = {None if item is None or is_tree(item) else np.shape(item) for item in value}
        return None in shapes or len(shapes) > 1 or any(getattr(a, "ndim", 0) for a in value)
    return (
        value is not None and not jax.tree_util.all_leaves([value]) and not hasattr(value, "shape")
    )


def require_bounds(lower: Any, upper: Any) -> None:
    """Check plain bounds at once. Pytrees must wait until x is known."""
    if not (is_tree(lower) or is_tree(upper)):
        sides = {"lower": lower, "upper": upper}.items()
        inputs.require_bounds(*(as_array(k, _DEFAULTS[k] if a is None else a) for k, a in sides))


def bound_vectors(
    lower: Any, upper: Any, layout: Layout, batch: inputs.Lengths
) -> dict[str, Array]:
    sides = {"lower": lower, "upper": upper}
    vectors = {name: entries_for(name, side, layout, batch) for name, side in sides.items()}
    if is_tree(lower) or is_tree(upper):
        inputs.require_bounds(vectors["lower"], vectors["upper"])
    return vectors


def entries_for(name: str, value: Any, layout: Layout, batch: inputs.Lengths) -> Array:
    """A scalar, an array or a pytree like x, as a vector with one entry for each unknown."""
    (x,) = layout.structure.unflatten(np.broadcast_to(0, shape) for shape in layout.shapes)
    parts = dict(_parts(name, value, x, _DEFAULTS[name], batch))
    if len(parts) == 1:
        return parts.popitem()[1]
    inputs.common_length({name: len(a) for name, a in parts.items() if a.ndim > 1})
    vectors = list(parts.values())
    xp = np if all(isinstance(vector, np.ndarray) for vector in vectors) else jnp
    rows, dtype = np.broadcast_shapes(*(a.shape[:-1] for a in vectors)), inputs.precision(*vectors)
    return xp.hstack([xp.broadcast_to(a.astype(dtype), (*rows, a.shape[-1])) for a in vectors])


def _parts(
    name: str, value: Any, x: Any, default: float, batch: inputs.Lengths
) -> Iterator[tuple[str, Array]]:
    """The name and the vector of each piece that the value gives for these unknowns."""
    blocks, leaves = blocks_of(x), jax.tree.leaves(x)
    shape = leaves[0].shape if len(leaves) == 1 else (sum(leaf.size for leaf in leaves),)
    given = blocks_of(value) if is_tree(value) else None
    if given is None and isinstance(x, tuple | list) and np.shape(value) == (len(x),):
        given = blocks_of(value := list(value))  # One scalar for each block.
    if given is not None and not blocks:
        if not isinstance(value, tuple | list):
            raise ValueError(f"{name} names the blocks {list(given)}, but x has none there")
        value, given = [default if item is None else item for item in value], None
    if given is None:
        if is_sorted_by_jax(x) and np.shape(value)[-1:] not in ((), (1,)):
            raise ValueError(f"{name} is flat, but x has named blocks. Give it as a pytree like x.")
        yield name, entry_vector(name, default if value is None else value, shape, batch)
        return
    if isinstance(value, tuple | list) and isinstance(x, tuple | list):
        if len(value) != len(x):
            raise ValueError(f"{name} must have x's {len(x)} blocks, but has {len(value)}")
        if not (hasattr(value, "_fields") and hasattr(x, "_fields")):
            given = dict(zip(getattr(x, "_fields", range(len(x))), value, strict=True))
    if strangers := [key for key, item in given.items() if key not in blocks and item is not None]:
        raise ValueError(f"{name} has the blocks {strangers}, but x's are {list(blocks)}")
    for key, block in blocks.items():
        if jax.tree.leaves(block):
            yield from _parts(f"{name}[{key!r}]", given.get(key), block, default, batch)


def entry_vector(name: str, value: Any, shape: tuple[int, ...], batch: inputs.Lengths) -> Array:
    """A scalar, or an array of the given shape, as a vector."""
    array, size = as_array(name, value), math.prod(shape)
    if len(shape) > 1 and array.shape[-len(shape) :] == shape:
        array = array.reshape(*array.shape[: -len(shape)], size)
    elif batch is not None and not shape and array.ndim == 1:
        array = array[:, None]
    vector = inputs.as_vector(name, array, size, scalar=True, batch=batch)
    return vector if is_float(vector) else vector.astype(float)


def ones_like_entries(
    values: Collection[Any], batch: inputs.Lengths, is_block: bool = False
) -> Any:
    """Ones in the shape that bounds and weights imply for x. None if they are all scalars."""
    trees = [value for value in values if is_tree(value)]
    if not trees:
        shapes = [_in_one_instance(np.shape(value), batch) for value in values]
        shape = max(shapes, key=lambda shape: (math.prod(shape), len(shape)), default=())
        return np.ones(shape, int) if shape or is_block else None
    if isinstance(trees[0], dict):
        keys = {key for tree in trees for key in blocks_of(tree)} | trees[0].keys()
        return {
            k: ones_like_entries([blocks_of(t).get(k) for t in trees], batch, True) for k in keys
        }
    if type(trees[0]) in (tuple, list) and len(set(map(np.shape, jax.tree.leaves(trees[0])))) < 2:
        spelt = np.zeros((len(trees[0]), *np.shape(next(iter(jax.tree.leaves(trees[0])), 0))))
        return ones_like_entries([spelt], batch)
    return jax.tree.map(
        lambda leaf: ones_like_entries([leaf], batch, True), trees[0], is_leaf=lambda a: a is None
    )


def _in_one_instance(shape: tuple[int, ...], batch: inputs.Lengths) -> tuple[int, ...]:
    if len(shape) > 1 and inputs.is_batch_axis(shape[0], batch):
        return shape[1:]
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape
