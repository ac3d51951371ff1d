"""Replacing single operations of a traced function, which JAX has no public function for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

# The operations that only run other programs, and the parameters that hold those.
CALLS = {
    "jit": ["jaxpr"],
    "remat2": ["jaxpr"],
    "scan": ["jaxpr"],
    "closed_call": ["call_jaxpr"],
    "while": ["cond_jaxpr", "body_jaxpr"],
    "cond": ["branches"],
}


def rewritten(program: Any, rewrite: Callable[[Any], Any], rename: bool = False) -> Any:
    """A jaxpr, closed or not, with `rewrite` applied to each equation, in calls and loops too.

    `rewrite` must keep the types. With `rename`, no two of the calls share a variable.
    """
    jaxpr: Any = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    equations = [rewrite(_entered(eqn, rewrite, rename)) for eqn in jaxpr.eqns]
    if not rename and all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return program
    new = jaxpr.replace(eqns=equations)
    new = _renamed(new) if rename else new
    if not isinstance(program, ClosedJaxpr):
        return new
    closed = ClosedJaxpr(new, program.consts)
    # JAX's releases differ on what counts as an input, and a mix-up would give wrong numbers.
    if closed.in_avals != program.in_avals or len(closed.consts) != len(program.consts):
        raise RuntimeError(f"jaxlm cannot read fn with JAX {jax.__version__}. Upgrade jaxlm.")
    return closed


def _entered(equation: Any, rewrite: Callable[[Any], Any], rename: bool) -> Any:
    if equation.primitive.name not in CALLS:
        return equation
    old = programs_in(equation)
    new = [rewritten(program, rewrite, rename) for program in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return equation
    keys = CALLS[equation.primitive.name]
    changed = dict(zip(keys, [tuple(new)] if "branches" in keys else new, strict=True))
    return equation.replace(params=equation.params | changed)


def programs_in(equation: Any) -> list[Any]:
    """The programs that one of `CALLS` runs."""
    return jax.tree.leaves([equation.params[key] for key in CALLS[equation.primitive.name]])


def _renamed(jaxpr: Jaxpr) -> Jaxpr:
    fresh = functools.cache(lambda variable: type(variable)(variable.aval))

    def atoms(old: Any) -> list[Any]:
        return [fresh(atom) if isinstance(atom, Var) else atom for atom in old]

    equations = [e.replace(invars=atoms(e.invars), outvars=atoms(e.outvars)) for e in jaxpr.eqns]
    sides = {side: atoms(getattr(jaxpr, side)) for side in ("constvars", "invars", "outvars")}
    return jaxpr.replace(eqns=equations, **sides)


def as_call(fn: Callable[..., Any], equation: Any, inputs: list[Any] | None = None) -> Any:
    """An equation that calls fn on the given one's inputs, or on these, and sets its outputs."""
    inputs = equation.invars if inputs is None else inputs
    types = [variable.aval for variable in inputs]
    (call,) = jax.make_jaxpr(jax.jit(lambda *arrays: fn(*arrays)))(*types).eqns
    return call.replace(invars=inputs, outvars=equation.outvars)


def as_function(equation: Any) -> Callable[..., list[Any]]:
    """The equation as a function of all its inputs, literal ones too."""
    inputs, outputs = ([Var(a.aval) for a in side] for side in (equation.invars, equation.outvars))
    alone = equation.replace(invars=inputs, outvars=outputs)
    blank = jax.make_jaxpr(lambda *_: [0.0] * len(outputs))(*(a.aval for a in inputs)).jaxpr
    jaxpr = blank.replace(invars=inputs, outvars=outputs, eqns=[alone], effects=equation.effects)
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))
