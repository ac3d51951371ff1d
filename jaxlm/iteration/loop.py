"""The one iteration that every method runs in.

Steps go on under a cheap test, and pause at a point that may be a solution or hold a proof. That
point gets the verdict, and the steps resume if it fails. When they can get no further, their best
point gets a last verdict, which allows for rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.reformulated import Point, Reformulated
from jaxlm.iteration.stepper import Patience, Stepper
from jaxlm.iteration.tally import Name, Tally
from jaxlm.linalg.operators import Operator
from jaxlm.support.control import (
    branch,
    in_any_instance,
    per_instance,
    repeat,
    usually_once,
    usually_spared,
)
from jaxlm.support.numerics import any_of
from jaxlm.support.pytree import select
from jaxlm.verdict.base import Effort, JudgedPoint, far_factor
from jaxlm.verdict.proofs import Proof


class Rules(NamedTuple):
    """How one run of the loop ends.

    Attributes:
        effort: What the last verdict allows for.
        trusts_start: Whether the start may pass before any step has settled.
        prove: Examines huge iterates for a proof, in the runs for which `examines` holds.
        wanted: Whether this instance takes part, or only waits for the rest of its chunk.
    """

    name: Name
    patience: Patience
    effort: Array | Effort = Effort.UNDER_WAY
    trusts_start: Array | bool = True
    prove: Callable[[Array], Proof] | None = None
    examines: Array | bool = True
    wanted: Array | bool = True


class _Run(NamedTuple):
    """The state of the steps.

    Attributes:
        operator: G′ at the point, unless it is constant.
        best: The x with the least error so far, and that error.
        record, idle: The least progress measure, and the number of steps since it was set.
        promising, huge: Whether the point waits for a verdict, or to be examined for a proof.
    """

    point: Point
    operator: Operator | None
    memory: Any
    best: tuple[Array, Array]
    tally: Tally
    record: Array
    idle: Array
    promising: Array
    huge: Array | None
    ended: Array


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
    judge, patience, first_step = instance.judge, rules.patience, tally.steps
    units, affine = equations.units or instance.units, instance.system.matrix is not None
    max_steps = jnp.where(rules.wanted, instance.max_steps, 0)

    def error_at(point: Point) -> Array:
        known = equations.units and judge.step_error(point.residual, point.norm)
        x = equations.position(point.z)
        return judge.error(x, point.value, units) if known is None else known

    def is_huge(x: Array) -> Array | None:
        if rules.prove is None:
            return None
        far_out = any_of(jnp.abs(x) > far_factor(x) * instance.units.unknowns)
        return rules.examines & rules.wanted & far_out

    def is_stepping(run: _Run) -> Array:
        return ~(run.promising | run.ended | (run.huge is not None and run.huge))

    def advance(run: _Run) -> _Run:
        old_operator, k = run.operator or operator, run.tally.steps - first_step
        step = stepper.step(equations, run.point, old_operator, run.memory, k)
        point, x = step.point, equations.position(step.point.z)
        tally = run.tally.after_step(point.norm, step.evaluations, not affine and step.moved)
        error = error_at(point)
        tally.show(instance, rules.name, norm=point.norm, error=error)

        settled = equations.reformulation.is_settled(point.residual, instance.tolerance)
        progress = point.norm if step.progress is None else step.progress
        gained = progress < patience.gain * run.record
        idle = jnp.where(gained | step.gained, 0, run.idle + 1)
        spent = (tally.steps >= max_steps) | (k + 1 >= patience.limit)
        new_operator = run.operator and branch(
            step.moved, lambda: instance.linearize(x), lambda: old_operator
        )
        return _Run(
            point,
            new_operator,
            step.memory,
            select(error <= run.best[1], (x, error), run.best),
            tally,
            record=jnp.where(gained, progress, run.record),
            idle=idle,
            promising=judge.is_promising(error) & step.settled & settled,
            huge=is_huge(x),
            ended=step.stalled | (idle >= patience.steps) | spent | (point.norm <= patience.enough),
        )

    def to_next_verdict(state: _Round) -> _Round:
        run = repeat(is_stepping, advance, state.run)
        last = run.ended & ~run.promising
        x = equations.position(run.point.z)
        if (prove := rules.prove) is not None and run.huge is not None:
            tally = run.tally.examined(run.huge, lambda: prove(x))
            huge, ended = jnp.zeros_like(run.huge), run.ended | tally.refuted
            run = run._replace(tally=tally, huge=huge, ended=ended)

        x = jnp.where(last, run.best[0], x)

        def at_best(_: Any) -> tuple[Array, Operator | None]:
            return instance.system.fn(x), run.operator and instance.linearize(x)

        value, there = usually_spared(last, at_best, (run.point.value, run.operator))
        effort, counts = rules.effort, run.promising
        if effort is not Effort.UNDER_WAY:
            effort = jnp.where(last & rules.wanted, effort, Effort.UNDER_WAY)
            counts |= effort != Effort.UNDER_WAY
        verdict = judge.judged(x, value, there or operator, units, effort)
        verdict = verdict._replace(solved=verdict.solved & counts)
        # An instance that has its verdict stays as it is while the rest of its chunk goes on.
        run = run._replace(promising=run.promising & verdict.solved)
        return _Round(run, verdict, in_any_instance(~(verdict.solved | last)))

    x = equations.position(point.z)
    error = error_at(point)
    start = _Run(
        point,
        None if affine else operator,
        stepper.init(equations, point, operator),
        (x, error),
        tally.begun_at(point.norm, rules.wanted).after_start(rules.wanted),
        record=jnp.full_like(point.norm, jnp.inf),
        idle=jnp.zeros_like(first_step),
        promising=judge.is_promising(error) & rules.trusts_start,
        huge=is_huge(x),
        ended=~jnp.isfinite(point.norm) | (first_step >= max_steps),
    )
    unjudged = judge.unjudged(x, point.value, error, error)
    start, unjudged = per_instance((start, unjudged))
    first = _Round(start, unjudged, jnp.array(True))
    end = usually_once(lambda state: state.going, to_next_verdict, first)
    return end.verdict, end.run.point, end.run.tally
