"""The one iteration that every method runs in."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.reformulated import Point, Reformulated
from jaxlm.iteration.stepper import Patience, Stepper
from jaxlm.iteration.tally import Tally
from jaxlm.linalg.operators import Operator
from jaxlm.support.numerics import rarely
from jaxlm.support.pytree import select
from jaxlm.verdict.base import JudgedPoint


class _State(NamedTuple):
    point: Point
    operator: Operator | None
    memory: Any
    best: JudgedPoint
    tally: Tally
    record: Array
    idle: Array
    done: Array


def iterate(
    stepper: Stepper,
    equations: Reformulated,
    instance: Instance,
    x: Array,
    tally: Tally,
    patience: Patience,
    known_value: Array | None = None,
) -> tuple[JudgedPoint, Array, Tally]:
    """Step from x until the problem is solved, the method stalls, or the steps run out.

    Returns the best point, the x of the last one, and the tally. `known_value` is G as the earlier
    solution that x comes from had it.
    """
    affine, first_step = instance.system.matrix is not None, tally.steps
    units = equations.units or instance.units

    def advance(state: _State) -> _State:
        operator = state.operator or instance.linearize(state.point.z)
        step = stepper.step(
            equations, state.point, operator, state.memory, state.tally.steps - first_step
        )
        point = step.point
        tally = state.tally.after_step(point.norm, 1, step.evaluations, step.moved & (not affine))

        def linearize() -> Operator:
            return instance.linearize(equations.position(point.z))

        if not affine:
            operator = (
                linearize()
                if step.moved is True
                else lax.cond(step.moved, linearize, lambda: operator)
            )
        candidate = instance.judge.judged(equations.position(point.z), point.value, operator, units)
        settled = step.settled & equations.reformulation.is_settled(
            point.residual, instance.tolerance
        )
        candidate = candidate._replace(solved=candidate.solved & settled)
        best = select(
            candidate.solved | (candidate.error <= state.best.error), candidate, state.best
        )

        progress = point.norm if step.progress is None else step.progress
        gained = progress < patience.gain * state.record
        record, idle = (
            jnp.where(gained, progress, state.record),
            jnp.where(gained | step.gained, 0, state.idle + 1),
        )
        out_of_steps = (tally.steps >= instance.max_steps) | (
            tally.steps - first_step >= patience.limit
        )
        tally = tally.examined(instance, equations.position(point.z))
        tally.show(instance, type(stepper).__name__, norm=point.norm, residual=candidate.residual)
        done = best.solved | step.stalled | (idle >= patience.steps) | out_of_steps | tally.refuted
        return _State(
            point, None if affine else operator, step.memory, best, tally, record, idle, done
        )

    point = equations.evaluate(equations.variable(x, known_value))
    operator = instance.linearize(
        equations.position(point.z) if equations.reformulation.changes_variables else x
    )
    first_look = instance.judge.measured if instance.guessed else instance.judge.judged
    best = first_look(equations.position(point.z), point.value, operator, units)
    start = _State(
        point,
        None if affine else operator,
        stepper.init(equations, point, operator),
        best,
        tally.begun_at(point.norm).after_start(),
        record=jnp.full_like(point.norm, jnp.inf),
        idle=jnp.zeros_like(first_step),
        done=best.solved
        | ~jnp.isfinite(point.norm)
        | (first_step >= instance.max_steps)
        | tally.refuted,
    )
    run = functools.partial(lax.while_loop, lambda state: ~state.done, advance)
    # XLA would prepare the first step even if a good start makes it needless.
    end = run(start) if instance.guessed else rarely(~start.done, run, start)
    return end.best, equations.position(end.point.z), end.tally
