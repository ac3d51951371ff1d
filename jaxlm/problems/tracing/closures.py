"""Making arguments of the values that a function closes over, so that each call reads them anew."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

from jaxlm.problems.tracing import rules
from jaxlm.problems.tracing.fingerprint import CUSTOM_RULES, operation
from jaxlm.problems.tracing.rewriting import CALLS, as_call, programs_in
from jaxlm.support.pytree import is_float


class Lifted(NamedTuple):
    """A jaxpr that holds no data, and the arrays and then the numbers that it takes first."""

    closed: ClosedJaxpr
    arrays: list[Any]
    numbers: list[float]

    @property
    def size(self) -> int:
        return len(self.arrays) + len(self.numbers)


def lifted(program: Any, with_numbers: bool = True, order: int | None = None) -> Lifted:
    """Lift the data out of a program, its loops and branches, and its custom rules up to `order`.

    A jitted function keeps its numbers and rules: they are mostly a library's, and JAX caches them.
    """
    closed = program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, [])
    arrays = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    numbers: dict[Var, float] = {}

    def lift(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and is_float(atom.aval) and np.ndim(atom.val) == 0):
            return atom
        numbers[variable := Var(atom.aval)] = float(atom.val)
        return variable

    def without_data(eqn: Any) -> Any:
        rebuild, parts = _parts(eqn, with_numbers, order)
        if not parts:
            return eqn
        inputs = []
        for part in parts:
            inputs += (new := list(map(Var, part.closed.in_avals[: part.size])))
            arrays.update(zip(new, part.arrays, strict=False))
            numbers.update(zip(new[len(part.arrays) :], part.numbers, strict=True))

        def call(*values: Any) -> Any:
            rest = iter(values)
            data = [[next(rest) for _ in range(part.size)] for part in parts]
            return rebuild([part.closed for part in parts], data, list(rest))

        return as_call(call, eqn, [*inputs, *eqn.invars])

    equations, results = list(map(without_data, closed.jaxpr.eqns)), closed.jaxpr.outvars
    if with_numbers:
        equations = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in equations]
        results = list(map(lift, results))
    values = [a if isinstance(a, jax.Array) else np.asarray(a) for a in arrays.values()]
    inputs = [*arrays, *numbers, *closed.jaxpr.invars]
    return Lifted(_taking(inputs, closed, equations, results), values, list(numbers.values()))


def _parts(eqn: Any, with_numbers: bool, order: int | None) -> tuple[Any, list[Lifted]]:
    """How to put an equation together again, and its programs. None of those if it has no data."""
    name = operation(eqn)
    if name in CALLS and not eqn.params.get("branches_platforms"):
        options = (False, None) if name == "jit" else (with_numbers, order)
        parts = [lifted(program, *options) for program in programs_in(eqn)]
        return functools.partial(_called, eqn), parts if any(part.size for part in parts) else []
    if name in CUSTOM_RULES and order is not None:
        rebuild, programs = rules.taken_apart(eqn, order)
        return rebuild, [lifted(program, False, order - 1) for program in programs]
    return None, []


def _called(eqn: Any, programs: Sequence[Any], data: Sequence[Any], inputs: list[Any]) -> Any:
    """What one of `CALLS` does with these programs. JAX's functions find the data themselves."""
    bodies = [functools.partial(jaxpr_as_fun(f), *a) for f, a in zip(programs, data, strict=True)]
    match eqn.primitive.name:
        case "cond":
            return lax.switch(inputs[0], bodies, *inputs[1:])
        case "while":  # `lax.while_loop` would refuse the vector of conditions that `vmap` makes.
            i, j = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
            # A new trace names the inputs, which the loop's derivative needs.
            named = [jax.make_jaxpr(jaxpr_as_fun(f))(*f.in_avals) for f in programs]
            params: dict[str, Any] = dict(zip(CALLS["while"], named, strict=True))
            params |= {"cond_nconsts": len(data[0]) + i, "body_nconsts": len(data[1]) + j}
            return eqn.primitive.bind(*data[0], *inputs[:i], *data[1], *inputs[i:], **params)
        case "scan":
            return _scanned(eqn, bodies[0], inputs)
        case "remat2":
            return jax.checkpoint(bodies[0], policy=eqn.params["policy"])(*inputs)
    return bodies[0](*inputs)


def _scanned(eqn: Any, body: Callable[..., list[Any]], inputs: list[Any]) -> list[Any]:
    """The inputs are constants, a carry and stacks. Only a stack has a lower rank in the body."""
    inner = eqn.params["jaxpr"]
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.outvars, inner.out_avals, strict=True))
    whole = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.invars, inner.in_avals, strict=True))

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*inputs[: whole - carried], *carry, *slices)
        return results[:carried], results[carried:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacks = lax.scan(step, inputs[whole - carried : whole], inputs[whole:], **options)
    return [*carry, *stacks]


def _taking(inputs: list[Var], closed: ClosedJaxpr, equations: Any, results: Any) -> ClosedJaxpr:
    """The jaxpr with these inputs, equations and results, and no constants.

    JAX has no public function for this, and its releases differ on what counts as an input. A
    mix-up would give wrong numbers without a sign, so the result is checked.
    """
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=results)
    result = ClosedJaxpr(jaxpr, [])
    if result.consts or result.jaxpr.constvars or list(result.jaxpr.invars) != inputs:
        raise RuntimeError(
            f"jaxlm cannot read what fn closes over with JAX {jax.__version__}. Upgrade jaxlm, or "
            "pass those values in args."
        )
    return result
