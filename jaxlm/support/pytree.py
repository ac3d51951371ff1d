"""The base class of immutable pytrees, and helpers that act on whole trees."""

import dataclasses
import functools
import json
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that belongs to the tree's structure: a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """A frozen dataclass that JAX sees as a pytree.

    Unlike `jax.tree_util.register_dataclass`, rebuilding a node skips `__init__`. Constructors
    validate, and a tree of gradients or of `in_axes` would not pass.
    """

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            # A field that an older pickle lacks is found on the class, as its default.
            children = [getattr(node, name) for name in traced]
            return children, tuple([getattr(node, name) for name in fixed])

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(fixed + traced, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        shown = (f"{k}={_brief(value)}" for k, value in vars(self).items() if k[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


_STATIC_RECORDS: dict[str, type] = {}


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a named tuple, a node, or a dataclass in a static field."""
    name = f"jaxlm.{cls.__name__}"
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    elif issubclass(cls, Node):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda fixed: json.dumps(fixed, default=_named_fields).encode(),
            deserialize_auxdata=lambda text: _from_json(json.loads(text)),
        )
    else:
        _STATIC_RECORDS[cls.__name__] = cls
    return cls


def _named_fields(record: Any) -> dict[str, Any]:
    return {type(record).__name__: vars(record)}


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        ((name, fields),) = value.items()
        return _STATIC_RECORDS[name](**fields)
    return tuple(map(_from_json, value)) if isinstance(value, list) else value


def assign(node: Node, **fields: Any) -> None:
    """Set the fields of a node under construction."""
    node.__dict__.update(fields)


def replace(node: T, **fields: Any) -> T:
    """Copy a node or dataclass with some fields changed, without validating it again."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **fields)
    return copy


def select(condition: Array | bool, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under a JAX transformation, and so has no value to look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    """Whether a leaf is a real floating-point scalar or array."""
    return isinstance(leaf, float) or _is_float_dtype(getattr(leaf, "dtype", int))


def is_inexact(leaf: Any) -> bool:
    """Whether a leaf is real or complex floating point, and so can have a derivative."""
    dtype = getattr(leaf, "dtype", int)
    return is_float(leaf) or isinstance(leaf, complex) or jnp.issubdtype(dtype, jnp.complexfloating)


@functools.cache
def _is_float_dtype(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def cast(tree: T, dtype: Any) -> T:
    """Give every floating-point leaf one dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, tree)


def _brief(value: Any) -> str:
    if getattr(value, "ndim", 0) > 0 and hasattr(value, "dtype"):
        return f"{value.dtype}{list(value.shape)}"
    return repr(value)
