"""A function without its plateaus, which shows the unknowns that it really depends on.

A peak that misses the data underflows, and a hinge beyond them is zero, so their parameters seem
to have no effect. With the arguments of such operations squashed, they have one from anywhere.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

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


def without_plateaus(program: ClosedJaxpr, place: int) -> ClosedJaxpr:
    """The program with stand-ins in all that depends on its input number `place`.

    `jvp` finds those operations. The others keep their values, such as a basis function of zero.
    """
    evaluate = jaxpr_as_fun(rewritten(program, _replaced_if_moving))

    def value(*inputs: Array) -> list[Array]:
        before, (x, *after) = inputs[:place], inputs[place:]
        return jax.jvp(lambda x: evaluate(*before, x, *after), (x,), (x,))[0]

    return jax.make_jaxpr(value)(*program.in_avals)


def _replaced_if_moving(equation: Any) -> Any:
    if (stand_in := _nowhere_flat(equation)) is equation:
        return equation
    operate = jax.custom_jvp(lambda *inputs: as_function(equation)(*inputs))

    @operate.defjvp
    def moved(inputs: Any, _: Any) -> Any:
        results = as_function(stand_in)(*inputs)
        return results, jax.jvp(lambda: results, (), ())[1]

    return as_call(operate, equation)


def _nowhere_flat(equation: Any) -> Any:
    name = operation(equation)
    if name in CUSTOM_RULES:
        inner = rewritten(custom_call(equation).program, _nowhere_flat)
        return as_call(jaxpr_as_fun(inner), equation)
    if not all(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in equation.invars):
        return equation
    if name in _SATURATING:
        return as_call(lambda u: as_function(equation)(_squashed(u)), equation)
    return as_call(_STAND_INS[name], equation) if name in _STAND_INS else equation
