"""The blocks of a pytree by name, and pairing a function's rows with its unknowns by them."""

from typing import Any

import jax
import numpy as np


def blocks_of(tree: Any) -> dict[Any, Any]:
    """A container's children by their key, attribute or position. A leaf has none."""
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {_name(path[0]): child for path, child in children if path and child is not None}


def _name(key: Any) -> Any:
    return next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))


def is_sorted_by_jax(tree: Any) -> bool:
    """Whether the order of the leaves is that of a dict's sorted keys, and not the user's."""
    blocks = blocks_of(tree)
    return (isinstance(tree, dict) and len(blocks) > 1) or any(
        map(is_sorted_by_jax, blocks.values())
    )


def paired(unknowns: Any, rows: Any, place: str = "") -> list[tuple[str, Any]]:
    """The leaves of `rows` with their paths, in the order of the unknowns that they belong to."""
    blocks, given = blocks_of(unknowns), blocks_of(rows)
    if blocks and blocks.keys() == given.keys():
        label = ".{}" if not isinstance(rows, dict | list) and type(rows) is not tuple else "[{!r}]"
        return [
            pair
            for key, block in blocks.items()
            for pair in paired(block, given[key], place + label.format(key))
        ]
    wanted, shape = _stacked_shape(unknowns), _stacked_shape(rows)
    if np.prod(shape) != np.prod(wanted):
        raise ValueError(
            f"fn{place and '(x)'}{place} must return one value for each of the {np.prod(wanted)} "
            f"unknowns, but returned {np.prod(shape)}"
        )
    is_flat = len(jax.tree.leaves(rows)) == 1 and len(shape) == 1
    if not is_flat and (is_sorted_by_jax(unknowns) or is_sorted_by_jax(rows)):
        raise ValueError(
            f"Each block of fn's result is paired with the block of x that has its name, but "
            f"x{place} is {_outline(unknowns)} and fn(x){place} is {_outline(rows)}. Return the "
            "rows under the keys of their unknowns."
        )
    if len(wanted) > 1 and len(shape) > 1 and shape != wanted:
        raise ValueError(f"fn(x){place} must be shaped like x{place}, {wanted}, but is {shape}")
    return named(rows, place)


def named(tree: Any, prefix: str = "") -> list[tuple[str, Any]]:
    """The leaves with their paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return [(prefix + jax.tree_util.keystr(path), leaf) for path, leaf in leaves]


def _stacked_shape(tree: Any) -> tuple[int, ...]:
    """The shape of the leaves if they stack, and else of a flat vector, without unit axes."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
    flat = (sum(int(np.prod(shape)) for shape in shapes),)
    shape = (len(shapes), *shapes[0]) if len(set(shapes)) == 1 else flat
    return tuple(length for length in shape if length != 1) or (1,)


def _outline(tree: Any) -> str:
    if isinstance(tree, dict):
        return f"a dict with the keys {list(tree)}"
    return f"a {type(tree).__name__}" if blocks_of(tree) else f"an array of shape {np.shape(tree)}"
