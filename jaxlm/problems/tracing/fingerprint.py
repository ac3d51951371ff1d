"""Recognising a computation that was traced before, so that its compiled code serves again."""

import hashlib
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
# With `jax_custom_jvp3` or `jax_custom_vjp3`, one primitive carries an object of these classes.
_CLASSES = {"CustomJVPTraced": "custom_jvp_call", "CustomVJPTraced": "custom_vjp_call"}


class CustomCall(NamedTuple):
    """A function with its own derivative rule. Its first `constants` inputs are closed over."""

    program: ClosedJaxpr
    is_forward: bool
    constants: int


def operation(eqn: Any) -> str:
    return _CLASSES.get(type(eqn.params.get("_prim")).__name__, eqn.primitive.name)


def custom_call(eqn: Any) -> CustomCall:
    is_forward = operation(eqn) == "custom_jvp_call"
    if (held := eqn.params.get("_prim")) is None:
        return CustomCall(eqn.params["call_jaxpr"], is_forward, eqn.params["num_consts"])
    # Early forms keep what they close over in the program. Later ones take it first.
    constants = () if "static_argnums" in held.params else held.in_avals[0]
    return CustomCall(held.traced.jaxpr, is_forward, len(jax.tree.leaves(constants)))


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for jaxprs that compute the same. Custom derivative rules are not part of it."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _frozen(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers))

    def describe(eqn: Any) -> Hashable:
        params = custom_call(eqn) if operation(eqn) in CUSTOM_RULES else eqn.params
        return eqn.primitive, _frozen(params), *map(name, (*eqn.invars, *eqn.outvars))

    inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def closed_fingerprint(closed: ClosedJaxpr) -> Hashable:
    return fingerprint(closed.jaxpr), tuple(map(digest, closed.consts))


def primitives(jaxpr: Jaxpr) -> Iterator[str]:
    """The name of each operation, in nested calls and loops too."""
    for eqn in jaxpr.eqns:
        yield operation(eqn)
        for inner in _programs(eqn):
            yield from primitives(getattr(inner, "jaxpr", inner))


def holds_arrays(program: Any) -> bool:
    """Whether a jaxpr, or one that it calls, has constants."""
    inner = (a for eqn in program.eqns for a in _programs(eqn))
    return bool(getattr(program, "consts", ())) or any(map(holds_arrays, inner))


def _programs(eqn: Any) -> list[Any]:
    params = custom_call(eqn) if operation(eqn) in CUSTOM_RULES else eqn.params
    return [a for a in jax.tree.leaves(params) if isinstance(a, Jaxpr | ClosedJaxpr)]


def _frozen(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return closed_fingerprint(value)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, np.ndarray | jax.Array):
        return digest(value)
    if isinstance(value, dict):
        return tuple((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    return value if isinstance(value, Hashable) else object()  # A new object equals nothing.


def digest(array: Any) -> Hashable:
    """A key for an array's contents that does not keep them."""
    try:
        array = np.asarray(array)
    except TypeError:  # A traced value or a PRNG key.
        return object()
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
