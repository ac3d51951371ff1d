"""The one iteration that every method runs in.

    repeat
        step until the error is promising, the iterates diverge, or the method stalls
        if they diverge: look for a Farkas certificate
        if it has stalled: return to the best point
        apply the termination test
    until the test passes or the method has stalled

The test factors a matrix, so it stands outside the inner loop, and a chunk takes it together.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.statistics import Label, Statistics
from jaxlm.iteration.stepper import Memory, StallLimit, Step, Stepper, require_like_memory
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import (
    branch,
    in_any_instance,
    loop,
    materialised,
    per_instance,
    rarely,
    repeat,
)
from jaxlm.support.numerics import any_of, magnitudes
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import select
from jaxlm.systems.system import Fit
from jaxlm.termination.base import Effort, Occasion, Result, is_far_out, is_first_attempt
from jaxlm.termination.certificates import Farkas


class Rules(NamedTuple):
    """How one run of the loop goes.

    Attributes:
        effort: What the termination test may allow for once the method has stalled.
        trusts_start: Whether the start may pass before any step has settled.
        monotone: Whether the last point is always the best.
        certify: Examines a diverging iterate for a certificate, where `may_certify` holds.
        wanted: Whether this instance takes part, or only waits for the rest of its chunk.
        needs_steps: Whether it is all but certain that some instance of a chunk takes a step.
    """

    label: Label
    stall_limit: StallLimit
    effort: Array | Effort = Effort.UNDER_WAY
    trusts_start: bool = True
    monotone: bool = False
    certify: Callable[[Array], Farkas] | None = None
    may_certify: Array | bool = True
    wanted: Array | bool = True
    needs_steps: bool = False


class _Progress(NamedTuple):
    """What decides when the steps pause.

    Attributes:
        least_error: That of the best point, unless the run is monotone.
        least_merit, idle: The merit to beat, and the number of steps that have failed to.
        promising, diverging: Whether the point waits for the test, or for `certify`.
    """

    least_error: Array | None
    least_merit: Array
    idle: Array
    promising: Array
    diverging: Array
    stalled: Array


class _State(NamedTuple):
    """The inner loop's. It has G′ unless that is constant, and the best x unless monotone."""

    point: Point
    operator: Operator | None
    memory: Memory
    best: Array | None
    stats: Statistics
    progress: _Progress

    def is_stepping(self) -> Array:
        return ~(self.progress.promising | self.progress.diverging | self.progress.stalled)


class _Round(NamedTuple):
    """The outer loop's."""

    state: _State
    result: Result
    going: Array


def iterate(
    stepper: Stepper,
    equations: Reformulated,
    instance: Instance,
    point: Point,
    operator: Operator,
    stats: Statistics,
    rules: Rules,
) -> tuple[Result, Point, Statistics]:
    """Step from a point, with G′ there. Returns the best point, the last, and the statistics."""
    last_step = jnp.minimum(instance.max_steps, stats.steps + rules.stall_limit.total)
    last_step = jnp.where(rules.wanted, last_step, 0)
    run = _Run(stepper, equations, instance, operator, rules, stats.steps, last_step)
    start, unchecked = per_instance(run.start(point, stats))
    if rules.needs_steps and not platform().branches_are_cheap:  # This spares one turn's wait.
        start = select(start.is_stepping(), run.step(start), start)
    first = _Round(start, unchecked, jnp.array(True))
    most = jnp.maximum(last_step - stats.steps, 0) + 2  # At the start, each step, and the end.
    end = loop(lambda state: state.going, run.to_next_check, first, most)
    return end.result, end.state.point, end.state.stats


@dataclass(frozen=True)
class _Run:
    """What stays fixed in one run. `operator` is G′ at its start."""

    stepper: Stepper
    equations: Reformulated
    instance: Instance
    operator: Operator
    rules: Rules
    first_step: Array
    last_step: Array

    def start(self, point: Point, stats: Statistics) -> tuple[_State, Result]:
        rules, test = self.rules, self.instance.test
        x, error = self.equations.position(point.z), self._error(point)
        progress = _Progress(
            least_error=None if rules.monotone else error,
            least_merit=jnp.full_like(error, jnp.inf),
            idle=jnp.zeros_like(self.first_step),
            promising=test.is_promising(error) & rules.trusts_start,
            diverging=self._is_diverging(x),
            stalled=~jnp.isfinite(point.norm) | (self.first_step >= self.last_step),
        )
        entry = self.instance.entry(x, point.norm)
        state = _State(
            point,
            self.operator if self.instance.system.matrix is None else None,
            self.stepper.init(self.equations, point, self.operator),
            None if rules.monotone else x,
            stats.with_first(entry, rules.wanted).after_start(rules.wanted),
            progress,
        )
        return state, test.unchecked(x, point.value, point.norm, point.norm)

    def step(self, state: _State) -> _State:
        equations, instance, rules, old = self.equations, self.instance, self.rules, state.progress
        operator, k = state.operator or self.operator, state.stats.steps - self.first_step
        step = self.stepper.step(equations, state.point, operator, state.memory, k)
        require_like_memory(self.stepper, state.memory, step)
        step, stats = self._unless_on_kink(state, step)
        point, x = step.point, equations.position(step.point.z)
        entry = instance.entry(x, point.norm)
        entry = entry and entry._replace(damping=step.damping, step_length=step.step_length)
        stats = stats.after_step(entry, step.evaluations, step.moved)
        error, limit = self._error(point), rules.stall_limit
        stats.show(instance, rules.label, norm=point.norm, error=error)

        settled = equations.reformulation.is_settled(point.residual, instance.tolerance)
        merit = point.norm if step.merit is None else step.merit
        gained = merit < limit.gain * old.least_merit
        idle = jnp.where(gained | step.gained, 0, old.idle + 1)
        spent = (idle >= limit.steps) | (stats.steps >= self.last_step)
        progress = _Progress(
            least_error=None if old.least_error is None else jnp.minimum(error, old.least_error),
            least_merit=jnp.where(gained, merit, old.least_merit),
            idle=idle,
            promising=instance.test.is_promising(error) & step.settled & settled,
            diverging=self._is_diverging(x),
            stalled=step.stalled | spent | (point.norm <= limit.target),
        )
        there = state.operator and branch(
            step.moved, lambda: instance.linearize(x), lambda: operator
        )
        best = None
        if old.least_error is not None:
            best = select(materialised(error <= old.least_error), x, state.best)
        return _State(point, there, step.memory, best, stats, progress)

    def to_next_check(self, old: _Round) -> _Round:
        instance, rules = self.instance, self.rules
        state = repeat(_State.is_stepping, self.step, old.state, self.last_step)
        progress, stats, x = state.progress, state.stats, self.equations.position(state.point.z)
        value, there = state.point.value, state.operator
        last = progress.stalled & ~progress.promising
        if rules.certify is not None:
            stats = stats.with_certificate(progress.diverging, functools.partial(rules.certify, x))
        if state.best is not None:
            x = jnp.where(last, state.best, x)

            def at_best(_: Any) -> tuple[Array, Operator | None]:
                return instance.system.fn(x), state.operator and instance.linearize(x)

            value, there = rarely(last, at_best, (value, there), cheap=True)

        # The test also runs for an instance that only waits for its chunk, and must not pass it.
        effort, asked = rules.effort, progress.promising
        if not is_first_attempt(effort):
            effort = jnp.where(last & rules.wanted, effort, Effort.UNDER_WAY)
            asked |= effort != Effort.UNDER_WAY
        scaling = self.equations.scaling or instance.scaling
        occasion = Occasion(effort, stats.steps < instance.max_steps, asked)

        def tested(_: Result) -> Result:
            return instance.test.check(x, value, there or self.operator, scaling, occasion)

        # A pause for `certify` alone needs no test, which can cost as much as dozens of steps.
        result = rarely(rules.certify is None or progress.promising | last, tested, old.result)
        result = result._replace(solved=result.solved & asked)
        # A solved instance stays promising, and so takes no step while its chunk goes on.
        progress = progress._replace(
            promising=progress.promising & result.solved,
            diverging=jnp.zeros_like(progress.diverging),
            stalled=progress.stalled | stats.unsolvable,
        )
        state = state._replace(stats=stats, progress=progress)
        return _Round(state, result, in_any_instance(~(result.solved | last)))

    def _unless_on_kink(self, state: _State, step: Step) -> tuple[Step, Statistics]:
        """A step that gets nowhere stalls at once, if that is where a user's φ has no slope."""
        if state.stats.lacks_slope is None:
            return step, state.stats
        moved = (step.point.norm < jnp.inf) & any_of(step.point.z != state.point.z)
        stuck = ~moved & self.equations.lacks_slope(state.point)
        point, stalled = select(stuck, state.point, step.point), stuck | step.stalled
        return step._replace(point=point, stalled=stalled), state.stats._replace(lacks_slope=stuck)

    def _error(self, point: Point) -> Array:
        """A step already has the scaled ‖F‖, which will do unless `tol` is for the user's rows."""
        equations, test = self.equations, self.instance.test
        if equations.scaling and (test.tol is None or isinstance(test.system, Fit)):
            return magnitudes(point.norm)
        scaling = equations.scaling or self.instance.scaling
        return test.error(equations.position(point.z), point.value, scaling)

    def _is_diverging(self, x: Array) -> Array:
        far_out, rules = is_far_out(x, self.instance.scaling.unknowns), self.rules
        return far_out & (rules.certify is not None and rules.may_certify & rules.wanted)
