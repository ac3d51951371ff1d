"""The shapes that a user's function is called with, and tracing it on them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxlm.problems.tracing.blocks import named, paired
from jaxlm.solution import RowNames
from jaxlm.support import meshes
from jaxlm.support.numerics import split

# How the names of the rows that are imaginary parts begin.
IMAGINARY = "Im "


class Layout(NamedTuple):
    """The structure and shapes of a pytree of unknowns."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, vector: Array) -> Any:
        parts = split(vector, tuple(map(math.prod, self.shapes)))
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))


class ArraySpec(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any  # NumPy's, or that of a random key.
    weak_type: bool


class Signature(NamedTuple):
    """All that a trace depends on.

    `arguments` has an `ArraySpec` in place of each array. With `pairs_rows`, each row of the result
    belongs to an unknown.
    """

    unknowns: Layout
    dtype: np.dtype
    structure: PyTreeDef
    arguments: tuple[Any, ...]
    pairs_rows: bool


def flat_jaxpr(fn: Callable[..., Any], signature: Signature) -> tuple[Any, RowNames]:
    """The jaxpr of fn from a vector to a vector, and the names of the result's parts."""
    names: list[tuple[str, tuple[int, ...]]] = []

    def flat(vector: Array, *arrays: Array) -> Array:
        rest = iter(arrays)
        leaves = [
            next(rest) if isinstance(leaf, ArraySpec) else leaf for leaf in signature.arguments
        ]
        unknowns = signature.unknowns.unravel(vector)
        result = fn(*unknowns, *signature.structure.unflatten(leaves))
        if not sum(map(np.size, jax.tree.leaves(result))):
            raise ValueError(f"fn must return the residual, but returned {result!r}")
        parts: list[Array] = []
        for path, leaf in paired(unknowns[0], result) if signature.pairs_rows else named(result):
            name, leaf = f"fn(x){path}", jnp.asarray(leaf)
            if leaf.dtype == bool:
                raise TypeError(f"{name} is boolean. Return the difference a - b, and not a == b.")
            halves = {name: leaf}
            if jnp.iscomplexobj(leaf):
                halves = {f"Re {name}": leaf.real, f"{IMAGINARY}{name}": leaf.imag}
            names.extend((name, leaf.shape) for name in halves)
            parts += map(jnp.ravel, halves.values())
        with jax.numpy_dtype_promotion("standard"):
            return jnp.concatenate(parts)

    vector = jax.ShapeDtypeStruct((signature.unknowns.size,), signature.dtype)
    specs = [
        jax.ShapeDtypeStruct(**a._asdict()) for a in signature.arguments if isinstance(a, ArraySpec)
    ]
    try:
        with jax.default_matmul_precision("highest"):
            return meshes.without_mesh(lambda: jax.make_jaxpr(flat)(vector, *specs)), tuple(names)
    except (TypeError, ValueError) as error:
        if isinstance(error.__cause__ or error, _NEEDS_VALUES):
            raise TypeError(
                "fn needs the concrete value of an argument, which JAX traces. Write it with "
                "jax.numpy (jnp) instead of NumPy or math, use jnp.where instead of `if`, and "
                "close over sizes instead of passing them in args."
            ) from error
        if "numpy.ndarray" in str(error) or "not a valid JAX array type" in str(error):
            error.add_note(
                "fn may close over an array that JAX cannot read, such as big-endian data from a "
                "FITS file. Pass it in args, or convert it with .astype(float)."
            )
        raise


_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
