"""From the point that a method ends at to the `Solution` that the user sees."""

import json

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.statistics import Statistics
from jaxlm.problems.base import Problem
from jaxlm.running.request import Request
from jaxlm.solution import Diagnosis, History, Solution
from jaxlm.status import Status
from jaxlm.support.control import rarely
from jaxlm.support.numerics import concatenate, magnitudes, pad_to
from jaxlm.support.pytree import replace
from jaxlm.termination.base import Result
from jaxlm.termination.conditions import partner, violations


def _status(request: Request, valid: Array, best: Result, stats: Statistics) -> Array:
    finite = best.error < jnp.inf
    solved = best.solved if best.saddle is None else best.solved & ~best.saddle
    rising_precedence = {
        Status.STEP_LIMIT: stats.steps >= request.max_steps,
        Status.STALLED: stats.unsolvable,
        Status.NON_FINITE: ~finite,
        Status.SOLVED: solved if request.tol is None else best.residual <= request.tol,
        Status.INVALID_DATA: ~valid | (~finite & request.problem.has_nan_data()),
    }
    status = jnp.int32(Status.STALLED)
    for code, applies in rising_precedence.items():
        status = jnp.where(applies, jnp.int32(code), status)
    return status


def _complementary_value(request: Request, form: Problem, best: Result) -> Array:
    """G without the rounding errors that would keep x∘s from being exactly w."""
    box = request.system(form).box
    x, paired = best.x[: box.size], best.value[: box.size]
    if request.tol is None:
        return concatenate([partner(box, x, paired), best.value[box.size :]])
    # A given tolerance need not put x on its bounds.
    pushed = jnp.where(paired > 0, x - box.lower, box.upper - x)
    noise = (box.weight == 0) & (jnp.abs(paired) < pushed) & (jnp.abs(paired) <= best.residual * 2)
    return jnp.where(pad_to(noise, best.value.size, False), 0, best.value)


def history_entry(request: Request, instance: Instance, x: Array, norm: Array) -> History:
    value = instance.system.fn(x)
    residual = instance.test.measure(x, value, instance.linearize(x), instance.scaling).residual
    if not request.records_iterates:
        return History(norm, residual)
    return History(norm, residual, request.form.unpack(x, value).x)


def blank_history(request: Request, instance: Instance) -> History | None:
    if request.history_length is None:
        return None
    norm = jax.ShapeDtypeStruct((), request.dtype)
    entry = jax.eval_shape(instance.entry, instance.start, norm)
    entry = entry._replace(damping=norm, step_length=norm) if request.records_iterates else entry
    blank, length = jnp.inf if request.avoids_nan else jnp.nan, request.history_length
    return jax.tree.map(lambda like: jnp.full((length, *like.shape), blank, like.dtype), entry)


def reported(
    request: Request,
    instance: Instance,
    valid: Array,
    best: Result,
    stats: Statistics,
    explain: bool,
) -> Solution:
    """The result in the user's variables. Only `explain` compiles the test for divergence."""
    valid &= jnp.logical_not(request.linear_solver.misses_entries(instance.system, best.x))
    status = _status(request, valid, best, stats)
    form, value = request.form, jnp.nan_to_num(best.value)
    box = instance.system.box
    if box.size and box.cones is None and (request.tol is None or instance.unweighted is not False):
        value = jnp.where(status == Status.SOLVED, _complementary_value(request, form, best), value)
    variables = form.unpack(best.x, value)
    residual = jnp.where(status == Status.INVALID_DATA, jnp.inf, best.residual)
    ending = status == Status.SOLVED, status, residual
    solution = request.problem.solution(
        *variables, *ending, stats.steps, stats.counts, stats.history
    )
    problem, x = request.problem, best.x
    if form is not problem:
        x = problem.pack(variables, jnp.ones(problem.system().size, x.dtype))
    cost = problem.cost(x, best.value if form is problem else problem.system().fn(x))
    farkas = jax.tree.map(lambda ray: jnp.where(status == Status.STALLED, ray, 0), stats.farkas)
    steep = jax.tree.map(lambda flag: flag & (status != Status.SOLVED), stats.lacks_slope)
    return replace(
        solution,
        cost=cost,
        stage=stats.stage,
        certificate=farkas and problem.certificate(farkas),
        _diagnosis=replace(_diagnosis(request, instance, best, status, explain), lacks_slope=steep),
    )


def _diagnosis(
    request: Request, instance: Instance, best: Result, status: Array, explain: bool
) -> Diagnosis:
    def examined(_: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        errors = violations(instance.system, best.x, best.value)
        row = jnp.argmax(magnitudes(errors))
        running_away = jnp.array(False)
        if explain:
            running_away = instance.test.is_diverging(best.x, instance.linearize(best.x))
        return running_away, row.astype(jnp.int32), errors[row]

    nothing = jnp.array(False), jnp.int32(0), jnp.zeros_like(best.residual)
    found = rarely(status != Status.SOLVED, examined, nothing, cheap=True)
    return Diagnosis(*found, json.dumps(request.form.row_names()), best.saddle)
