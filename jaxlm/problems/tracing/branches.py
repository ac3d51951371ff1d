"""Branches that reverse mode can pass through after `vmap`.

A derivative's rule is mapped over the batch first, and transposed afterwards. `vmap` of a `cond`
puts `stop_gradient` on its inputs, which by then are tangents, and JAX cannot transpose that.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxlm.problems.tracing.fingerprint import primitives
from jaxlm.problems.tracing.rewriting import as_call, programs_in


def as_selection(equation: Any) -> Any:
    """A `cond` as a choice among the results of all its branches, where all are safe to run."""
    if equation.primitive.name != "cond" or equation.params.get("branches_platforms"):
        return equation
    branches = programs_in(equation)
    if equation.effects or any("while" in primitives(each.jaxpr) for each in branches):
        return equation

    def selected(index: Array, *inputs: Array) -> list[Array]:
        def result(k: int) -> list[Array]:
            # The slopes of a branch that is not taken may be NaN.
            own = (jnp.where(index == k, a, lax.stop_gradient(a)) for a in inputs)
            return jaxpr_as_fun(branches[k])(*own)

        results = map(result, range(len(branches)))
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    return as_call(selected, equation)
