"""Checking the arguments of a problem, and bringing them to one shape and precision."""

import functools
import numbers
from collections.abc import Callable, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxlm.support.arrays import as_array, inspecting
from jaxlm.support.pytree import is_float, is_traced

# Larger NumPy arrays stay on the host, from where `solve_batch` feeds them in slabs.
HOST_BYTES = 2**27

# The lengths of the batch axes that are known so far, or None outside `solve_batch`.
Lengths = Set[int] | None


def as_tree(name: str, tree: Any, real: bool = True) -> Any:
    """Make own arrays of the tables and the lists of numbers in a pytree, and leave the rest."""
    if type(tree) is float or (isinstance(tree, jax.Array) and is_float(tree)):
        return tree

    def is_table(node: Any) -> bool:
        if not isinstance(node, list) or not node:
            return False
        if all(isinstance(item, numbers.Number) for item in node):
            return True
        return all(is_table(row) and len(row) == len(node[0]) for row in node)

    def read(path: Any, leaf: Any) -> Any:
        if scipy.sparse.issparse(leaf):
            return BCOO.from_scipy_sparse(leaf)
        if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):
            return leaf  # A PRNG key.
        is_data = isinstance(leaf, list | complex if real else list) or hasattr(leaf, "__array__")
        return (
            own_copy(as_array(name + jax.tree_util.keystr(path), leaf, real)) if is_data else leaf
        )

    return jax.tree.map_with_path(read, tree, is_leaf=is_table)


def own_copy(array: Any) -> Any:
    """A copy that the caller's later writes cannot reach. A huge read-only array needs none."""
    if isinstance(array, np.ndarray) and (array.flags.writeable or array.nbytes <= HOST_BYTES):
        return np.array(array)
    return array


def precision(*values: Any) -> np.dtype:
    """The widest float dtype among the arrays, at least float32; JAX's default if there is none."""
    kinds = {value.dtype for value in values if _has_precision(value)}
    return jax.dtypes.canonicalize_dtype(_widest(frozenset(kinds)))


def _has_precision(value: Any) -> bool:
    return hasattr(value, "dtype") and not getattr(value, "weak_type", False)


@functools.cache
def _widest(dtypes: frozenset[Any]) -> type:
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return np.float64 if max(bits, default=64) > 32 else np.float32


def require(name: str, array: Any, rank: int, holds: Callable[[Any], Any], expected: str) -> None:
    """Raise if a concrete array breaks a rule in every instance. The others get a status."""
    if isinstance(array, jax.core.Tracer) or array.size == 0:
        return
    axes = tuple(range(max(array.ndim - rank, 0), array.ndim))
    first = (0,) * (array.ndim - len(axes))
    with inspecting(array) as (array,):
        if isinstance(array, np.ndarray) and holds(array[first]).all():  # That spares a pass.
            return
        if holds(array).all(axes).any():
            return
    instance = np.asarray(array)[first]
    culprit = np.extract(~holds(instance), instance)[0]
    raise ValueError(f"{name} must be {expected}, but contains {culprit}")


def require_finite(name: str, array: Any, rank: int) -> None:
    rule = "finite (no NaN or infinity)"
    require(name, array, rank, lambda a: (a > -np.inf) & (a < np.inf), rule)


def require_weights(name: str, array: Any, rank: int = 1) -> None:
    require(name, array, rank, lambda w: (w >= 0) & (w < np.inf), "finite and non-negative")


def require_bounds(lower: Any, upper: Any, rank: int = 1, prefix: str = "") -> None:
    low, high = f"{prefix}lower", f"{prefix}upper"
    require(low, lower, rank, lambda bound: bound < np.inf, "a number or -inf")
    require(high, upper, rank, lambda bound: bound > -np.inf, "a number or inf")
    if is_traced((lower, upper)):
        return
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        shapes = f"{lower.shape} and {upper.shape}"
        raise ValueError(f"{low} and {high} must have matching shapes, but have {shapes}") from None
    rule = f"non-negative: the bounds need {low} <= {high}"
    with inspecting(lower, upper) as (lower, upper), np.errstate(over="ignore"):
        width = upper.astype(float) - lower.astype(float)
    require(f"{high} - {low}", width, rank, lambda gap: gap >= 0, rule)


def is_batch_axis(length: int, batch: Lengths) -> bool:
    """Whether an axis of this length agrees with all that is known of the batch."""
    return batch is not None and batch <= {1, length}


def common_length(lengths: dict[str, int], advice: str = "") -> None:
    """Raise unless these arguments' batch axes agree. One of length 1 agrees with any."""
    if len(set(lengths.values()) - {1}) > 1:
        found = ", ".join(f"{name} has a leading axis of {n}" for name, n in lengths.items())
        raise ValueError(f"The batch axes must agree, but {found}.{advice}")


def is_column(array: Any, size: int) -> bool:
    return array.shape == (size, 1) and size != 1


def as_vector(name: str, array: Any, size: int, scalar: bool = False, batch: Lengths = None) -> Any:
    """Give an array the shape (..., size). If `scalar`, one number may stand for the vector.

    A column is a vector, unless it can be one such number for each instance of the batch.
    """
    if is_column(array, size) and not (scalar and is_batch_axis(size, batch)):
        return array[:, 0]
    if array.shape[-1:] == (size,) and array.shape != (0, 0):
        return array
    xp = np if isinstance(array, np.ndarray) else jnp
    if array.size == 0 == size:
        return xp.zeros(0, array.dtype)
    if array.shape[-1:] in ((), (1,)) and (scalar or size == 1):
        return xp.broadcast_to(array, (*array.shape[:-1], size))
    either = "be a scalar or " if scalar else ""
    raise ValueError(
        f"{name} must {either}have shape ({size},), or (batch, {size}) for solve_batch, "
        f"but has shape {array.shape}"
    )


def stored(array: Any, dtype: np.dtype) -> Any:
    """The array as a problem keeps it: in its precision, and on the device unless it is huge."""
    if isinstance(array, jax.Array) and array.dtype == dtype:
        return array
    if isinstance(array, np.ndarray) and array.nbytes > HOST_BYTES:
        return own_copy(array) if array.dtype == dtype else array.astype(dtype)
    if is_traced(array):
        return array.astype(dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype))  # `jnp.asarray` compiles for each shape.
