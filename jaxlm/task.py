"""One instance from start to `Solution`: the two stages that `batch` schedules."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.batch import Batch, Stages, in_chunks
from jaxlm.linalg.base import LinearSolver
from jaxlm.linalg.default import Fastest
from jaxlm.loop import Job, Work, no_work
from jaxlm.methods.base import Method
from jaxlm.numerics import largest, pad_to
from jaxlm.problems.base import Problem, Variables
from jaxlm.problems.matrices import MatrixProblem
from jaxlm.pytree import Node, cast, replace, static
from jaxlm.solution import Diagnosis, History, Solution, Status
from jaxlm.splitting import head_start
from jaxlm.system import System
from jaxlm.verdict.base import Candidate

# Each chunk of a head start inverts one dense matrix. That pays for these numbers of variables.
_HEAD_START_CHUNK, _HEAD_START_SIZES = 256, range(24, 1000)


class Task(Node):
    """The arguments of a solve, checked and reduced to arrays.

    Attributes:
        added_weight: An amount by which the problem's weights are raised.
    """

    problem: Problem
    start: Variables
    method: Method
    linear_solver: LinearSolver
    tol: Any
    gradient_smoothing: Any
    added_weight: Any
    max_steps: int = static()
    history: bool = static()
    dtype: Any = static()

    def system(self, problem: Problem) -> System:
        system = problem.system()
        if self.added_weight is None:
            return system
        return replace(
            system, box=system.box._replace(weight=system.box.weight + self.added_weight)
        )


class _Instance:
    """A task, set up inside a trace."""

    def __init__(self, task: Task, rescale: bool = True) -> None:
        self.task = task = cast(task, task.dtype)
        self.form = task.problem.as_in_papers() if task.method.published else task.problem
        self.system = system = task.system(self.form)
        units, self.well_scaled = (self.form.units(), True) if rescale else self.form.own_units()
        # The published methods start where their papers do.
        plain = task.method.published or units is None
        self.ones = jnp.ones(system.size, task.dtype) if plain else units.unknowns
        given = self.form.pack(task.start, self.ones)
        self.valid = (system.box.is_valid() & task.problem.is_valid() & task.method.is_valid()) & (
            largest(given) < jnp.inf
        )
        if task.tol is not None:
            self.valid &= task.tol >= 0
        start = task.method.start(system, jnp.nan_to_num(given, posinf=0, neginf=0))
        self.job = Job.of(system, units, task.linear_solver, start, task.tol, task.max_steps)

    def warm_value(self) -> Array | None:
        """G at the start as an earlier solution had it, on the paired rows."""
        if self.task.start.s is None:
            return None
        s = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self.task.start.s)])
        return pad_to(s.astype(self.task.dtype), self.system.size)

    def status(self, best: Candidate, work: Work) -> Array:
        job = self.job
        success = best.solved if self.task.tol is None else best.residual <= self.task.tol
        finite = best.error < jnp.inf
        invalid = ~self.valid | (~finite & self.task.problem.has_nan_data())
        cases = [invalid, success, ~finite, work.steps >= job.max_steps]
        codes = [Status.INVALID_DATA, Status.SOLVED, Status.NON_FINITE, Status.STEP_LIMIT]
        status = jnp.int32(Status.STALLED)
        for case, code in zip(cases[::-1], codes[::-1], strict=True):
            status = jnp.where(case, jnp.int32(code), status)
        return status

    def solution(self, best: Candidate, work: Work, running_away: Array | bool = False) -> Solution:
        status = self.status(best, work)
        variables = self.form.unpack(best.x, jnp.nan_to_num(best.value))
        residual = jnp.where(status == Status.INVALID_DATA, jnp.inf, best.residual)
        history = None if work.history is None else History(work.history)
        verdict = status == Status.SOLVED, status, residual
        solution = self.task.problem.solution(*variables, *verdict, work.steps, work.stats, history)
        unfinished = (status == Status.STALLED) | (status == Status.STEP_LIMIT)
        return replace(solution, _diagnosis=Diagnosis(unfinished & running_away))


def _attempt(task: Task) -> tuple[Solution, Array]:
    return _attempt_on(_Instance(task))


def _attempt_as_stated(task: Task) -> tuple[Solution, Array, Array]:
    """Most problems are well scaled, and need not wait for equilibration to be compiled."""
    instance = _Instance(task, rescale=False)
    return *_attempt_on(instance), instance.valid & jnp.logical_not(instance.well_scaled)


def _attempt_on(instance: _Instance) -> tuple[Solution, Array]:
    task = instance.task
    work = no_work(task.max_steps + 1 if task.history else None, task.dtype)
    # An invalid instance takes no step, so that it does not hold up its chunk.
    job = replace(
        instance.job, max_steps=jnp.where(instance.valid & instance.well_scaled, task.max_steps, 0)
    )
    job = replace(job, guessed=not (jax.tree.leaves(task.start) or task.method.published))
    best, _, work = task.method.run(job, instance.warm_value(), work)
    solution = instance.solution(best, work)

    # From a start where G is not finite, only bounds tell which way to go.
    hopeless = (solution.status == Status.NON_FINITE) & (instance.system.box.size == 0)
    hopeless |= solution.status == Status.INVALID_DATA
    if task.tol is not None:
        hopeless |= solution.status == Status.STEP_LIMIT
    return solution, ~solution.success & ~hopeless


def _rescue(task: Task, solution: Solution) -> Solution:
    instance = _Instance(task)
    job = instance.job
    x = instance.form.pack(Variables(solution.x, solution.s, solution.y), instance.ones)
    best = job.judge.measured(x, job.system.fn(x), job.linearize(x), job.units)
    best = best._replace(solved=jnp.array(False))
    history = solution.history and solution.history.norm
    best, work = task.method.rescue(job, best, Work(solution.steps, solution.stats, history))
    return instance.solution(best, work, job.judge.is_running_away(best.x, job.linearize(best.x)))


def footprint(task: Task) -> tuple[int, int]:
    """The rows and columns of an instance's Jacobian, without the rows that a step eliminates."""
    task = cast(task, task.dtype)
    system = task.problem.system()
    eliminated = 0 if system.matrix is None else system.matrix.eliminated
    return system.rows - eliminated, system.size - eliminated


def _near_start(task: Task) -> Variables:
    instance = _Instance(task)
    x = head_start(instance.system, instance.job.start, instance.job.tolerance)
    return instance.form.unpack(x, instance.system.fn(x))


def _with_head_start(task: Task, batch: Batch) -> tuple[Task, Batch]:
    """Replace the default start if the matrices are shared, and nobody is counting the steps."""
    problem, chunk = task.problem, min(batch.chunk_size or _HEAD_START_CHUNK, batch.size)
    defaults = (
        not (task.method.published or task.history or jax.tree.leaves(task.start))
        and task.max_steps >= task.method.default_max_steps
        and isinstance(task.linear_solver, Fastest)
    )
    if not (defaults and chunk >= 32 and isinstance(problem, MatrixProblem)):
        return task, batch
    sizes, axes = problem.sizes(), batch.axes(task).problem
    shared = not jax.tree.leaves([getattr(axes, name) for name in problem.matrices()])
    if not shared or sizes.s is None or sum(filter(None, sizes)) not in _HEAD_START_SIZES:
        return task, batch
    start = in_chunks(_near_start, task, batch._replace(chunk_size=chunk))
    return started_from(start, task, batch)


def started_from(start: Variables, task: Task, batch: Batch) -> tuple[Task, Batch]:
    """The task with a start for each instance."""
    flags = jax.tree.unflatten(jax.tree.structure(task), batch.mapped)
    flags = replace(flags, start=jax.tree.map(lambda _: True, start))
    return replace(task, start=start), batch._replace(mapped=tuple(jax.tree.leaves(flags)))


SOLVE = Stages(_attempt, _rescue, footprint, _with_head_start, _attempt_as_stated)
