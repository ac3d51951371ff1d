"""Making the attempts of a plan."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import Rules, iterate
from jaxlm.iteration.statistics import Label, Statistics
from jaxlm.linalg.operators import Operator
from jaxlm.methods.auto.choice import OneOf, row_of
from jaxlm.methods.auto.interior import InteriorPoint
from jaxlm.methods.auto.origins import active_set_start, later_origin
from jaxlm.methods.auto.plan import Attempt, Origin, settings
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.control import in_any_instance, loop, per_instance
from jaxlm.support.numerics import epsilon, positive_or
from jaxlm.support.pytree import select
from jaxlm.systems.scaling import Scaling, scaling_at
from jaxlm.systems.system import Fit, QuadraticProgram
from jaxlm.termination.base import Effort, Result


def make_first(
    attempt: Attempt, instance: Instance, stats: Statistics
) -> tuple[Result, Statistics]:
    """The first attempt. Its termination test allows nothing for a stall: the fallbacks' does."""
    x, by_active_set = instance.start, attempt.origin == Origin.ACTIVE_SET
    if by_active_set:
        x, stats = active_set_start(instance, stats)
    # Newton's iterates diverge too slowly to become a certificate.
    is_path, is_fit = isinstance(attempt.stepper, InteriorPoint), isinstance(instance.system, Fit)
    may_certify = instance.unweighted if by_active_set else is_path
    certify = instance.certify and functools.partial(instance.certify, None)
    rules = Rules(
        Label((type(attempt.stepper).__name__,)),
        attempt.stall_limit,
        monotone=is_fit,
        certify=None if may_certify is False else certify,
        may_certify=may_certify,
        # A fit's start is tested first. A step taken unasked would also be printed.
        needs_steps=not (by_active_set or is_fit or instance.verbose),
    )
    equations, point = _scaled_equations(instance, instance.scaling, x)
    operator = instance.start_operator
    best, _, stats = iterate(attempt.stepper, equations, instance, point, operator, stats, rules)
    return best, stats


class _Found(NamedTuple):
    """What the fallbacks have found so far.

    Attributes:
        last: Where the last attempt ended.
        feasible: Whether a quadratic program's constraints are known to have a point.
    """

    best: Result
    last: Array
    feasible: Array | None
    stats: Statistics


def fall_back(
    plan: list[Attempt], instance: Instance, best: Result, stats: Statistics
) -> tuple[Result, Statistics]:
    """Make the attempts in turn until one succeeds. A group of instances makes each together."""
    final = len(plan) - 1

    def advance(state: tuple[Array, _Found]) -> tuple[Array, _Found]:
        index, found = state[0], _attempted(plan, state[0], instance, state[1])
        is_open = instance.is_open(found.best, found.stats.unsolvable)
        # Instances that have run out of steps skip to the last attempt, for its termination test.
        has_steps = in_any_instance(is_open & (found.stats.steps < instance.max_steps))
        index = jnp.maximum(index + 1, jnp.where(has_steps, 0, final))
        return jnp.where(in_any_instance(is_open), index, final + 1), found

    feasible = jnp.array(False) if isinstance(instance.system, QuadraticProgram) else None
    start, _ = per_instance((_Found(best, best.x, feasible, stats), instance.test.start_value))
    _, end = loop(lambda state: state[0] <= final, advance, (jnp.int32(0), start), len(plan))
    return end.best, end.stats


def _attempted(plan: list[Attempt], index: Array, instance: Instance, found: _Found) -> _Found:
    """Attempt number `index`, which is traced: all fallbacks share one compiled loop."""
    (best, last, feasible, stats), system, final = found, instance.system, len(plan) - 1
    stepper = OneOf.at([attempt.stepper for attempt in plan], index, last.dtype)
    attempt = Attempt(stepper, *row_of([attempt[1:] for attempt in plan], index, last.dtype))
    has_steps = stats.steps < instance.max_steps
    wanted = instance.is_open(best, stats.unsolvable) & (has_steps | (index == final))
    if (phase_one := instance.phase_one) is not None and attempt.phase_one is not False:
        needed = attempt.phase_one & wanted
        needed &= best.error > settings.nearly_feasible * instance.tolerance
        stats = stats.with_certificate(needed, lambda: phase_one(needed))
        wanted &= ~stats.unsolvable

    own, seeks_feasibility = instance, attempt.objective_scale == 0
    effort = jnp.where(index == final, Effort.ALL_TRIED, Effort.STALLED)
    if feasible is not None:
        own = instance.with_objective_scale(jnp.asarray(attempt.objective_scale))
        wanted &= ~(seeks_feasibility & feasible)
        effort = jnp.where(seeks_feasibility, Effort.UNDER_WAY, effort)
    certify = instance.certify and functools.partial(instance.certify, feasible)
    rules = Rules(
        Label(tuple(type(each).__name__ for each in stepper.steppers), stepper.chosen),
        attempt.stall_limit,
        effort,
        # A fit that an earlier attempt left unsettled may look stationary, and must step first.
        trusts_start=not isinstance(system, Fit),
        monotone=isinstance(system, Fit),
        certify=certify if system.convex else None,
        wanted=wanted,
    )
    x = later_origin(instance, attempt, plan, best.x, last, seed=index + 1)
    operator = instance.linearize(x)
    equations, point = _scaled_equations(own, _scaling(instance, attempt, x, operator), x)
    operator = operator if system.matrix is None else own.start_operator
    new, end, stats = iterate(stepper, equations, own, point, operator, stats, rules)

    if feasible is not None:
        met = new.solved | (end.norm <= attempt.stall_limit.target)
        feasible |= wanted & seeks_feasibility & met
        wanted &= ~seeks_feasibility
    from_best = jnp.asarray(attempt.origin == Origin.BEST)
    new, better = _compared(instance, new, best, from_best)
    # Refining a point that a restart has found brings it no nearer to the start.
    stage = jnp.maximum(attempt.stage, jnp.where(from_best, stats.stage, 0))
    best, stage = select(wanted & better, (new, jnp.int32(stage)), (best, stats.stage))
    return _Found(best, equations.position(end.z), feasible, stats._replace(stage=stage))


def _scaled_equations(instance: Instance, scaling: Scaling, x: Array) -> tuple[Reformulated, Point]:
    equations = Reformulated(instance.system, SmoothedMin(), scaling, instance.test.tol)
    return equations, equations.point(equations.variable(x), instance.system.fn(x))


def _scaling(instance: Instance, attempt: Attempt, x: Array, operator: Operator) -> Scaling:
    system, scaling, value = instance.system, instance.scaling, instance.system.fn(x)
    if system.matrix is None and not isinstance(system, Fit):
        scaling = scaling.with_unit_rows(operator, positive_or(jnp.abs(value), scaling.rows))
    return select(attempt.rescales, scaling_at(system, x, value, operator), scaling)


def _compared(
    instance: Instance, new: Result, old: Result, from_best: Array
) -> tuple[Result, Array]:
    """An attempt's result with its error in the system's scaling, and whether it is the better."""
    if not isinstance(instance.system, Fit):
        new = new._replace(error=instance.test.error(new.x, new.value, instance.scaling))
        return new, new.solved | (new.error < old.error)
    # A minimiser counts only if no lower point is known. Within rounding, a refinement wins.
    margin = epsilon(old.x) ** settings.same_minimum_power
    return new, new.error <= old.error * jnp.where(from_best | new.solved, 1 + margin, 1 - margin)
