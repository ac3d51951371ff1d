"""One instance from request to `Solution`, in the two stages that the schedule runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import Tally
from jaxlm.problems.base import Problem, Variables
from jaxlm.running.batch import Batch
from jaxlm.running.head_start import with_head_start
from jaxlm.running.request import Request, footprint, waits_for_host
from jaxlm.running.schedule import Stages
from jaxlm.solution import Diagnosis, History, Solution, Status
from jaxlm.support.numerics import largest, pad_to
from jaxlm.support.pytree import cast, replace
from jaxlm.systems.units import Units
from jaxlm.verdict.base import JudgedPoint


class Outcome(NamedTuple):
    """A solution, and the units of a matrix problem, which are costly to compile a second time."""

    solution: Solution
    units: Units | None


def _prepared(request: Request, batch: Batch) -> tuple[Request, Batch]:
    return with_head_start(replace(request, in_lockstep=batch.accelerated), batch)


def _attempt(request: Request) -> tuple[Outcome, Array]:
    """The first stage. It also says whether the second is needed."""
    request = cast(request, request.dtype)
    return _attempt_in(request, _form(request).units(), True)[:2]


def _attempt_as_stated(request: Request) -> tuple[Outcome, Array, Array]:
    """Most problems are well scaled, and need not wait for equilibration to be compiled."""
    request = cast(request, request.dtype)
    return _attempt_in(request, *_form(request).own_units())


def _attempt_in(
    request: Request, units: Units | None, suitable: Array | bool
) -> tuple[Outcome, Array, Array]:
    instance, valid = _set_up(request, units)
    # An instance that cannot be solved here takes no step, so that it does not hold up its chunk.
    max_steps = jnp.where(valid & suitable, request.max_steps, 0)
    guessed = not (jax.tree.leaves(request.start) or request.method.published)
    hints = {"in_lockstep": request.in_lockstep, "unweighted": request.unweighted}
    best, tally = request.method.run(
        replace(instance, max_steps=max_steps, guessed=guessed, **hints),
        _known_value(request, instance),
        Tally.zero(request.history_length, request.dtype),
    )
    solution = _solution(request, valid, best, tally, running_away=False)

    # From a start where G is not finite, only bounds tell which way to go.
    hopeless = (solution.status == Status.NON_FINITE) & (instance.system.box.size == 0)
    hopeless |= solution.status == Status.INVALID_DATA
    if request.tol is not None:
        hopeless |= solution.status == Status.STEP_LIMIT
    declined = valid & jnp.logical_not(suitable)
    return Outcome(solution, units), (~solution.success & ~hopeless) | declined, declined


def _rescue(request: Request, outcome: Outcome) -> Outcome:
    """The second stage, which goes on from the best point of the first."""
    request = cast(request, request.dtype)
    form, solution = _form(request), outcome.solution
    instance, valid = _set_up(request, outcome.units)
    judge, units = instance.judge, instance.units
    x = form.pack(Variables(solution.x, solution.s, solution.y), units.unknowns)
    best = judge.measured(x, instance.system.fn(x), instance.linearize(x), units)
    tally = Tally(solution.steps, solution.stats, solution.history and solution.history.norm)
    best, tally = request.method.rescue(instance, best._replace(solved=jnp.array(False)), tally)
    running_away = judge.is_running_away(best.x, instance.linearize(best.x))
    return outcome._replace(solution=_solution(request, valid, best, tally, running_away))


def _form(request: Request) -> Problem:
    """The problem as the method iterates on it."""
    return request.problem.as_in_papers() if request.method.published else request.problem


def _set_up(request: Request, units: Units | None) -> tuple[Instance, Array]:
    """The instance, and whether its data are valid."""
    form, method = _form(request), request.method
    system = request.system(form)
    # The published methods start where their papers do.
    ones = (
        jnp.ones(system.size, system.dtype) if units is None or method.published else units.unknowns
    )
    given = form.pack(request.start, ones)
    valid = system.box.is_valid() & request.problem.is_valid() & method.is_valid()
    valid &= largest(given) < jnp.inf
    if request.tol is not None:
        valid &= request.tol >= 0
    start = method.start(system, jnp.nan_to_num(given, posinf=0, neginf=0))
    settings = request.linear_solver, start, request.tol, request.max_steps
    return Instance.of(system, units, *settings), valid


def _known_value(request: Request, instance: Instance) -> Array | None:
    """G at the start as an earlier solution had it, on the paired rows."""
    if request.start.s is None:
        return None
    s = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(request.start.s)])
    return pad_to(s.astype(request.dtype), instance.system.size)


def _status(request: Request, valid: Array, best: JudgedPoint, tally: Tally) -> Array:
    finite = best.error < jnp.inf
    rising_precedence = {
        Status.STEP_LIMIT: tally.steps >= request.max_steps,
        Status.NON_FINITE: ~finite,
        Status.SOLVED: best.solved if request.tol is None else best.residual <= request.tol,
        Status.INVALID_DATA: ~valid | (~finite & request.problem.has_nan_data()),
    }
    status = jnp.int32(Status.STALLED)
    for code, applies in rising_precedence.items():
        status = jnp.where(applies, jnp.int32(code), status)
    return status


def _without_noise(request: Request, form: Problem, best: JudgedPoint) -> Array:
    """G with exact zeros where the unknown is off its bounds, and G only rounding error."""
    box = request.system(form).box
    x, paired = best.x[: box.size], best.value[: box.size]
    pushed = jnp.where(paired > 0, x - box.lower, box.upper - x)
    noise = (box.weight == 0) & (jnp.abs(paired) < pushed) & (jnp.abs(paired) <= best.residual * 2)
    return jnp.where(pad_to(noise, best.value.size, False), 0, best.value)


def _solution(
    request: Request, valid: Array, best: JudgedPoint, tally: Tally, running_away: Array | bool
) -> Solution:
    status = _status(request, valid, best, tally)
    form, value = _form(request), jnp.nan_to_num(best.value)
    if request.unweighted:
        value = jnp.where(status == Status.SOLVED, _without_noise(request, form, best), value)
    variables = form.unpack(best.x, value)
    residual = jnp.where(status == Status.INVALID_DATA, jnp.inf, best.residual)
    history = None if tally.history is None else History(tally.history)
    verdict = status == Status.SOLVED, status, residual
    solution = request.problem.solution(*variables, *verdict, tally.steps, tally.stats, history)
    unfinished = (status == Status.STALLED) | (status == Status.STEP_LIMIT)
    return replace(solution, _diagnosis=Diagnosis(unfinished & running_away))


SOLVE = Stages(_attempt, _rescue, footprint, _prepared, _attempt_as_stated, waits_for_host)
