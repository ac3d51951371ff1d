"""One instance, from its request to its `Solution`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.tally import Tally
from jaxlm.problems.base import Problem
from jaxlm.running.reporting import reported
from jaxlm.running.request import Request
from jaxlm.solution import Solution
from jaxlm.support.compiling import jitted
from jaxlm.support.numerics import all_of, concatenate, largest, pad_to, underflow
from jaxlm.support.platforms import on_accelerator
from jaxlm.support.pytree import is_float, replace
from jaxlm.systems.units import Units
from jaxlm.verdict.infeasibility import search_region
from jaxlm.verdict.proofs import Proof


class Outcome(NamedTuple):
    """A solution, and what its fallbacks and its derivative need besides.

    Attributes:
        unknowns: The system's unknowns after the first attempt. A solution may store fewer.
        units: Those of a matrix problem.
        pending: Whether the first attempt left the instance to the fallbacks.
    """

    solution: Solution
    unknowns: Array
    units: Units | None
    pending: Array


@jitted()
def first_attempt(request: Request) -> Outcome:
    request = _as_computed(request)
    units = request.form.units()
    valid = _is_valid(request, units)
    # An invalid instance takes no step, so that it does not hold up its chunk.
    instance = _set_up(request, units, jnp.where(valid, request.max_steps, 0))
    tally = Tally.zero(request.blank_history(), _no_proof(request.problem))
    best, tally = request.method.run(instance, _known_value(request, instance), tally)
    has_steps = tally.steps < request.max_steps
    pending = valid & instance.is_open(best, tally.refuted) & (has_steps | (request.tol is None))
    solution = reported(request, instance, valid, best, tally, explain=False)
    return Outcome(solution, best.x, units, pending)


@jitted()
def fallbacks(inputs: tuple[Request, Outcome]) -> Solution:
    """Go on from an outcome that is pending."""
    request, (solution, x, units, _) = _as_computed(inputs[0]), inputs[1]
    instance = _set_up(request, units, request.max_steps)
    value, judge = instance.system.fn(x), instance.judge
    best = judge.unjudged(x, value, solution.residual, judge.error(x, value, instance.units))
    tally = Tally.of(solution, _no_proof(request.problem))
    best, tally = request.method.resume(instance, best, tally)
    return reported(request, instance, jnp.array(True), best, tally, explain=True)


def _as_computed(request: Request) -> Request:
    """In its precision, and without the subnormal entries in vectors that a CPU reads as zero.

    On a GPU they would set the problem's scale, at the very edge of the range.
    """

    def flushed(leaf: Array) -> Array:
        is_vector = is_float(leaf) and leaf.ndim == 1
        return jnp.where(jnp.abs(leaf) < underflow(leaf), 0, leaf) if is_vector else leaf

    request = request.in_own_precision()
    return jax.tree.map(flushed, request) if on_accelerator() else request


def _given_start(request: Request, units: Units | None) -> Array:
    """The published methods start where their papers do."""
    ones = jnp.ones(request.form.system().size, request.dtype)
    own = units is None or request.method.published
    return request.form.pack(request.start, ones if own else units.unknowns)  # type: ignore[union-attr]


def _is_valid(request: Request, units: Units | None) -> Array:
    box, finite = request.system(request.form).box, largest(_given_start(request, units)) < jnp.inf
    valid = finite & box.is_valid() & request.problem.is_valid() & request.method.is_valid()
    return valid if request.tol is None else valid & (request.tol >= 0)


def _set_up(request: Request, units: Units | None, max_steps: Array) -> Instance:
    problem, form, method = request.problem, request.form, request.method
    system = request.system(form)
    start = method.start(system, jnp.nan_to_num(_given_start(request, units), posinf=0, neginf=0))
    unweighted = request.may_be_unweighted and all_of(system.box.weight == 0)
    settings = request.linear_solver, start, request.tol, max_steps, unweighted
    instance = replace(
        Instance.of(system, units, *settings),
        dual=form.dual if form.has_dual() else None,
        guessed=not jax.tree.leaves(request.start),
        verbose=request.verbose,
    )
    if units is None or method.published or problem.region() is None:
        return instance
    search = None if system.convex else functools.partial(_searched, problem, units)
    return replace(instance, prove=functools.partial(_proof_in, problem, units), search=search)


def _searched(problem: Problem, units: Units, wanted: Array) -> Proof:
    """The region's x are the first unknowns, and its constraints are the last rows."""
    region = problem.region()
    assert region is not None
    m, n = region.A.shape
    return search_region(region, Units(units.unknowns[:n], units.rows[-m:]), wanted)


def _no_proof(problem: Problem) -> Proof | None:
    region = problem.region()
    return region and Proof.none(region)


def _proof_in(problem: Problem, units: Units, feasible: Array | None, x: Array) -> Proof:
    """What a huge iterate proves: infeasibility until that is ruled out, and then a ray."""
    proof = problem.infeasibility(x, units)
    assert proof is not None
    if feasible is None:
        return proof
    return proof._replace(
        x=jnp.where(feasible & ~proof.infeasible, problem.descent_ray(x, units), 0)
    )


def _known_value(request: Request, instance: Instance) -> Array | None:
    """G at the start as an earlier solution had it, on the paired rows."""
    if request.start.s is None:
        return None
    s = concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(request.start.s)])
    return pad_to(s.astype(request.dtype), instance.system.size)
