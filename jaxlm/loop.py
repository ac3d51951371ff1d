"""The one iteration that every method runs in."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.accuracy import Judge, MinimumJudge, RootJudge, default_tolerance
from jaxlm.linalg.base import LinearSolver, Operator
from jaxlm.model import Model, Point
from jaxlm.pytree import select
from jaxlm.solution import Stats
from jaxlm.system import System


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
    """

    point: Point
    memory: Any
    evaluations: Array | int
    moved: Array | bool = True
    stalled: Array | bool = False
    settled: Array | bool = True
    progress: Array | None = None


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


class Candidate(NamedTuple):
    """A point in the system's own unknowns, G there, and the verdict on it."""

    x: Array
    value: Array
    residual: Array
    solved: Array
    error: Array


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
    """What stays fixed while one instance is solved."""

    system: System
    linear_solver: LinearSolver
    start: Array
    tol: Array | None
    max_steps: int

    @functools.cached_property
    def _operator_at_start(self) -> Operator:
        return self.linear_solver.linearize(self.system, self.start)

    def linearize(self, x: Array) -> Operator:
        if self.system.matrix is not None or x is self.start:
            return self._operator_at_start
        return self.linear_solver.linearize(self.system, x)

    @functools.cached_property
    def judge(self) -> Judge:
        kind = MinimumJudge if self.system.least_squares else RootJudge
        value = self.system.fn(self.start)
        return kind.at_start(self.system, self.tol, self.start, value, self._operator_at_start)

    def __post_init__(self) -> None:
        _ = self.judge, self._operator_at_start  # Cached here, not inside some loop's trace.

    @property
    def tolerance(self) -> Array | float:
        return default_tolerance(self.start) if self.tol is None else self.tol

    def candidate(self, x: Array, value: Array, operator: Operator) -> Candidate:
        residual = self.judge.residual(x, value, operator)
        return Candidate(x, value, residual, *self.judge.verdict(x, value, operator))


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
    stepper: Stepper, model: Model, job: Job, z: Array, work: Work, patience: Patience
) -> Outcome:
    """Step from z until the problem is solved, the method stalls, or the steps run out."""
    affine, first_step = job.system.matrix is not None, work.steps

    def assess(point: Point, operator: Operator) -> Candidate:
        return job.candidate(model.position(point.z), point.value, operator)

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
        candidate = assess(point, operator)
        settled = step.settled & model.reformulation.is_settled(point.residual, job.tolerance)
        candidate = candidate._replace(solved=candidate.solved & settled)
        best = select(
            candidate.solved | (candidate.error <= state.best.error), candidate, state.best
        )

        progress = point.norm if step.progress is None else step.progress
        gained = progress < patience.gain * state.record
        record, idle = (
            jnp.where(gained, progress, state.record),
            jnp.where(gained, 0, state.idle + 1),
        )
        out_of_steps = (steps >= job.max_steps) | (steps - first_step >= patience.limit)
        done = best.solved | step.stalled | (idle >= patience.steps) | out_of_steps

        stats = _counted(stats, step.evaluations, step.moved & (not affine), 1)
        history = None if history is None else history.at[steps].set(point.norm)
        work = Work(steps, stats, history)
        return _State(
            point, None if affine else operator, step.memory, best, work, record, idle, done
        )

    point, operator = model.evaluate(z), job.linearize(model.position(z))
    best = assess(point, operator)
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
