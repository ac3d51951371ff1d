"""Finding where the Jacobian of a user's function can be nonzero."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Pattern
from jaxlm.problems.tracing import Traced
from jaxlm.support.extras import import_extra
from jaxlm.support.pytree import is_float, is_traced


def detect_pattern(fn: Traced, arrays: list[Any]) -> Pattern:
    """A pattern that holds for all real data. Index arrays take part with their values."""
    known = tuple(
        None
        if is_float(array) or is_traced(array) or np.shape(array) != spec.shape
        else np.asarray(array, spec.dtype).tobytes()
        for array, spec in zip(arrays, fn.inputs, strict=True)
    )
    return _detect(fn, known)


@functools.lru_cache(maxsize=32)
def _detect(fn: Traced, known: tuple[bytes | None, ...]) -> Pattern:
    asdex = import_extra("asdex", "sparse", "Detecting a sparsity pattern")

    def flat(unknowns: Array, *unknown: Array) -> Array:
        rest = iter(unknown)
        arrays: list[Any] = [
            next(rest) if data is None else np.frombuffer(data, spec.dtype).reshape(spec.shape)
            for data, spec in zip(known, fn.inputs, strict=True)
        ]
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
