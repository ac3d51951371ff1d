"""A function without its plateaus, which shows the unknowns that it really depends on.

A peak that misses the data underflows, and a hinge beyond them is zero, so their parameters seem
to have no effect. With the arguments of such operations squashed, they have one from anywhere.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxlm.problems.tracing.fingerprint import CUSTOM_RULES, custom_call, operation
from jaxlm.problems.tracing.rewriting import as_call, as_function, rewritten

_SATURATING = frozenset("exp exp2 expm1 logistic sinh cosh tanh erf erfc".split())


def _squashed(u: Array) -> Array:
    """Strictly increasing, and below 3 in magnitude up to 1e17. It leaves out an infinite bound."""
    return jnp.where(jnp.isinf(u), 0, jnp.arcsinh(jnp.arcsinh(u) / 4))


_STAND_INS = {
    "max": lambda a, b: jnp.maximum(a, b) + _squashed(jnp.abs(a - b)),
    "min": lambda a, b: jnp.minimum(a, b) - _squashed(jnp.abs(a - b)),
    "pow": lambda a, b: jnp.abs(a) ** _squashed(b),
}


def without_plateaus(equation: Any) -> Any:
    """The equation, or a stand-in for it that is nowhere flat."""
    name = operation(equation)
    if name in CUSTOM_RULES:
        inner = rewritten(custom_call(equation).program, without_plateaus)
        return as_call(jaxpr_as_fun(inner), equation)
    if not all(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in equation.invars):
        return equation
    if name in _SATURATING:
        return as_call(lambda u: as_function(equation)(_squashed(u)), equation)
    return as_call(_STAND_INS[name], equation) if name in _STAND_INS else equation
