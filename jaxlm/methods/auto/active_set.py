"""Active-set steps on the dual form: the short way for a problem with no weights.

A step guesses which rows are at their bounds, and solves for the multipliers of those rows alone.
That is Newton's step on min(a, b). It is exact if the guess is right, and otherwise shows which
rows to add and which to drop. Adding and dropping many at once is quick, but can cycle, or pick
dependent rows. A careful step moves only until the first multiplier reaches zero, and drops that
one. That lowers the dual objective of a convex program, so careful steps cannot cycle.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.tally import Tally
from jaxlm.linalg.kernels.dense import solve_principal
from jaxlm.support.numerics import epsilon, largest, norm, rarely
from jaxlm.support.pytree import select
from jaxlm.systems.dual import Dual
from jaxlm.verdict.base import default_tolerance, far_factor

# Updates of one multiplier each, made before the first step. They need no factorisation, and
# usually find the whole set if it is small, as in control.
_RELAXATIONS = 12
# A row is added if its violation is this share of the worst. Adding all would overshoot the rank.
_WORTH_ADDING = 0.4
# Steps turn careful for good after this many in a row that leave no fewer rows wrong.
_PATIENCE = 5
# Near the vertex of a linear program, Newton's method is quicker than careful steps. It takes over
# if more rows than the first number are still wrong then, or after the second number of steps.
_FEW_WRONG, _MOST_STEPS = 20, 60
# A program whose P is this ill conditioned is nearly linear. It goes to Newton's method at once if
# the first guess leaves this many rows off by this share of the worst.
_NEARLY_LINEAR, _MANY_WRONG, _CLEARLY_WRONG = 1e3, 50, 1e-3
# ε to these powers: the shift that makes dependent rows solvable, and a relative rounding error.
_SHIFT_POWER, _NOISE_POWER = 0.85, 0.8
# A multiplier below ε to this power, beside the largest, is no part of a contradiction. Its row is
# left out, because an ill-conditioned solve would put rounding error there and spoil the proof.
_BYSTANDER_POWER = 0.4


class _State(NamedTuple):
    """The multipliers, b, and each row's bound: 1 for the lower, −1 for the upper, 0 for none."""

    a: Array
    b: Array
    side: Array
    fewest_wrong: Array
    idle: Array
    tally: Tally
    going: Array
    settled: Array


def active_set_start(instance: Instance, dual: Dual, tally: Tally) -> tuple[Array, Tally]:
    """The point where the active set settles, or else the instance's own start."""
    dual = dual.with_unit_diagonal()
    a, b, needed = _first_guess(instance, dual)
    size, eps = largest(jnp.clip(dual.offset, dual.lower, dual.upper) - dual.offset), epsilon(a)
    equation = dual.lower == dual.upper
    limit = jnp.minimum(instance.max_steps, _MOST_STEPS)

    def step(old: _State) -> _State:
        # In a batch, an instance that has finished gives the kernel nothing to do.
        active = (old.side != 0) & old.going
        target = jnp.where(old.side > 0, dual.lower, dual.upper) - dual.offset
        a, change = solve_principal(dual.transposed, active, target, eps**_SHIFT_POWER)
        b, level = change + dual.offset, largest(a)
        violation = jnp.where(active, 0, jnp.clip(b, dual.lower, dual.upper) - b)
        violated = jnp.abs(violation) > eps**_NOISE_POWER * (level + largest(dual.offset))
        backwards = ~equation & (a * old.side < -(eps**_NOISE_POWER) * level)

        wrong = jnp.sum(violated | backwards, dtype=jnp.int32)
        idle = jnp.where((wrong < old.fewest_wrong) & (old.idle <= _PATIENCE), 0, old.idle + 1)
        reaches = jnp.where(backwards, old.a / (old.a - a), jnp.inf)
        reach = jnp.min(reaches)
        dependent = level > far_factor(a) * size
        careful = (reach < jnp.inf) & ((idle > _PATIENCE) | dependent)
        dropped = backwards & (~careful | (reaches <= reach))
        added = violated & ~careful & (jnp.abs(violation) >= _WORTH_ADDING * largest(violation))
        moved = jnp.where(careful, old.a + reach * (a - old.a), a)
        lost = (idle > _PATIENCE) & (old.fewest_wrong > _FEW_WRONG)

        error = norm(violation + jnp.where(backwards, a, 0))
        tally = old.tally.after_step(error, jnp.any(active))
        tally.show(instance, "ActiveSet", norm=error)
        return _State(
            jnp.where(dropped | (~equation & (moved * old.side < 0)), 0, moved),
            b,
            jnp.where(dropped, 0, jnp.where(added, jnp.sign(violation), old.side)),
            jnp.minimum(wrong, old.fewest_wrong),
            idle,
            tally,
            going=(wrong > 0) & (tally.steps < limit) & ~lost,
            settled=(wrong == 0) & (level <= far_factor(a) ** 2 * size),
        )

    correction = _correction(dual, a, b)
    far_off = jnp.sum(jnp.abs(correction) > _CLEARLY_WRONG * size) > _MANY_WRONG
    going = dual.usable & needed & (limit > 0) & ~(far_off & (dual.conditioning > _NEARLY_LINEAR))
    tally = tally.begun_at(norm(correction), going)
    side = jnp.where(equation, 1, jnp.sign(a))
    start = _State(a, b, side, jnp.int32(a.size + 1), jnp.int32(0), tally, going, jnp.array(False))
    end = lax.while_loop(lambda state: state.going, step, start)

    huge = largest(end.a) > far_factor(a) * size

    def purify(_: Array, ray: Array) -> Array:
        involved = huge & (jnp.abs(ray) > eps**_BYSTANDER_POWER * largest(ray))
        ray, _ = solve_principal(dual.transposed, involved, ray, eps**_SHIFT_POWER)
        return ray * (largest(end.a) / largest(ray))

    def examine(tally: Tally) -> Tally:
        """If dependent rows contradict each other, only the shift keeps their multipliers finite.

        Solving with those multipliers twice more leaves nothing but their ray.
        """
        return tally.examined(instance, dual.unknowns(lax.fori_loop(0, 2, purify, end.a), end.b))

    tally = rarely(huge, examine, end.tally)
    return jnp.where(end.settled, dual.unknowns(end.a, end.b), instance.start), tally


def _correction(dual: Dual, a: Array, b: Array) -> Array:
    """The change in each multiplier that would put its own row right."""
    return jnp.clip(b - a, dual.lower, dual.upper) - b


def _first_guess(instance: Instance, dual: Dual) -> tuple[Array, Array, Array | bool]:
    """a and b to begin with, and whether any step is needed."""
    zeros = jnp.zeros_like(dual.offset)
    if instance.guessed:
        return *_relaxed(dual, zeros, dual.offset), True
    warm = dual.multipliers(instance.start)
    warm = jnp.where(jnp.isfinite(jnp.where(warm > 0, dual.lower, dual.upper)), warm, 0)
    a, b = jnp.stack([warm, zeros]), jnp.stack([warm @ dual.transposed, zeros]) + dual.offset
    errors = jax.vmap(lambda a, b: norm(_correction(dual, a, b)))
    # A start that may be a solution already is left for the verdict.
    given, cold = errors(a, b)
    needed = ~(given <= default_tolerance(a) * cold) | (cold == 0)
    # The start is used unless it leads to a worse guess than none, as a stale set can.
    a, b = jax.vmap(functools.partial(_relaxed, dual))(a, b)
    given, cold = errors(a, b)
    return *select(given < cold, (a[0], b[0]), (a[1], b[1])), needed


def _relaxed(dual: Dual, a: Array, b: Array) -> tuple[Array, Array]:
    """Put the worst row right by its own multiplier, several times over."""

    def relax(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = state
        best = jnp.clip(b - a, dual.lower, dual.upper) - (b - a)
        worst = jnp.argmax(jnp.abs(best - a))
        change = (best - a)[worst]
        return jnp.where(jnp.arange(a.size) == worst, best, a), b + change * dual.transposed[worst]

    return lax.fori_loop(0, _RELAXATIONS, relax, (a, b))
