"""The fallbacks of `Auto`: a table of attempts, tried in turn until one succeeds."""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.base import Operator
from jaxlm.loop import Job, Patience, Step, Stepper, Work, iterate
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.homotopy import Homotopy
from jaxlm.methods.auto.interior import Interior
from jaxlm.methods.auto.newton import Newton
from jaxlm.model import Model, Point
from jaxlm.numerics import epsilon, positive_or
from jaxlm.pytree import cast, replace, select
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.system import System
from jaxlm.units import units_at
from jaxlm.verdict.base import Candidate
from jaxlm.verdict.roots import violation

_SPREADS = (1.0, 0.1, 10.0, 0.01)
# A matrix problem with more unknowns keeps to the steps that use its structure.
_LARGEST_QR = 4096


class Kind(enum.IntEnum):
    DAMPED = 0
    INTERIOR = 1
    HOMOTOPY = 2
    NEWTON = 3


class Origin(enum.IntEnum):
    START = 0
    BEST = 1
    LAST = 2
    RANDOM = 3


class Attempt(NamedTuple):
    """One row of the table.

    Attributes:
        kind: The stepper.
        origin: The user's start, the best point so far, where the last attempt ended, or a random
            point.
        spread: The size of a random point, or of the interior method's first pairs.
        local: Whether to work in the units that the origin suggests, instead of the system's.
        project, adaptive, memory: The options of `Damped`.
    """

    kind: Kind
    origin: Origin
    spread: float = 1.0
    local: bool = False
    project: bool = False
    adaptive: bool = False
    memory: float = 0.5


def plan(system: System) -> list[Attempt]:
    """The attempts that suit a system, the likeliest first."""
    finish = Attempt(Kind.DAMPED, Origin.LAST)
    if system.least_squares:
        fit = Attempt(Kind.DAMPED, Origin.START, local=True, memory=0.0)
        restarts = [
            fit._replace(origin=Origin.RANDOM, adaptive=True, spread=s) for s in (1, 0.1, 10)
        ]
        return [fit._replace(origin=Origin.BEST, adaptive=True), fit, *restarts]

    polish = Attempt(Kind.NEWTON if system.is_square else Kind.DAMPED, Origin.BEST, local=True)
    attempts = [polish]
    if system.box.size:
        polish_quickly = Attempt(Kind.NEWTON, Origin.BEST)
        # The path must begin beyond the solution, which an ill-conditioned matrix puts far out.
        for spread in (1.0,) if system.matrix is None else (1.0, 1e4, 1e8):
            attempts += [Attempt(Kind.INTERIOR, Origin.START, spread), polish_quickly, polish]
        if system.convex or (system.matrix is not None and system.size > _LARGEST_QR):
            return attempts

    attempts += [
        Attempt(Kind.DAMPED, Origin.BEST),
        Attempt(Kind.DAMPED, Origin.START, project=True),
    ]
    follows_curves = system.is_square and system.aligned
    if follows_curves:
        attempts += [Attempt(Kind.HOMOTOPY, Origin.START), finish]
    attempts += [Attempt(Kind.DAMPED, Origin.BEST, adaptive=True), polish]

    # Restarts are cheap on a small problem, and rarely hit on a large one.
    for turn in range(8 if system.size <= 200 else 1):
        spreads = [_SPREADS[(turn + shift) % len(_SPREADS)] for shift in range(4)]
        attempts += [Attempt(Kind.DAMPED, Origin.RANDOM, spreads[0], project=turn % 2 == 0)]
        if system.is_square and system.box.size:
            attempts += [Attempt(Kind.NEWTON, Origin.RANDOM, spread) for spread in spreads]
        if follows_curves and turn % 2 == 1:
            attempts += [Attempt(Kind.HOMOTOPY, Origin.RANDOM, spreads[0]), finish]
    return [*attempts, polish]


class _Progress(NamedTuple):
    tried: Array
    best: Candidate
    last: Array
    work: Work


def rescue(job: Job, best: Candidate, work: Work) -> tuple[Candidate, Work]:
    """Work through the plan. The loop and each stepper are compiled once, whatever the options."""
    system, attempts, dtype = job.system, plan(job.system), job.start.dtype
    job, kinds = replace(job, guessed=True), sorted({attempt.kind for attempt in attempts})
    rows = [(attempt, _patience(attempt.kind, system)) for attempt in attempts]
    table = jax.tree.map(lambda *column: jnp.array(column), *rows)

    def try_next(progress: _Progress) -> _Progress:
        attempt, patience = cast(jax.tree.map(lambda column: column[progress.tried], table), dtype)
        x = _origin(job, attempt, progress)
        value, operator = system.fn(x), job.linearize(x)
        units = job.units
        if system.matrix is None and not system.least_squares:
            units = units.with_unit_rows(operator, positive_or(jnp.abs(value), units.rows))
        units = select(attempt.local, units_at(system, x, value, operator), units)
        model = Model(system, FischerBurmeister(), units)
        steppers = [_stepper(kind, attempt, job) for kind in kinds]
        stepper = _OneOf(steppers, jnp.searchsorted(jnp.array(kinds), attempt.kind))
        outcome = iterate(stepper, model, job, x, progress.work, patience)
        return _Progress(progress.tried + 1, _better(job, progress, outcome.best), *outcome[1:])

    def unfinished(progress: _Progress) -> Array:
        in_budget = (progress.tried < len(attempts)) & (progress.work.steps < job.max_steps)
        return ~progress.best.solved & in_budget

    end = lax.while_loop(unfinished, try_next, _Progress(jnp.int32(0), best, best.x, work))
    reviewed_enough = system.matrix is None and not system.least_squares
    return (end.best if reviewed_enough else job.reviewed(end.best)), end.work


def _stepper(kind: Kind, attempt: Attempt, job: Job) -> Stepper:
    if kind == Kind.INTERIOR:
        return Interior(attempt.spread)
    if kind == Kind.HOMOTOPY:
        return Homotopy()
    if kind == Kind.NEWTON:
        return Newton(job.judge.tol, quick=False)
    return Damped(False, attempt.project, attempt.adaptive, attempt.memory)


def _patience(kind: Kind, system: System) -> Patience:
    if system.least_squares:
        return Patience(30, 1 - 1e-9, 1000)
    return {
        Kind.DAMPED: Patience(20, 0.9, 200),
        Kind.INTERIOR: Patience(20, 0.9, 150),
        Kind.HOMOTOPY: Patience(1000, 0.0, 1000),
        Kind.NEWTON: Patience(15, 0.9, 100),
    }[kind]


class _OneOf(NamedTuple):
    """The stepper that `chosen` picks when the code runs."""

    steppers: list[Stepper]
    chosen: Array

    def init(self, model: Model, point: Point, operator: Operator) -> list[Any]:
        return [stepper.init(model, point, operator) for stepper in self.steppers]

    def step(
        self, model: Model, point: Point, operator: Operator, memory: list[Any], k: Array
    ) -> Step:
        def branch(index: int) -> Step:
            step = self.steppers[index].step(model, point, operator, memory[index], k)
            return step._replace(
                memory=[*memory[:index], step.memory, *memory[index + 1 :]],
                evaluations=jnp.int32(step.evaluations),
                progress=step.point.norm if step.progress is None else step.progress,
            )

        return lax.switch(self.chosen, [partial(branch, i) for i in range(len(self.steppers))])


def _origin(job: Job, attempt: Attempt, progress: _Progress) -> Array:
    system, start, units = job.system, job.start, job.units.unknowns
    key = jax.random.fold_in(jax.random.key(0), progress.tried)
    noise, factor = jax.random.uniform(key, (2, system.size), start.dtype, -1, 1)
    if system.least_squares:  # A fit's start is the only hint of each parameter's magnitude.
        random = start * jnp.exp(attempt.spread**0.5 * factor) + jnp.where(
            start == 0, units * noise, 0
        )
    else:
        random = attempt.spread * units * noise
        random = random.at[: system.box.size].set(_into_box(system, random))
    x = lax.select_n(jnp.int32(attempt.origin), start, progress.best.x, progress.last, random)

    fresh = (attempt.origin == Origin.START) | (attempt.origin == Origin.RANDOM)
    margin = jnp.where(attempt.kind == Kind.INTERIOR, 1.0, 0.01) * units[: system.box.size]
    return jnp.where(fresh, system.box.clip(x, margin), x)


def _into_box(system: System, x: Array) -> Array:
    """The paired entries of a random vector, folded to lie within their bounds."""
    lower, upper = system.box.lower, system.box.upper
    x, centre = x[: system.box.size], jnp.clip(0, lower, upper)
    inward = jnp.where(centre == lower, jnp.abs(x), jnp.where(centre == upper, -jnp.abs(x), x))
    return jnp.where(
        jnp.isfinite(upper - lower),
        lower + x % positive_or(upper - lower, 1.0) * (upper > lower),
        centre + inward,
    )


def _better(job: Job, progress: _Progress, new: Candidate) -> Candidate:
    """The better of the best point so far and an attempt's result."""
    old = progress.best
    if not job.system.least_squares:
        new = job.reviewed(new, last=False)
        if job.judge.tol is None:  # Each attempt measures its error in its own units.
            new = new._replace(error=violation(job.system, new.x, new.value, job.units))
        return select(new.solved | (new.error < old.error), new, old)
    # A minimiser counts only if no lower point is known. Within rounding, the polished one wins.
    margin = epsilon(old.x) ** 0.5
    polished = progress.tried == 0
    lower = new.error <= old.error * jnp.where(polished | new.solved, 1 + margin, 1 - margin)
    return select(lower, new, old)
