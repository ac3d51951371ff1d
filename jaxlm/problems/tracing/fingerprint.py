"""Recognising a computation that was traced before, so that its compiled code serves again."""

import hashlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for jaxprs that compute the same. Custom derivative rules are not part of it."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _frozen(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers))

    def describe(eqn: Any) -> Hashable:
        params = eqn.params["call_jaxpr"] if eqn.primitive.name in CUSTOM_RULES else eqn.params
        return eqn.primitive, _frozen(params), *map(name, (*eqn.invars, *eqn.outvars))

    inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def closed_fingerprint(closed: ClosedJaxpr) -> Hashable:
    return fingerprint(closed.jaxpr), tuple(map(digest, closed.consts))


def primitives(jaxpr: Jaxpr) -> Iterator[str]:
    """The name of each operation, in nested calls and loops too."""
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in jaxprs_in_params(eqn.params):
            yield from primitives(inner)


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
