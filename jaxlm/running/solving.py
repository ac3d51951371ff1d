"""One instance, from its request to its `Solution`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.tally import Tally
from jaxlm.problems.base import Problem, Variables
from jaxlm.running.reporting import reported
from jaxlm.running.request import Request, footprint
from jaxlm.solution import Solution
from jaxlm.support.compiling import jitted
from jaxlm.support.numerics import concatenate, largest, pad_to, underflow
from jaxlm.support.platforms import on_accelerator
from jaxlm.support.pytree import is_float, replace
from jaxlm.systems.units import Units
from jaxlm.verdict.base import JudgedPoint
from jaxlm.verdict.infeasibility import search_region
from jaxlm.verdict.proofs import Proof

# A loop that serves all attempts holds room for both rough and exact factors. Beyond this order,
# filling that room costs more than compiling the first attempt apart.
_LARGEST_IN_ONE_LOOP = 256


class Outcome(NamedTuple):
    """A solution, and the units of a matrix problem, which its derivative needs too."""

    solution: Solution
    units: Units | None


def solve_instance(request: Request, go_on: Array | bool) -> tuple[Outcome, Array]:
    """Solve, but stop after the first attempt unless `go_on`. Also says if going on may help."""
    request = _as_computed(request)
    units = request.form.units()
    instance, valid = _set_up(request, units)
    tally = Tally.zero(request.blank_history(), _no_proof(request.problem))
    known_value = _known_value(request, instance)
    best, tally = request.method.run(
        instance, known_value, tally, go_on is not False and go_on & valid
    )
    has_steps = tally.steps < request.max_steps
    pending = valid & instance.is_open(best, tally.refuted) & (has_steps | (request.tol is None))
    return Outcome(_concluded(request, instance, valid, best, tally, go_on), units), pending


@jitted()
def first_attempt(request: Request) -> tuple[Outcome, Array]:
    return solve_instance(request, go_on=False)


@jitted()
def all_attempts(request: Request) -> Outcome:
    if footprint(request).columns <= _LARGEST_IN_ONE_LOOP:
        return solve_instance(request, go_on=True)[0]
    outcome, pending = first_attempt(request)
    return lax.cond(pending, later_attempts, lambda _, outcome: outcome, request, outcome)


@jitted()
def later_attempts(request: Request, outcome: Outcome) -> Outcome:
    """Go on from the outcome of `first_attempt`."""
    request, solution = _as_computed(request), outcome.solution
    instance, valid = _set_up(request, outcome.units)
    x = request.form.pack(Variables(solution.x, solution.s, solution.y), instance.units.unknowns)
    best = instance.judge.measured(x, instance.system.fn(x), instance.linearize(x), instance.units)
    tally = Tally.of(solution, _no_proof(request.problem))
    best, tally = request.method.resume(instance, best._replace(solved=jnp.array(False)), tally)
    return outcome._replace(solution=_concluded(request, instance, valid, best, tally, True))


def _as_computed(request: Request) -> Request:
    """In its precision, and without the subnormal entries in vectors that a CPU reads as zero.

    On a GPU they would set the problem's scale, at the very edge of the range.
    """

    def flushed(leaf: Array) -> Array:
        is_vector = is_float(leaf) and leaf.ndim == 1
        return jnp.where(jnp.abs(leaf) < underflow(leaf), 0, leaf) if is_vector else leaf

    request = request.in_own_precision()
    return jax.tree.map(flushed, request) if on_accelerator() else request


def _concluded(
    request: Request,
    instance: Instance,
    valid: Array,
    best: JudgedPoint,
    tally: Tally,
    final: Array | bool,
) -> Solution:
    effort = request.method.final_effort()
    if final is not False and effort is not None:
        best = instance.reviewed(best, effort, final & valid & ~tally.refuted)
    return reported(request, instance, valid, best, tally, explain=final is not False)


def _set_up(request: Request, units: Units | None) -> tuple[Instance, Array]:
    """The instance, and whether its data are valid."""
    problem, form, method = request.problem, request.form, request.method
    system = request.system(form)
    # The published methods start where their papers do.
    ones = (
        jnp.ones(system.size, system.dtype) if units is None or method.published else units.unknowns
    )
    given = form.pack(request.start, ones)
    valid = system.box.is_valid() & problem.is_valid() & method.is_valid()
    valid &= largest(given) < jnp.inf
    if request.tol is not None:
        valid &= request.tol >= 0
    start = method.start(system, jnp.nan_to_num(given, posinf=0, neginf=0))
    # An invalid instance takes no step, so that it does not hold up its chunk.
    settings = request.linear_solver, start, request.tol, jnp.where(valid, request.max_steps, 0)
    instance = replace(
        Instance.of(system, units, *settings, request.unweighted),
        guessed=not jax.tree.leaves(request.start),
        verbose=request.verbose,
    )
    if units is None or method.published or problem.region() is None:
        return instance, valid
    instance = replace(instance, prove=functools.partial(_proof_in, problem, units))
    if system.convex:
        return instance, valid
    return replace(instance, search=functools.partial(_searched, problem, units)), valid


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
