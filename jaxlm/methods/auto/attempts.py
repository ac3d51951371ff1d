"""Working through a plan. The loop and each kind of step are compiled once, however long it is.

The instances of a chunk make each attempt together, so the choice of step is a real branch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import Limits, Rules, iterate
from jaxlm.iteration.reformulated import Reformulated
from jaxlm.iteration.tally import Name, Tally
from jaxlm.linalg.operators import Operator
from jaxlm.methods.auto.choice import stepper_for
from jaxlm.methods.auto.origins import active_set_start, later_origin
from jaxlm.methods.auto.plan import Attempt, Kind, Origin
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.control import branch, in_any_instance, per_instance, usually_once
from jaxlm.support.numerics import epsilon, positive_or
from jaxlm.support.pytree import select
from jaxlm.systems.units import Units, units_at
from jaxlm.verdict.base import Effort, JudgedPoint

# An error below this share of the tolerance leaves no room for a contradiction, and spares the
# search for one, which costs as much as dozens of steps.
_NEARLY_FEASIBLE = 0.1


class _Progress(NamedTuple):
    """The row of the plan that comes next, and what the earlier ones have found."""

    row: Array
    best: JudgedPoint
    last: Array
    feasible: Array | None
    tally: Tally


def work_through(
    plan: list[Attempt],
    instance: Instance,
    tally: Tally,
    earlier: JudgedPoint | None = None,
    go_on: Array | bool = True,
) -> tuple[JudgedPoint, Tally]:
    """Make the attempts in turn until one succeeds. Only the first is made unless `go_on`.

    `earlier` is the result of the strategy's first attempt, if the plan is the rest of it.
    """
    start, final = instance.start, len(plan) - 1
    if plan[0].origin == Origin.ACTIVE_SET:
        start, tally = active_set_start(instance, tally)
    infinity, no = jnp.array(jnp.inf, start.dtype), jnp.array(False)
    zeros = jnp.zeros(instance.system.rows, start.dtype)
    best = earlier or instance.judge.unjudged(start, zeros, infinity, infinity)
    seeks_feasible = any(attempt.objective == 0 for attempt in plan)
    found = best, best.x, no if seeks_feasible else None, tally
    progress = _Progress(jnp.int32(0), *per_instance((found, instance.judge.start_value))[0])

    def advance(progress: _Progress) -> _Progress:
        number = progress.row + (earlier is not None)
        first = earlier is None and progress.row == 0
        look_up = functools.partial(_row, plan, progress.row, start.dtype)
        attempt = look_up()
        # An instance that has run out of steps gets only the last row's verdict.
        has_steps = progress.tally.steps < instance.max_steps
        is_open = go_on & instance.is_open(progress.best, progress.tally.refuted)
        wanted = first | (is_open & (has_steps | (attempt.effort == Effort.ALL_TRIED)))
        if (search := instance.search) is not None and attempt.searches is not False:
            is_far = progress.best.error > _NEARLY_FEASIBLE * instance.tolerance
            searches = attempt.searches & wanted & is_far
            tally = progress.tally.examined(searches, lambda: search(searches))
            progress = progress._replace(tally=tally)
            wanted &= ~progress.tally.refuted
        progress = _attempted(plan, look_up, instance, progress, first, number, wanted)
        is_open = go_on & instance.is_open(progress.best, progress.tally.refuted)
        has_steps = progress.tally.steps < instance.max_steps
        some_open, hopeful = map(in_any_instance, (is_open, is_open & has_steps))
        row = jnp.maximum(progress.row + 1, jnp.where(hopeful, 0, final))
        return progress._replace(row=jnp.where(some_open, row, final + 1))

    if final == 0:
        first = earlier is None
        end = _attempted(plan, lambda: plan[0], instance, progress, first, progress.row, True)
    else:
        end = usually_once(lambda progress: progress.row <= final, advance, progress, len(plan))
    if instance.unweighted and instance.judge.tol is not None:  # The default verdict does this.
        return instance.on_bounds(end.best), end.tally
    return end.best, end.tally


def _attempted(
    plan: list[Attempt],
    look_up: Callable[[], Attempt],
    instance: Instance,
    progress: _Progress,
    first: Array | bool,
    number: Array,
    wanted: Array | bool,
) -> _Progress:
    """The progress after one attempt. `number` is its place in the whole strategy."""
    attempt, feasible = look_up(), progress.feasible
    own = instance.weighed(attempt.objective) if feasible is not None else instance
    affine = instance.system.matrix is not None

    def at_start() -> tuple[Array, Operator | None, Units]:
        return progress.best.x, None if affine else instance.start_operator, instance.units

    def elsewhere() -> tuple[Array, Operator | None, Units]:
        attempt, among = look_up(), {each.origin for each in plan}
        x = later_origin(instance, attempt, among, progress.best.x, progress.last, number)
        operator = instance.linearize(x)
        return x, None if affine else operator, _units(instance, attempt.local, x, operator)

    x, operator, units = branch(first, at_start, elsewhere)
    equations = Reformulated(own.system, SmoothedMin(), units)
    point = equations.point(equations.variable(x), own.system.fn(x))

    def limits() -> Limits:
        attempt = look_up()
        return Limits(attempt.patience, attempt.effort, attempt.examines)

    seeking, prove, is_fit = attempt.objective == 0, None, instance.system.least_squares
    if feasible is not None:
        wanted &= ~(seeking & feasible)
    if instance.prove is not None and attempt.examines is not False:
        prove = functools.partial(instance.prove, feasible)
    name = Name(tuple(kind.name.title() for kind in Kind), attempt.kind)
    # A step that is taken before it is known to be needed would be printed even if it is not.
    from_start = first is True and plan[0].origin == Origin.START and not instance.verbose
    # A fit that an earlier attempt left unsettled may look stationary, and must take a step first.
    rules = Rules(name, limits, not is_fit or first, is_fit, prove, wanted, from_start)
    stepper, operator = stepper_for(plan, look_up, instance), operator or own.start_operator
    new, last, tally = iterate(stepper, equations, own, point, operator, progress.tally, rules)

    if feasible is not None:
        feasible |= wanted & seeking & (new.solved | (last.norm <= attempt.patience.enough))
        wanted &= ~seeking
    if first is not True:
        new, better = _compared(instance, new, progress.best, attempt)
        new = select(first | (wanted & better), new, progress.best)
    return _Progress(progress.row, new, equations.position(last.z), feasible, tally)


def _row(plan: list[Attempt], index: Array, dtype: Any) -> Attempt:
    """One row. A field that all rows share stays a plain value, and spares the code for others."""

    rows, structures = zip(*map(jax.tree.flatten, plan), strict=True)
    numbers = jnp.array(rows, dtype).at[index].get(mode="promise_in_bounds")

    def entry(number: Array, *column: Any) -> Any:
        return column[0] if len(set(column)) == 1 else number.astype(_kind_of(column, dtype))

    return structures[0].unflatten(map(entry, numbers, *rows))


def _kind_of(column: tuple[Any, ...], dtype: Any) -> Any:
    return {"b": bool, "i": jnp.int32}.get(np.array(column).dtype.kind, dtype)


def _units(instance: Instance, local: Array | bool, x: Array, operator: Operator) -> Units:
    system, units, value = instance.system, instance.units, instance.system.fn(x)
    if system.matrix is None and not system.least_squares:
        units = units.with_unit_rows(operator, positive_or(jnp.abs(value), units.rows))
    return select(local, units_at(system, x, value, operator), units)


def _compared(
    instance: Instance, new: JudgedPoint, old: JudgedPoint, attempt: Attempt
) -> tuple[JudgedPoint, Array]:
    """An attempt's result with its error in the system's units, and whether it is the better."""
    if not instance.system.least_squares:
        new = new._replace(error=instance.judge.error(new.x, new.value, instance.units))
        return new, new.solved | (new.error < old.error)
    # A minimiser counts only if no lower point is known. Within rounding, the polished one wins.
    margin, polished = epsilon(old.x) ** 0.5, attempt.origin == Origin.BEST
    return new, new.error <= old.error * jnp.where(polished | new.solved, 1 + margin, 1 - margin)
