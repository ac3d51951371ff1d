"""A user's function, traced once into a function of flat vectors and explicit arrays.

Values under a JAX transformation that the function closes over become arguments too. That is what
lets derivatives and `vmap` reach them.
"""

import collections
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.support.numerics import split
from jaxlm.support.pytree import is_traced, replace

_CACHE_SIZE = 256


class Layout(NamedTuple):
    """The structure and shapes of a pytree of unknowns."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, vector: Array) -> Any:
        parts = split(vector, tuple(map(math.prod, self.shapes)))
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))


class ArraySpec(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


class Signature(NamedTuple):
    """All that a trace depends on. `arguments` has an `ArraySpec` in place of each array."""

    unknowns: Layout
    dtype: np.dtype
    structure: Any
    arguments: tuple[Any, ...]


class Traced:
    """fn(*unknowns, *args) as vector ↦ vector. It is compared by identity, as `jit` compares fn."""

    def __init__(self, closed: Any, signature: Signature) -> None:
        self.layout, self.dtype = signature.unknowns, signature.dtype
        self.rows, self.result_dtype = closed.out_avals[0].shape[0], closed.out_avals[0].dtype
        captured = [jax.typeof(const) for const in closed.consts if is_traced(const)]
        self.inputs = captured + closed.in_avals[1:]
        self._jaxpr = closed.jaxpr
        self._constants = [None if is_traced(const) else const for const in closed.consts]

    def rewritten(self, rewrite: Callable[[Any], Any]) -> "Traced":
        """The function with `rewrite` applied to each of its equations."""
        return replace(self, _jaxpr=self._jaxpr.replace(eqns=list(map(rewrite, self._jaxpr.eqns))))

    def __call__(self, unknowns: Array, arrays: list[Array]) -> Array:
        """`arrays` are the captured values, and then those of `args`."""
        typed = zip(arrays, self.inputs, strict=True)
        rest = (
            a if getattr(a, "dtype", None) == t.dtype else jnp.asarray(a, t.dtype) for a, t in typed
        )
        constants = [next(rest) if const is None else const for const in self._constants]
        fn = jax.extend.core.jaxpr_as_fun(jax.extend.core.ClosedJaxpr(self._jaxpr, constants))
        return fn(unknowns, *rest)[0].astype(self.dtype)


_traces: collections.OrderedDict[Hashable, Traced] = collections.OrderedDict()


def trace(fn: Callable[..., Any], signature: Signature) -> tuple[Traced, list[Array]]:
    """Return the traced function and the values it captured from a surrounding transformation."""
    key: Any = (fn, signature, jax.dtypes.canonicalize_dtype(float))
    try:
        _traces.move_to_end(key)
        return _traces[key], []
    except KeyError:
        pass
    except TypeError:  # Unhashable, such as a model that holds its weights.
        key = None
    closed = _make_jaxpr(fn, signature)
    traced, captured = Traced(closed, signature), [c for c in closed.consts if is_traced(c)]
    if key is not None and not captured:
        _traces[key] = traced
        if len(_traces) > _CACHE_SIZE:
            _traces.popitem(last=False)
    return traced, captured


def _make_jaxpr(fn: Callable[..., Any], signature: Signature) -> Any:
    def flat(vector: Array, *arrays: Array) -> Array:
        rest = iter(arrays)
        leaves = [
            next(rest) if isinstance(leaf, ArraySpec) else leaf for leaf in signature.arguments
        ]
        result = fn(*signature.unknowns.unravel(vector), *signature.structure.unflatten(leaves))
        parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(result)]
        if not sum(part.size for part in parts):
            raise ValueError(f"fn must return the residual, but returned {result!r}")
        if any(jnp.iscomplexobj(part) for part in parts):
            raise TypeError("fn must return real values, but returned complex ones")
        return jnp.concatenate(parts)

    vector = jax.ShapeDtypeStruct((signature.unknowns.size,), signature.dtype)
    specs = [jax.ShapeDtypeStruct(*a) for a in signature.arguments if isinstance(a, ArraySpec)]
    try:
        with jax.default_matmul_precision("highest"):
            return jax.make_jaxpr(flat)(vector, *specs)
    except (TypeError, ValueError) as error:
        if isinstance(error.__cause__ or error, _NEEDS_VALUES):
            raise TypeError(
                "fn needs the concrete value of an argument, which JAX traces. Write it with "
                "jax.numpy (jnp) instead of NumPy or math, use jnp.where instead of `if`, and "
                "close over sizes instead of passing them in args."
            ) from error
        raise


_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
