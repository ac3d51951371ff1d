"""The one iteration that every method runs in.

Steps go on under a cheap test, and pause at a point that may be a solution or hold a proof. That
point gets the verdict, and the steps resume if it fails. When they can get no further, their best
point gets a last verdict, which allows for rounding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.stepper import Patience, Stepper
from jaxlm.iteration.tally import Name, Tally
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import (
    branch,
    in_any_instance,
    loop,
    per_instance,
    repeat,
    usually_spared,
    written_once,
)
from jaxlm.support.numerics import any_of, sizes_of
from jaxlm.support.platforms import on_accelerator
from jaxlm.support.pytree import select
from jaxlm.verdict.base import Effort, JudgedPoint
from jaxlm.verdict.proofs import Proof
from jaxlm.verdict.tolerances import tolerances


class Rules(NamedTuple):
    """How one run of the loop goes.

    Attributes:
        effort: What the last verdict allows for.
        trusts_start: Whether the start may pass before any step has settled.
        monotone: Whether the last point is always the best.
        prove: Examines a huge iterate for a proof, where `examines` holds.
        wanted: Whether this instance takes part, or only waits for the rest of its chunk.
        needs_steps: Whether it is all but certain that some instance of a chunk takes a step.
    """

    name: Name
    patience: Patience
    effort: Array | Effort = Effort.UNDER_WAY
    trusts_start: bool = True
    monotone: bool = False
    prove: Callable[[Array], Proof] | None = None
    examines: Array | bool = True
    wanted: Array | bool = True
    needs_steps: bool = False


class _Marks(NamedTuple):
    """What the loop notes of its steps.

    Attributes:
        least_error: That of the best point, unless the run is monotone.
        record, idle: The least progress measure, and the number of steps since it was set.
        promising, huge: Whether the point waits for a verdict, or to be examined for a proof.
    """

    least_error: Any
    record: Array
    idle: Array
    promising: Array
    huge: Array
    ended: Array


class _Run(NamedTuple):
    """The state of the steps. It has G′ unless that is constant, and the best x unless monotone."""

    point: Point
    operator: Operator | None
    memory: Any
    best: Array | None
    tally: Tally
    marks: _Marks


class _Round(NamedTuple):
    run: _Run
    verdict: JudgedPoint
    going: Array


def iterate(
    stepper: Stepper,
    equations: Reformulated,
    instance: Instance,
    point: Point,
    operator: Operator,
    tally: Tally,
    rules: Rules,
) -> tuple[JudgedPoint, Point, Tally]:
    """Step from a point, with G′ there. Returns the best point, the last one, and the tally."""
    judge, first_step, patience = instance.judge, tally.steps, rules.patience
    units, affine = equations.units or instance.units, instance.system.matrix is not None
    last_step = jnp.minimum(instance.max_steps, first_step + patience.limit)
    last_step = jnp.where(rules.wanted, last_step, 0)

    def error_at(point: Point) -> Array:
        if equations.units is None or not judge.goes_by_norm:
            return judge.error(equations.position(point.z), point.value, units)
        return sizes_of(point.norm)

    def is_huge(x: Array) -> Array:
        far_out = any_of(jnp.abs(x) > tolerances(x).far * instance.units.unknowns)
        return far_out & (rules.prove is not None and rules.examines & rules.wanted)

    def is_stepping(run: _Run) -> Array:
        return ~(run.marks.promising | run.marks.huge | run.marks.ended)

    def advance(run: _Run) -> _Run:
        old_operator, k = run.operator or operator, run.tally.steps - first_step
        step = stepper.step(equations, run.point, old_operator, run.memory, k)
        point, x = step.point, equations.position(step.point.z)
        tally = run.tally.after_step(point.norm, step.evaluations, not affine and step.moved)
        error, old = error_at(point), run.marks
        tally.show(instance, rules.name, norm=point.norm, error=error)

        settled = equations.reformulation.is_settled(point.residual, instance.tolerance)
        progress = point.norm if step.progress is None else step.progress
        gained = progress < patience.gain * old.record
        idle = jnp.where(gained | step.gained, 0, old.idle + 1)
        spent = (idle >= patience.steps) | (tally.steps >= last_step)
        marks = _Marks(
            least_error=None if rules.monotone else jnp.minimum(error, old.least_error),
            record=jnp.where(gained, progress, old.record),
            idle=idle,
            promising=judge.is_promising(error) & step.settled & settled,
            huge=is_huge(x),
            ended=step.stalled | spent | (point.norm <= patience.enough),
        )
        new_operator = run.operator and branch(
            step.moved, lambda: instance.linearize(x), lambda: old_operator
        )
        best = None
        if not rules.monotone:
            best = select(written_once(error <= old.least_error), x, run.best)
        return _Run(point, new_operator, step.memory, best, tally, marks)

    def to_next_verdict(state: _Round) -> _Round:
        run = repeat(is_stepping, advance, state.run, last_step)
        marks, tally, x = run.marks, run.tally, equations.position(run.point.z)
        value, there, last = run.point.value, run.operator, marks.ended & ~marks.promising
        if rules.prove is not None:
            tally = tally.examined(marks.huge, functools.partial(rules.prove, x))
        if run.best is not None:
            x = jnp.where(last, run.best, x)

            def at_best(_: Any) -> tuple[Array, Operator | None]:
                return instance.system.fn(x), run.operator and instance.linearize(x)

            value, there = usually_spared(last, at_best, (value, there))

        has_steps = tally.steps < instance.max_steps
        effort, counts = rules.effort, marks.promising
        if effort is not Effort.UNDER_WAY:
            effort = jnp.where(last & rules.wanted, effort, Effort.UNDER_WAY)
            counts |= effort != Effort.UNDER_WAY
        verdict = judge.judged(x, value, there or operator, units, effort, has_steps)
        verdict = verdict._replace(solved=verdict.solved & counts)
        # An instance that has its verdict stays as it is while the rest of its chunk goes on.
        marks = marks._replace(
            promising=marks.promising & verdict.solved,
            huge=jnp.zeros_like(marks.huge),
            ended=marks.ended | tally.refuted,
        )
        run = run._replace(tally=tally, marks=marks)
        return _Round(run, verdict, in_any_instance(~(verdict.solved | last)))

    x, error = equations.position(point.z), error_at(point)
    marks = _Marks(
        least_error=None if rules.monotone else error,
        record=jnp.full_like(error, jnp.inf),
        idle=jnp.zeros_like(first_step),
        promising=judge.is_promising(error) & rules.trusts_start,
        huge=is_huge(x),
        ended=~jnp.isfinite(point.norm) | (first_step >= last_step),
    )
    start = _Run(
        point,
        None if affine else operator,
        stepper.init(equations, point, operator),
        None if rules.monotone else x,
        tally.begun_at(point.norm, rules.wanted).after_start(rules.wanted),
        marks,
    )
    unjudged = judge.unjudged(x, point.value, point.norm, point.norm)
    start, unjudged = per_instance((start, unjudged))
    if rules.needs_steps and on_accelerator():  # A step outside the loop spares one wait.
        start = select(is_stepping(start), advance(start), start)
    first = _Round(start, unjudged, jnp.array(True))
    # A verdict follows the start, each step, and the end.
    verdicts = jnp.maximum(last_step - first_step, 0) + 2
    end = loop(lambda state: state.going, to_next_verdict, first, verdicts)
    return end.verdict, end.run.point, end.run.tally
