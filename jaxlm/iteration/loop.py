"""The one iteration that every method runs in."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.reformulated import Point, Reformulated
from jaxlm.iteration.stepper import Patience, Stepper
from jaxlm.linalg.operators import Operator
from jaxlm.solution import Stats
from jaxlm.support.numerics import rarely
from jaxlm.support.pytree import select
from jaxlm.verdict.base import JudgedPoint


class Tally(NamedTuple):
    """The steps and the work of a solve so far, over all of its attempts."""

    steps: Array
    stats: Stats
    history: Array | None

    @classmethod
    def zero(cls, history_length: int | None, dtype: Any) -> "Tally":
        zero = jnp.zeros((), jnp.int32)
        history = None if history_length is None else jnp.full(history_length, jnp.nan, dtype)
        return cls(zero, Stats(zero, zero, zero), history)

    def begun_at(self, norm: Array, wanted: Array | bool = True) -> "Tally":
        """With the norm at the start recorded, unless steps have been taken already."""
        if self.history is None:
            return self
        first = jnp.where((self.steps == 0) & wanted, norm, self.history[0])
        return self._replace(history=self.history.at[0].set(first))

    def after_step(
        self,
        norm: Array,
        factorisations: Array | int = 1,
        evaluations: Array | int = 1,
        jacobians: Array | int = 0,
    ) -> "Tally":
        steps, stats = self.steps + 1, _counted(self.stats, evaluations, jacobians, factorisations)
        return Tally(
            steps, stats, None if self.history is None else self.history.at[steps].set(norm)
        )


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
        done = best.solved | step.stalled | (idle >= patience.steps) | out_of_steps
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
        tally.begun_at(point.norm)._replace(stats=_counted(tally.stats, 1, 1, 0)),
        record=jnp.full_like(point.norm, jnp.inf),
        idle=jnp.zeros_like(first_step),
        done=best.solved | ~jnp.isfinite(point.norm) | (first_step >= instance.max_steps),
    )
    run = functools.partial(lax.while_loop, lambda state: ~state.done, advance)
    # XLA would prepare the first step even if a good start makes it needless.
    end = run(start) if instance.guessed else rarely(~start.done, run, start)
    return end.best, equations.position(end.point.z), end.tally


def _counted(stats: Stats, *more: Array | int) -> Stats:
    return Stats(*(old + jnp.asarray(new, old.dtype) for old, new in zip(stats, more, strict=True)))
