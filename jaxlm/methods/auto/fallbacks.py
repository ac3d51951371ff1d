"""The fallbacks of `Auto`: the attempts of its plan, made in turn until one succeeds."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import iterate
from jaxlm.iteration.reformulated import Point, Reformulated
from jaxlm.iteration.stepper import Step, Stepper
from jaxlm.iteration.tally import Tally
from jaxlm.linalg.operators import Operator
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.homotopy import Homotopy
from jaxlm.methods.auto.interior import Interior
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.auto.plan import Attempt, Kind, Origin, patience_for, plan
from jaxlm.methods.auto.proximal import Proximal
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.support.numerics import epsilon, positive_or
from jaxlm.support.pytree import cast, replace, select
from jaxlm.systems.system import Box
from jaxlm.systems.units import units_at
from jaxlm.verdict.base import Effort, JudgedPoint
from jaxlm.verdict.conditions import violation

# How far inside its bounds a fresh start lies, in units: well inside for the interior path.
_MARGIN, _PATH_MARGIN = 0.01, 1.0


class _Progress(NamedTuple):
    tried: Array
    best: JudgedPoint
    last: Array
    tally: Tally


def fall_back(instance: Instance, best: JudgedPoint, tally: Tally) -> tuple[JudgedPoint, Tally]:
    """Work through the plan. The loop and each stepper are compiled once, whatever the options."""
    system, attempts, dtype = instance.system, plan(instance.system), instance.start.dtype
    instance = replace(instance, guessed=True)
    kinds = sorted({attempt.kind for attempt in attempts})
    restarts = any(attempt.origin == Origin.RANDOM for attempt in attempts)
    rows = [(each, patience_for(each.kind, system), kinds.index(each.kind)) for each in attempts]
    table = jax.tree.map(lambda *column: jnp.array(column), *rows)

    def try_next(progress: _Progress) -> _Progress:
        row = jax.tree.map(lambda column: column[progress.tried], table)
        attempt, patience, chosen = cast(row, dtype)
        x = _origin(instance, attempt, progress, restarts)
        value, operator = system.fn(x), instance.linearize(x)
        units = instance.units
        if system.matrix is None and not system.least_squares:
            units = units.with_unit_rows(operator, positive_or(jnp.abs(value), units.rows))
        units = select(attempt.local, units_at(system, x, value, operator), units)
        equations = Reformulated(system, FischerBurmeister(), units)
        stepper = Fallback([_stepper(kind, attempt, instance) for kind in kinds], chosen)
        new, last, tally = iterate(stepper, equations, instance, x, progress.tally, patience)
        return _Progress(progress.tried + 1, _better(instance, progress, new), last, tally)

    def unfinished(progress: _Progress) -> Array:
        in_budget = (progress.tried < len(attempts)) & (progress.tally.steps < instance.max_steps)
        return ~progress.best.solved & in_budget & ~progress.tally.refuted

    end = lax.while_loop(unfinished, try_next, _Progress(jnp.int32(0), best, best.x, tally))
    # A function's root was reviewed after its attempt, and has no last resort.
    if system.matrix is None and not system.least_squares:
        return end.best, end.tally
    return instance.reviewed(end.best, Effort.ALL_TRIED), end.tally


def _stepper(kind: Kind, attempt: Attempt, instance: Instance) -> Stepper:
    if kind == Kind.INTERIOR:
        return Interior(attempt.spread)
    if kind == Kind.PROXIMAL:
        return Proximal(attempt.spread)
    if kind == Kind.HOMOTOPY:
        return Homotopy()
    if kind == Kind.NEWTON:
        return Newton(instance.judge.tol, quick=False)
    return Damped(False, attempt.project, attempt.adaptive, attempt.memory)


class Fallback(NamedTuple):
    """The stepper that `chosen` picks when the code runs."""

    steppers: list[Stepper]
    chosen: Array

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> list[Any]:
        return [stepper.init(equations, point, operator) for stepper in self.steppers]

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: list[Any], k: Array
    ) -> Step:
        def branch(index: int) -> Step:
            step = self.steppers[index].step(equations, point, operator, memory[index], k)
            return step._replace(
                memory=[*memory[:index], step.memory, *memory[index + 1 :]],
                evaluations=jnp.int32(step.evaluations),
                progress=step.point.norm if step.progress is None else step.progress,
            )

        return lax.switch(self.chosen, [partial(branch, i) for i in range(len(self.steppers))])


def _origin(instance: Instance, attempt: Attempt, progress: _Progress, restarts: bool) -> Array:
    system, start, units = instance.system, instance.start, instance.units.unknowns
    # The generator is slow to compile, so a plan without random restarts leaves it out.
    random = _random_point(instance, attempt.spread, progress.tried) if restarts else start
    x = lax.select_n(jnp.int32(attempt.origin), start, progress.best.x, progress.last, random)

    fresh = (attempt.origin == Origin.START) | (attempt.origin == Origin.RANDOM)
    margin = jnp.where(attempt.kind == Kind.INTERIOR, _PATH_MARGIN, _MARGIN)
    inside = system.box.clip(x, margin * units[: system.box.size])
    if system.domain is not None:
        inside = system.domain.clip(inside, _MARGIN * units)
    return jnp.where(fresh, inside, x)


def _random_point(instance: Instance, spread: float, seed: Array) -> Array:
    system, start, units = instance.system, instance.start, instance.units.unknowns
    key = jax.random.fold_in(jax.random.key(0), seed)
    noise, factor = jax.random.uniform(key, (2, system.size), start.dtype, -1, 1)
    if system.least_squares:  # A fit's start is the only hint of each parameter's magnitude.
        return jnp.where(start == 0, units * noise, start * jnp.exp(spread**0.5 * factor))
    x, box = spread * units * noise, system.domain or system.box
    return x.at[: box.size].set(_into_box(box, x))


def _into_box(box: Box, x: Array) -> Array:
    """The paired entries of a random vector, folded to lie within their bounds."""
    x, lower, upper = x[: box.size], box.lower, box.upper
    if box.cones is not None:
        return box.cones.projected(jnp.where(box.cones.heads, jnp.abs(x), x))
    centre = jnp.clip(0, lower, upper)
    inward = jnp.where(centre == lower, jnp.abs(x), jnp.where(centre == upper, -jnp.abs(x), x))
    return jnp.where(
        jnp.isfinite(upper - lower),
        lower + x % positive_or(upper - lower, 1.0) * (upper > lower),
        centre + inward,
    )


def _better(instance: Instance, progress: _Progress, new: JudgedPoint) -> JudgedPoint:
    """The better of the best point so far and an attempt's result."""
    old = progress.best
    if not instance.system.least_squares:
        new = instance.reviewed(new, Effort.MORE_TO_TRY)
        if instance.judge.tol is None:  # Each attempt measures its error in its own units.
            new = new._replace(error=violation(instance.system, new.x, new.value, instance.units))
        return select(new.solved | (new.error < old.error), new, old)
    # A minimiser counts only if no lower point is known. Within rounding, the polished one wins.
    margin = epsilon(old.x) ** 0.5
    polished = progress.tried == 0
    lower = new.error <= old.error * jnp.where(polished | new.solved, 1 + margin, 1 - margin)
    return select(lower, new, old)
