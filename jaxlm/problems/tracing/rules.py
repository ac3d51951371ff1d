"""Taking apart and rebuilding a custom derivative rule that closes over arrays.

JAX keeps such a rule as a Python function and calls it later. It would keep the arrays alive, and
read them after the user has changed them. So the rule is traced at once, to a fixed order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxlm.problems.tracing.fingerprint import custom_call, holds_arrays
from jaxlm.problems.tracing.rewriting import as_function
from jaxlm.support.pytree import is_inexact

# The Hessian of a fit needs the third derivative of its function.
HIGHEST_ORDER = 4


def traced_rule(equation: Any) -> tuple[ClosedJaxpr, list[int]]:
    """The rule, and the inputs that it differentiates in. Those before them are closed over.

    It takes all inputs, and then the tangents of those or the cotangents of the results.
    """
    call, fn, types = (
        custom_call(equation),
        as_function(equation),
        [a.aval for a in equation.invars],
    )
    free = [i for i, aval in enumerate(types) if i >= call.constants and is_inexact(aval)]
    results = [variable.aval for variable in equation.outvars if is_inexact(variable.aval)]

    def derivative(inputs: list[Any], seeds: list[Any]) -> Any:
        def of_free(*moved: Any) -> list[Any]:
            changed = dict(zip(free, moved, strict=True))
            return list(filter(is_inexact, fn(*(changed.get(i, a) for i, a in enumerate(inputs)))))

        point = [inputs[i] for i in free]
        if call.is_forward:
            return jax.jvp(of_free, point, seeds)[1]
        return jax.vjp(of_free, *point)[1](seeds)

    while True:
        try:
            seeds = [types[i] for i in free] if call.is_forward else results
            return jax.make_jaxpr(lambda *arrays: derivative(*arrays))(types, seeds), free
        except Exception as error:
            # A call that JAX has traced a second time no longer states its number of constants.
            if not free or type(error).__name__ != "CustomVJPException":
                raise
            free = free[1:]


def taken_apart(equation: Any, order: int) -> tuple[Callable[..., Any], list[ClosedJaxpr]]:
    """How to rebuild the call, and its function and rule. None of those if it holds no array."""
    (function, is_forward, _), (rule, free) = custom_call(equation), traced_rule(equation)
    programs = [function, rule][: 2 if order else 1] if holds_arrays(rule) else []
    return functools.partial(_rebuilt, is_forward, free), programs


def _rebuilt(
    is_forward: bool, free: list[int], programs: Sequence[Any], data: Any, inputs: list[Any]
) -> Any:
    """The custom function, with the data of its programs as arguments."""

    def function(data: Any, inputs: list[Any]) -> list[Any]:
        return jaxpr_as_fun(programs[0])(*data[0], *inputs)

    def derivative(primals: Any, seeds: list[Any]) -> Any:
        if len(programs) == 1:
            raise NotImplementedError(
                f"A custom rule that closes over an array has only {HIGHEST_ORDER} derivatives "
                "inside fn. Make the array an argument of the custom function."
            )
        return iter(jaxpr_as_fun(programs[1])(*primals[0][1], *primals[1], *map(_dense, seeds)))

    def require_fixed(data_moves: Any, moves: list[bool]) -> None:
        if any(jax.tree.leaves(data_moves)) or any(moves[: min(free, default=0)]):
            raise TypeError(
                "A custom_jvp or custom_vjp function has no derivative in an array that it closes "
                "over. Make the array an argument of that function."
            )

    def jvp(primals: Any, tangents: Any) -> Any:
        require_fixed(*jax.tree.map(lambda dot: not isinstance(dot, SymbolicZero), tangents))
        values, dots = forward(*primals), derivative(primals, [tangents[1][i] for i in free])
        return values, [next(dots) if is_inexact(a) else zero_from_primal(a) for a in values]

    def save(*arguments: Any) -> Any:
        require_fixed(*jax.tree.map(lambda primal: primal.perturbed, arguments))
        primals = jax.tree.map(lambda primal: primal.value, arguments)
        return backward(*primals), primals

    def pull_back(primals: Any, cotangents: list[Any]) -> Any:
        found = derivative(primals, list(filter(is_inexact, cotangents)))
        return None, [next(found) if i in free else None for i in range(len(primals[1]))]

    forward, backward = jax.custom_jvp(function), jax.custom_vjp(function)
    forward.defjvp(jvp, symbolic_zeros=True)
    backward.defvjp(save, pull_back, symbolic_zeros=True)
    return (forward if is_forward else backward)(data, inputs)


def _dense(dot: Any) -> Any:
    return np.zeros(dot.shape, dot.dtype) if isinstance(dot, SymbolicZero) else dot
