"""The fallbacks of `Auto`: a table of attempts, tried in turn until one succeeds."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.accuracy import row_sizes
from jaxlm.loop import Candidate, Job, Outcome, Patience, Work, iterate
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.homotopy import Homotopy
from jaxlm.methods.auto.interior import Interior
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.base import reviewed
from jaxlm.model import Model
from jaxlm.numerics import epsilon
from jaxlm.pytree import cast, replace, select
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.system import System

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
        scaled: Whether the rows are scaled to size 1.
        project, adaptive, memory: The options of `Damped`.
    """

    kind: Kind
    origin: Origin
    spread: float = 1.0
    scaled: bool = True
    project: bool = False
    adaptive: bool = False
    memory: float = 0.5


def plan(system: System) -> list[Attempt]:
    """The attempts that suit a system, the likeliest first."""
    finish = Attempt(Kind.DAMPED, Origin.LAST)
    if system.least_squares:
        fit = Attempt(Kind.DAMPED, Origin.START, scaled=False, memory=0.0)
        restarts = [
            fit._replace(origin=Origin.RANDOM, adaptive=True, spread=s) for s in (1, 0.1, 10)
        ]
        return [fit._replace(origin=Origin.BEST, adaptive=True), fit, *restarts]

    attempts = []
    if system.box.size:
        polish_quickly = Attempt(Kind.NEWTON, Origin.BEST)
        # In a convex problem only accuracy can be lacking, so the path is tried from further out.
        for spread in (1.0, 1e2, 1e4) if system.convex else (1.0,):
            attempts += [Attempt(Kind.INTERIOR, Origin.START, spread), polish_quickly]
        if system.convex or (system.matrix is not None and system.size > _LARGEST_QR):
            return attempts

    attempts += [
        Attempt(Kind.DAMPED, Origin.BEST),
        Attempt(Kind.DAMPED, Origin.START, project=True),
        Attempt(Kind.DAMPED, Origin.START, scaled=False),
    ]
    follows_curves = system.is_square and system.aligned
    if follows_curves:
        attempts += [Attempt(Kind.HOMOTOPY, Origin.START), finish]
    attempts += [Attempt(Kind.DAMPED, Origin.BEST, adaptive=True)]

    # Restarts are cheap on a small problem, and rarely hit on a large one.
    for turn in range(8 if system.size <= 200 else 1):
        spreads = [_SPREADS[(turn + shift) % len(_SPREADS)] for shift in range(4)]
        restart = Attempt(Kind.DAMPED, Origin.RANDOM, spreads[0])
        attempts += [restart._replace(project=turn % 2 == 0), restart._replace(scaled=False)]
        if system.is_square and system.box.size:
            attempts += [Attempt(Kind.NEWTON, Origin.RANDOM, spread) for spread in spreads]
        if follows_curves and turn % 3 == 1:
            attempts += [Attempt(Kind.HOMOTOPY, Origin.RANDOM, spreads[0]), finish]
    return attempts


class _Progress(NamedTuple):
    tried: Array
    best: Candidate
    last: Array
    work: Work


def rescue(job: Job, best: Candidate, work: Work) -> tuple[Candidate, Work]:
    """Work through the plan. Each kind of stepper is compiled once, whatever its options."""
    system, attempts = job.system, plan(job.system)
    kinds = sorted({attempt.kind for attempt in attempts})
    table, dtype = jax.tree.map(lambda *column: jnp.array(column), *attempts), job.start.dtype

    def try_next(progress: _Progress) -> _Progress:
        attempt = cast(jax.tree.map(lambda column: column[progress.tried], table), dtype)
        x = _origin(job, attempt, progress)
        sizes = None
        if not system.least_squares:
            sizes = row_sizes(system, system.fn(x), job.linearize(x))
            sizes = jnp.where(attempt.scaled, sizes, 1)
        model = Model(system, FischerBurmeister(), sizes)
        branches = [
            lambda kind=kind: _run(kind, attempt, model, job, x, progress.work) for kind in kinds
        ]
        outcome = lax.switch(jnp.searchsorted(jnp.array(kinds), attempt.kind), branches)
        return _Progress(progress.tried + 1, _better(job, progress, outcome.best), *outcome[1:])

    def unfinished(progress: _Progress) -> Array:
        in_budget = (progress.tried < len(attempts)) & (progress.work.steps < job.max_steps)
        return ~progress.best.solved & in_budget

    if not system.least_squares:  # There a stationary point may still be far from the minimiser.
        best = reviewed(job, best)
    end = lax.while_loop(unfinished, try_next, _Progress(jnp.int32(0), best, best.x, work))
    return (reviewed(job, end.best) if system.least_squares else end.best), end.work


def _run(kind: Kind, attempt: Attempt, model: Model, job: Job, x: Array, work: Work) -> Outcome:
    if kind == Kind.INTERIOR:
        return iterate(Interior(attempt.spread), model, job, x, work, Patience(20, 0.9, limit=150))
    if kind == Kind.HOMOTOPY:
        return iterate(Homotopy(), model, job, x, work, Patience(steps=400, gain=0.0))
    if kind == Kind.NEWTON:
        model = replace(model, reformulation=SmoothedMin())
        return iterate(
            Newton(job.tolerance, quick=False), model, job, x, work, Patience(15, 0.9, 100)
        )
    stepper = Damped(False, attempt.project, attempt.adaptive, attempt.memory)
    patience = Patience(30, 1 - 1e-9, 1000) if job.system.least_squares else Patience(20, 0.9, 200)
    return iterate(stepper, model, job, x, work, patience)


def _origin(job: Job, attempt: Attempt, progress: _Progress) -> Array:
    system, start = job.system, job.start
    key = jax.random.fold_in(jax.random.key(0), progress.tried)
    noise, factor = jax.random.uniform(key, (2, system.size), start.dtype, -1, 1)
    if system.least_squares:  # A fit's start is the only hint of each parameter's magnitude.
        random = start * jnp.exp(attempt.spread**0.5 * factor) + jnp.where(start == 0, noise, 0)
    else:
        random = attempt.spread * system.units * noise
        random = random.at[: system.box.size].set(_into_box(system, random))
    x = lax.select_n(jnp.int32(attempt.origin), start, progress.best.x, progress.last, random)

    fresh = (attempt.origin == Origin.START) | (attempt.origin == Origin.RANDOM)
    margin = jnp.where(attempt.kind == Kind.INTERIOR, 1.0, 0.01) * system.units[: system.box.size]
    return jnp.where(fresh, system.box.clip(x, margin), x)


def _into_box(system: System, x: Array) -> Array:
    """The paired entries of a random vector, folded to lie within their bounds."""
    lower, upper = system.box.lower, system.box.upper
    x, centre = x[: system.box.size], jnp.clip(0, lower, upper)
    inward = jnp.where(centre == lower, jnp.abs(x), jnp.where(centre == upper, -jnp.abs(x), x))
    return jnp.where(
        jnp.isfinite(upper - lower), lower + x % (upper - lower + 1e-30), centre + inward
    )


def _better(job: Job, progress: _Progress, new: Candidate) -> Candidate:
    """The better of the best point so far and an attempt's result."""
    old = progress.best
    if not job.system.least_squares:
        new = reviewed(job, new)
        return select(new.solved | (new.error < old.error), new, old)
    # A minimiser counts only if no lower point is known. Within rounding, the polished one wins.
    margin = epsilon(old.x) ** 0.5
    polished = progress.tried == 0
    lower = new.error <= old.error * jnp.where(polished | new.solved, 1 + margin, 1 - margin)
    return select(lower, new, old)
