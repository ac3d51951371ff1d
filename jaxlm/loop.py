"""The one iteration that every method runs in."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.base import LinearSolver, Operator
from jaxlm.model import Model, Point
from jaxlm.pytree import select
from jaxlm.solution import Stats
from jaxlm.system import System
from jaxlm.units import Units, units_at
from jaxlm.verdict.base import Candidate, Judge, default_tolerance
from jaxlm.verdict.minima import MinimumJudge
from jaxlm.verdict.roots import RootJudge


class Step(NamedTuple):
    """What one iteration of a method reports. It made one factorisation.

    Attributes:
        point: The next iterate. It must be finite.
        memory: Whatever the method carries on to its next step.
        evaluations: How many times it evaluated the function.
        moved: False if the point is the old one, whose Jacobian then serves again.
        stalled: Whether the method can get no further.
        settled: False to carry on even if the point passes as solved.
        progress: What the method drives down, if not `point.norm`.
        gained: Whether the step was progress even if that does not show it.
    """

    point: Point
    memory: Any
    evaluations: Array | int
    moved: Array | bool = True
    stalled: Array | bool = False
    settled: Array | bool = True
    progress: Array | None = None
    gained: Array | bool = False


class Stepper(Protocol):
    def init(self, model: Model, point: Point, operator: Operator) -> Any:
        """The memory before the first step."""

    def step(self, model: Model, point: Point, operator: Operator, memory: Any, k: Array) -> Step:
        """Iteration k = 0, 1, …, given G′ at the point."""


class Patience(NamedTuple):
    """A run stalls after `steps` steps that fail to beat its record by the factor `gain`."""

    steps: Array | int
    gain: Array | float
    limit: Array | int = 2**30


class Work(NamedTuple):
    steps: Array
    stats: Stats
    history: Array | None


class Outcome(NamedTuple):
    best: Candidate
    last: Array
    work: Work


@dataclass(frozen=True)
class Job:
    """What stays fixed while one instance is solved.

    Attributes:
        guessed: Whether the start is only a default or a restart. It is then not examined for
            being a solution already, which would lengthen compilation.
    """

    system: System
    linear_solver: LinearSolver
    start: Array
    start_operator: Operator
    judge: Judge
    max_steps: Array | int
    guessed: bool = False

    @classmethod
    def of(
        cls,
        system: System,
        units: Units | None,
        linear_solver: LinearSolver,
        start: Array,
        tol: Array | None,
        max_steps: int,
    ) -> "Job":
        operator = linear_solver.linearize(system, start)
        origin = start if system.matrix is None else system.box.clip(jnp.zeros_like(start))
        value = system.fn(origin)
        units = units or units_at(system, start, value, operator)
        kind = MinimumJudge if system.least_squares else RootJudge
        judge = kind(system, tol, units, origin, value, operator)
        return cls(system, linear_solver, start, operator, judge, max_steps)

    @property
    def units(self) -> Units:
        return self.judge.units

    @property
    def tolerance(self) -> Array | float:
        return default_tolerance(self.start) if self.judge.tol is None else self.judge.tol

    def linearize(self, x: Array) -> Operator:
        if self.system.matrix is not None or x is self.start:
            return self.start_operator
        return self.linear_solver.linearize(self.system, x)

    def reviewed(self, candidate: Candidate, last: bool = True) -> Candidate:
        """Pass a point that can get no further if it is as good as rounding allows."""
        at_limit = self.judge.reviewed(candidate, self.linearize(candidate.x), last)
        return candidate._replace(solved=candidate.solved | at_limit)


def no_work(history_length: int | None, dtype: Any) -> Work:
    zero = jnp.zeros((), jnp.int32)
    history = None if history_length is None else jnp.full(history_length, jnp.nan, dtype)
    return Work(zero, Stats(zero, zero, zero), history)


class _State(NamedTuple):
    point: Point
    operator: Operator | None
    memory: Any
    best: Candidate
    work: Work
    record: Array
    idle: Array
    done: Array


def iterate(
    stepper: Stepper,
    model: Model,
    job: Job,
    x: Array,
    work: Work,
    patience: Patience,
    known_value: Array | None = None,
) -> Outcome:
    """Step from x until the problem is solved, the method stalls, or the steps run out.

    `known_value` is G as the earlier solution that x comes from had it.
    """
    affine, first_step = job.system.matrix is not None, work.steps
    units = model.units or job.units

    def advance(state: _State) -> _State:
        steps, stats, history = state.work
        operator = state.operator or job.linearize(state.point.z)
        step = stepper.step(model, state.point, operator, state.memory, steps - first_step)
        point, steps = step.point, steps + 1

        def linearize() -> Operator:
            return job.linearize(model.position(point.z))

        if not affine:
            operator = (
                linearize()
                if step.moved is True
                else lax.cond(step.moved, linearize, lambda: operator)
            )
        candidate = job.judge.judged(model.position(point.z), point.value, operator, units)
        settled = step.settled & model.reformulation.is_settled(point.residual, job.tolerance)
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
        out_of_steps = (steps >= job.max_steps) | (steps - first_step >= patience.limit)
        done = best.solved | step.stalled | (idle >= patience.steps) | out_of_steps

        stats = _counted(stats, step.evaluations, step.moved & (not affine), 1)
        history = None if history is None else history.at[steps].set(point.norm)
        work = Work(steps, stats, history)
        return _State(
            point, None if affine else operator, step.memory, best, work, record, idle, done
        )

    point = model.evaluate(model.variable(x, known_value))
    operator = job.linearize(
        model.position(point.z) if model.reformulation.changes_variables else x
    )
    first_look = job.judge.measured if job.guessed else job.judge.judged
    best = first_look(model.position(point.z), point.value, operator, units)
    history = work.history
    if history is not None:
        history = history.at[0].set(jnp.where(first_step == 0, point.norm, history[0]))
    start = _State(
        point,
        None if affine else operator,
        stepper.init(model, point, operator),
        best,
        Work(first_step, _counted(work.stats, 1, 1, 0), history),
        record=jnp.full_like(point.norm, jnp.inf),
        idle=jnp.zeros_like(first_step),
        done=best.solved | ~jnp.isfinite(point.norm) | (first_step >= job.max_steps),
    )
    end = lax.while_loop(lambda state: ~state.done, advance, start)
    return Outcome(end.best, model.position(end.point.z), end.work)


def _counted(stats: Stats, *more: Array | int) -> Stats:
    return Stats(*(old + jnp.asarray(new, old.dtype) for old, new in zip(stats, more, strict=True)))
