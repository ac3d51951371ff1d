"""One instance, from its `Request` to its `Solution`, in two separately compiled halves."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.statistics import Statistics
from jaxlm.problems.base import Problem
from jaxlm.running.reporting import blank_history, history_entry, reported
from jaxlm.running.request import Request
from jaxlm.solution import Solution
from jaxlm.support.compiling import jitted
from jaxlm.support.numerics import all_of, concatenate, norm_inf, pad_to, underflow
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import is_float, replace
from jaxlm.systems.scaling import Scaling
from jaxlm.termination.certificates import Farkas
from jaxlm.termination.phase_one import phase_one


class Outcome(NamedTuple):
    """A solution, and what its fallbacks and its derivative need besides.

    Attributes:
        unknowns: The system's unknowns after the first attempt. A solution may store fewer.
        scaling: That of a matrix problem, which is too costly to find twice.
        pending: Whether the first attempt left the instance to the fallbacks.
    """

    solution: Solution
    unknowns: Array
    scaling: Scaling | None
    pending: Array


@jitted()
def first_attempt(request: Request) -> Outcome:
    """Scale the problem, and run the method's first attempt."""
    request = _as_computed(request)
    scaling = request.form.scaling()
    valid = _is_valid(request, scaling)
    # An invalid instance takes no step, so that it does not hold up its chunk.
    instance = _set_up(request, scaling, jnp.where(valid, request.max_steps, 0))
    stats = Statistics.zero(blank_history(request, instance), _no_certificate(request.problem))
    best, stats = request.method.run(instance, _known_value(request, instance), stats)
    # Even without a step left, the default test has allowances that only the fallbacks make.
    can_go_on = (stats.steps < request.max_steps) | (request.tol is None)
    pending = valid & instance.is_open(best, stats.unsolvable) & can_go_on
    solution = reported(request, instance, valid, best, stats, explain=False)
    return Outcome(solution, best.x, scaling, pending)


@jitted()
def fallbacks(inputs: tuple[Request, Outcome]) -> Solution:
    """Go on from an outcome that is pending."""
    request, (solution, x, scaling, _) = _as_computed(inputs[0]), inputs[1]
    instance = _set_up(request, scaling, request.max_steps)
    value, test = instance.system.fn(x), instance.test
    best = test.unchecked(x, value, solution.residual, test.error(x, value, instance.scaling))
    stats = Statistics.of(solution, _no_certificate(request.problem))
    best, stats = request.method.resume(instance, best, stats)
    return reported(request, instance, jnp.array(True), best, stats, explain=True)


def _as_computed(request: Request) -> Request:
    """In its precision, and with subnormal entries of vectors at zero, as a CPU reads them.

    They would otherwise set the problem's scale, at the very edge of the range.
    """

    def flushed(leaf: Array) -> Array:
        is_vector = is_float(leaf) and leaf.ndim == 1
        return jnp.where(jnp.abs(leaf) < underflow(leaf), 0, leaf) if is_vector else leaf

    request = request.in_own_precision()
    return jax.tree.map(flushed, request) if platform().keeps_subnormals else request


def _given_start(request: Request, scaling: Scaling | None) -> Array:
    """By default each unknown starts at its scale, or at 1 as in the published methods' papers."""
    default = jnp.ones(request.form.system().size, request.dtype)
    if scaling is not None and not request.method.published:
        default = scaling.unknowns
    return request.form.pack(request.start, default)


def _is_valid(request: Request, scaling: Scaling | None) -> Array:
    """The checks that traced data escape before the solve."""
    box = request.system(request.form).box
    valid = norm_inf(_given_start(request, scaling)) < jnp.inf
    valid &= box.is_valid() & request.problem.is_valid() & request.method.is_valid()
    return valid if request.tol is None else valid & (request.tol >= 0)


def _set_up(request: Request, scaling: Scaling | None, max_steps: Array | int) -> Instance:
    problem, form, method = request.problem, request.form, request.method
    system = request.system(form)
    start = method.start(system, jnp.nan_to_num(_given_start(request, scaling), posinf=0, neginf=0))
    unweighted = request.may_be_unweighted and all_of(system.box.weight == 0)
    options = request.linear_solver, start, request.tol, max_steps, unweighted
    instance = replace(
        Instance.of(system, scaling, *options),
        dual=form.dual if form.has_dual() else None,
        default_start=not jax.tree.leaves(request.start),
        verbose=request.verbose,
    )
    if request.history_length is not None:
        instance = replace(instance, observe=functools.partial(history_entry, request, instance))
    if scaling is None or method.published or problem.region() is None:
        return instance
    return replace(
        instance,
        certify=functools.partial(_certificate_in, problem, scaling),
        phase_one=None if system.convex else functools.partial(_phase_one, problem, scaling),
    )


def _phase_one(problem: Problem, scaling: Scaling, wanted: Array) -> Farkas:
    """The region's x are the system's first unknowns, and its constraints are the last rows."""
    region = problem.region()
    assert region is not None
    m, n = region.A.shape
    return phase_one(region, Scaling(scaling.unknowns[:n], scaling.rows[-m:]), wanted)


def _no_certificate(problem: Problem) -> Farkas | None:
    region = problem.region()
    return region and Farkas.none(region)


def _certificate_in(problem: Problem, scaling: Scaling, feasible: Array | None, x: Array) -> Farkas:
    """What a diverging iterate proves. Only a feasible program can be called unbounded."""
    farkas = problem.infeasibility(x, scaling)
    assert farkas is not None
    if feasible is None:
        return farkas
    counts = feasible & ~farkas.infeasible
    return farkas._replace(x=jnp.where(counts, problem.descent_ray(x, scaling), 0))


def _known_value(request: Request, instance: Instance) -> Array | None:
    """G at a warm start, on the paired rows: the s of the earlier solution."""
    if request.start.s is None:
        return None
    s = concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(request.start.s)])
    return pad_to(s.astype(request.dtype), instance.system.size)
