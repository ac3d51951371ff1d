"""Keeping rows that are NaN from spoiling the derivatives of the others.

Reverse mode multiplies a dropped row's zero by that row's slopes, and 0 × NaN is NaN. So each
operation is differentiated at harmless inputs wherever its own are not finite.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.problems.tracing.powers import GUARDED
from jaxlm.problems.tracing.rewriting import as_call

_ENTRYWISE = frozenset(
    "add sub mul div pow integer_pow square sqrt rsqrt cbrt abs exp exp2 expm1 log log1p logistic "
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc lgamma".split()
)


def without_nan_slopes(equation: Any) -> Any:
    """The equation with zero slopes where it is not finite."""
    name, types = equation.primitive.name, [variable.aval for variable in equation.invars]
    inexact = all(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in types)
    if not (inexact and (name in _ENTRYWISE or name == "dot_general")):
        return equation
    operation = GUARDED.get(name, functools.partial(equation.primitive.bind, **equation.params))

    def tolerant(*arrays: Array) -> Array:
        value, usable = operation(*lax.stop_gradient(arrays)), list(map(jnp.isfinite, arrays))
        finite = jnp.isfinite(value)
        if name in _ENTRYWISE:
            finite = functools.reduce(jnp.logical_and, usable, finite)
            usable = [finite] * len(arrays)
        harmless = (jnp.where(ok, array, 0.5) for ok, array in zip(usable, arrays, strict=True))
        return jnp.where(finite, operation(*harmless), value)

    return as_call(tolerant, equation)
