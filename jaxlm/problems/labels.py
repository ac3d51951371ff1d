"""Refusing pandas data whose labels disagree, because jaxlm pairs entries by their position."""

import itertools
from typing import Any

import jax

# The name of an argument and the labels along one of its axes.
Axis = tuple[str, tuple[Any, ...]]


def checked_labels(earlier: tuple[Axis, ...] = (), **arguments: Any) -> tuple[Axis, ...]:
    """The labelled axes of these pytrees, once they agree with each other and the earlier ones."""
    axes = earlier + tuple(
        (name + jax.tree_util.keystr(path), tuple(index.tolist()))
        for name, tree in arguments.items()
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_numbers)
        if hasattr(leaf, "reindex")
        for index in getattr(leaf, "axes", ())
    )
    for (name, labels), (other_name, others) in itertools.combinations(axes, 2):
        if len(labels) == len(others) and labels != others and _name_one_thing(labels, others):
            mine, theirs = next(pair for pair in zip(labels, others, strict=True) if _differ(*pair))
            raise ValueError(
                f"The labels of {name} and {other_name} disagree: one has {mine!r} where the other "
                f"has {theirs!r}. Entries are paired by position, so put them in one order with "
                ".reindex(...), or drop the labels with .to_numpy()."
            )
    return axes


def _is_numbers(node: Any) -> bool:
    """A long list of numbers is not worth a walk."""
    return isinstance(node, list) and bool(node) and isinstance(node[0], int | float)


def _differ(label: Any, other: Any) -> bool:
    return (label,) != (other,)


def _name_one_thing(labels: tuple[Any, ...], others: tuple[Any, ...]) -> bool:
    """Numbers and dates may overlap in part, as in a lagged series. Names may not."""
    common = set(labels) & set(others)
    return common == set(labels) or any(isinstance(label, str) for label in common)
