"""Finding where the Jacobian of a user's function can be nonzero."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Pattern
from jaxlm.problems.tracing.fingerprint import digest
from jaxlm.problems.tracing.traced import Traced
from jaxlm.support.extras import import_extra
from jaxlm.support.pytree import is_float, is_traced

_last_found: weakref.WeakKeyDictionary[Traced, tuple[Any, Pattern]] = weakref.WeakKeyDictionary()


def detect_pattern(fn: Traced, arrays: list[Any]) -> Pattern:
    """A pattern that holds for all real `args`. Index arrays and closures count as they are."""
    known: list[Any] = []
    for index, (array, spec) in enumerate(zip(arrays, fn.inputs, strict=True)):
        fixed = index < fn.captures or not is_float(array)
        usable = fixed and not is_traced(array) and np.shape(array) == spec.shape
        known.append(array if usable else None)
    key = tuple(None if array is None else digest(array) for array in known)
    if fn not in _last_found or _last_found[fn][0] != key:
        _last_found[fn] = key, _detect(fn, known)
    return _last_found[fn][1]


def _detect(fn: Traced, known: list[Any]) -> Pattern:
    asdex = import_extra("asdex", "sparse", "Detecting a sparsity pattern")

    def flat(unknowns: Array, *unknown: Array) -> Array:
        rest = iter(unknown)
        arrays: list[Any] = [next(rest) if data is None else data for data in known]
        return fn.rewritten(_without_bcoo)(unknowns, arrays)

    specs = [spec for data, spec in zip(known, fn.inputs, strict=True) if data is None]
    samples = [np.ones(spec.shape, spec.dtype) for spec in specs]
    try:
        found = asdex.jacobian_sparsity(flat, np.ones(fn.layout.size, fn.dtype), *samples)
    except NotImplementedError as error:
        raise ValueError(
            "The sparsity pattern of fn could not be detected. Give it as jaxlm.Sparse(pattern), "
            "or use jaxlm.MatrixFree()."
        ) from error
    return Pattern(found.rows, found.cols, found.shape)


def _without_bcoo(equation: Any) -> Any:
    """Write a BCOO matrix times a vector as a gather and a scatter, which asdex can follow."""
    if equation.primitive.name != "bcoo_dot_general":
        return equation
    operands = [variable.aval for variable in equation.invars]
    if [operand.ndim for operand in operands] != [1, 2, 1] or operands[1].shape[1] != 2:
        return equation
    (((summed,), _), _), result = equation.params["dimension_numbers"], equation.outvars[0].aval

    @jax.jit
    def product(data: Array, indices: Array, vector: Array) -> Array:
        terms = data * vector[indices[:, summed]]
        return jnp.zeros(result.shape, result.dtype).at[indices[:, 1 - summed]].add(terms)

    (call,) = jax.make_jaxpr(product)(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
