"""Making arguments of the values that a function closes over, so that each call reads them anew."""

import dis
import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

from jaxlm.support.pytree import is_float

# Modules whose attributes nobody changes between two solves.
_LIBRARIES = {"jax", "numpy", "math"}
# How deep the calls of a self-contained function are followed. This also ends a recursion.
_DEEPEST_CALL = 4


def lifted(closed: ClosedJaxpr) -> tuple[Any, list[Any], list[float]]:
    """A jaxpr that holds no data, and the arrays and numbers that its constant inputs stand for."""
    jaxpr, arrays = _with_arrays_lifted(closed)
    variables, numbers = [], []

    def lift(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and is_float(atom.aval) and np.ndim(atom.val) == 0):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(float(atom.val))
        return variables[-1]

    # XLA turns a power with a known exponent into products, which are many times faster.
    equations = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations), arrays, numbers


def _with_arrays_lifted(closed: ClosedJaxpr) -> tuple[Any, list[Any]]:
    """A jitted function keeps its own constants. They are passed in from the outside instead."""
    jaxpr = closed.jaxpr
    variables, arrays, equations = list(jaxpr.constvars), list(closed.consts), []
    for eqn in jaxpr.eqns:
        is_call = eqn.primitive.name == "jit"
        inner, held = _with_arrays_lifted(eqn.params["jaxpr"]) if is_call else (None, [])
        if held:
            new = [Var(variable.aval) for variable in inner.constvars]  # type: ignore[union-attr]
            call = _call_with_constants(inner)
            eqn = call.replace(invars=[*new, *eqn.invars], outvars=eqn.outvars)
            variables, arrays = variables + new, arrays + held
        equations.append(eqn)
    arrays = [array if isinstance(array, jax.Array) else np.asarray(array) for array in arrays]
    return jaxpr.replace(constvars=variables, eqns=equations), arrays


def _call_with_constants(jaxpr: Any) -> Any:
    @jax.jit
    def call(constants: list[Any], operands: list[Any]) -> Any:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*operands)

    types = [[variable.aval for variable in part] for part in (jaxpr.constvars, jaxpr.invars)]
    return jax.make_jaxpr(call)(*types).eqns[0]


def self_contained(fn: Callable[..., Any], depth: int = _DEEPEST_CALL) -> Hashable | None:
    """A key for a function that reads nothing but its arguments and libraries, or else None.

    Such a function needs no new trace on a later call.
    """
    if type(fn) is not types.FunctionType or not depth:
        return None
    if fn.__closure__ or fn.__kwdefaults__ or vars(fn):
        return None
    names = _globals_read(fn.__code__)
    if names is None:
        return None
    key: list[Any] = [fn.__code__]
    read = [fn.__globals__[name] for name in names if name in fn.__globals__]
    for value in (*read, *(fn.__defaults__ or ())):
        if isinstance(value, types.ModuleType):
            key.append(value if value.__name__.partition(".")[0] in _LIBRARIES else None)
        elif value is None or type(value) in (bool, int, str):
            key.append((type(value), value))
        else:
            key.append(self_contained(value, depth - 1))
    return None if None in key else tuple(key)


@functools.lru_cache(maxsize=256)
def _globals_read(code: types.CodeType) -> tuple[str, ...] | None:
    """The global names that the code reads, or None if it can also reach data in other ways."""
    instructions = list(dis.get_instructions(code))
    names = [step.argval for step in instructions if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    if any(step.opname == "IMPORT_NAME" for step in instructions) or {"globals", "eval"} & {*names}:
        return None
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            if (more := _globals_read(inner)) is None:
                return None
            names += more
    return tuple(names)
