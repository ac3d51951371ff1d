"""Making the attempts of a plan."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import Rules, iterate
from jaxlm.iteration.tally import Name, Tally
from jaxlm.linalg.operators import Operator
from jaxlm.methods.auto.choice import OneOf, row_of
from jaxlm.methods.auto.interior import Interior
from jaxlm.methods.auto.origins import active_set_start, later_origin
from jaxlm.methods.auto.plan import Attempt, Origin
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.control import in_any_instance, loop, per_instance
from jaxlm.support.numerics import epsilon, positive_or
from jaxlm.support.pytree import select
from jaxlm.systems.system import Fit, QuadraticProgram
from jaxlm.systems.units import Units, units_at
from jaxlm.verdict.base import Effort, JudgedPoint

# An error below this share of the tolerance leaves no room for a contradiction, and spares the
# search for one, which costs as much as dozens of steps.
_NEARLY_FEASIBLE = 0.1


def make_first(attempt: Attempt, instance: Instance, tally: Tally) -> tuple[JudgedPoint, Tally]:
    """The first attempt. Its verdict makes no allowance for stalling: that is for the fallbacks."""
    x, by_active_set = instance.start, attempt.origin == Origin.ACTIVE_SET
    if by_active_set:
        x, tally = active_set_start(instance, tally)
    # Newton's iterates grow too slowly to become a proof, but an active set or a path can be one.
    examines = instance.unweighted if by_active_set else isinstance(attempt.stepper, Interior)
    prove = instance.prove and functools.partial(instance.prove, None)
    rules = Rules(
        Name((type(attempt.stepper).__name__,)),
        attempt.patience,
        monotone=isinstance(instance.system, Fit),
        prove=None if examines is False else prove,
        examines=examines,
        # A step that is taken before it is known to be needed would be printed even if it is not.
        needs_steps=not (by_active_set or instance.verbose),
    )
    equations, point = _set_out(instance, instance.units, x)
    operator = instance.start_operator
    best, _, tally = iterate(attempt.stepper, equations, instance, point, operator, tally, rules)
    return best, tally


class _Progress(NamedTuple):
    """What the fallbacks have found so far.

    Attributes:
        last: Where the last attempt ended.
        feasible: Whether a quadratic program's constraints are known to have a point.
    """

    best: JudgedPoint
    last: Array
    feasible: Array | None
    tally: Tally


def fall_back(
    plan: list[Attempt], instance: Instance, best: JudgedPoint, tally: Tally
) -> tuple[JudgedPoint, Tally]:
    """Make the attempts in turn until one succeeds. A group of instances makes each together."""
    final = len(plan) - 1

    def advance(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        index, progress = state[0], _attempted(plan, state[0], instance, state[1])
        is_open = instance.is_open(progress.best, progress.tally.refuted)
        # Instances that have run out of steps skip to the last attempt, for its verdict.
        hopeful = in_any_instance(is_open & (progress.tally.steps < instance.max_steps))
        index = jnp.maximum(index + 1, jnp.where(hopeful, 0, final))
        return jnp.where(in_any_instance(is_open), index, final + 1), progress

    feasible = jnp.array(False) if isinstance(instance.system, QuadraticProgram) else None
    start, _ = per_instance((_Progress(best, best.x, feasible, tally), instance.judge.start_value))
    _, end = loop(lambda state: state[0] <= final, advance, (jnp.int32(0), start), len(plan))
    return end.best, end.tally


def _attempted(
    plan: list[Attempt], index: Array, instance: Instance, progress: _Progress
) -> _Progress:
    (best, last, feasible, tally), system, final = progress, instance.system, len(plan) - 1
    stepper = OneOf.at([attempt.stepper for attempt in plan], index, last.dtype)
    attempt = row_of([attempt._replace(stepper=None) for attempt in plan], index, last.dtype)
    has_steps = tally.steps < instance.max_steps
    wanted = instance.is_open(best, tally.refuted) & (has_steps | (index == final))
    if (search := instance.search) is not None and attempt.searches is not False:
        searches = attempt.searches & wanted & (best.error > _NEARLY_FEASIBLE * instance.tolerance)
        tally = tally.examined(searches, lambda: search(searches))
        wanted &= ~tally.refuted

    own, seeking = instance, attempt.objective == 0
    effort = jnp.where(index == final, Effort.ALL_TRIED, Effort.STALLED)
    if feasible is not None:
        own, wanted = instance.weighed(attempt.objective), wanted & ~(seeking & feasible)
        effort = jnp.where(seeking, Effort.UNDER_WAY, effort)
    prove = instance.prove and functools.partial(instance.prove, feasible)
    rules = Rules(
        Name(tuple(type(each).__name__ for each in stepper.steppers), stepper.chosen),
        attempt.patience,
        effort,
        # A fit that an earlier attempt left unsettled may look stationary, and must step first.
        trusts_start=not isinstance(system, Fit),
        monotone=isinstance(system, Fit),
        prove=prove if system.convex else None,
        wanted=wanted,
    )
    x = later_origin(instance, attempt, {a.origin for a in plan}, best.x, last, seed=index + 1)
    operator = instance.linearize(x)
    equations, point = _set_out(own, _units(instance, attempt.rescales, x, operator), x)
    operator = operator if system.matrix is None else own.start_operator
    new, end, tally = iterate(stepper, equations, own, point, operator, tally, rules)

    if feasible is not None:
        feasible |= wanted & seeking & (new.solved | (end.norm <= attempt.patience.enough))
        wanted &= ~seeking
    new, better = _compared(instance, new, best, polished=attempt.origin == Origin.BEST)
    # Polishing a point that a restart has found brings it no nearer to the start.
    stage = jnp.maximum(attempt.stage, jnp.where(attempt.origin == Origin.BEST, tally.stage, 0))
    best, stage = select(wanted & better, (new, jnp.int32(stage)), (best, tally.stage))
    return _Progress(best, equations.position(end.z), feasible, tally._replace(stage=stage))


def _set_out(instance: Instance, units: Units, x: Array) -> tuple[Reformulated, Point]:
    equations = Reformulated(instance.system, SmoothedMin(), units, instance.judge.tol)
    return equations, equations.point(equations.variable(x), instance.system.fn(x))


def _units(instance: Instance, rescales: Array | bool, x: Array, operator: Operator) -> Units:
    system, units, value = instance.system, instance.units, instance.system.fn(x)
    if system.matrix is None and not isinstance(system, Fit):
        units = units.with_unit_rows(operator, positive_or(jnp.abs(value), units.rows))
    return select(rescales, units_at(system, x, value, operator), units)


def _compared(
    instance: Instance, new: JudgedPoint, old: JudgedPoint, polished: Array
) -> tuple[JudgedPoint, Array]:
    """An attempt's result with its error in the system's units, and whether it is the better."""
    if not isinstance(instance.system, Fit):
        new = new._replace(error=instance.judge.error(new.x, new.value, instance.units))
        return new, new.solved | (new.error < old.error)
    # A minimiser counts only if no lower point is known. Within rounding, the polished one wins.
    margin = epsilon(old.x) ** 0.5
    return new, new.error <= old.error * jnp.where(polished | new.solved, 1 + margin, 1 - margin)
