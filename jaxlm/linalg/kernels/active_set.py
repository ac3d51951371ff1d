"""Active-set methods for a problem in its multipliers: the compiled one, and its JAX fallback.

The kernel changes one row at a time, and updates its factors. XLA can only factor anew, so JAX's
guesses which rows are at their bounds, and then adds and drops many at once. That is quick, but can
cycle, or pick dependent rows. A careful step moves only until the first multiplier reaches zero,
and drops that one. It lowers the dual objective, so careful steps cannot cycle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.kernels import dense, tiny
from jaxlm.linalg.kernels.native.calls import call_kernel
from jaxlm.linalg.kernels.native.library import kernels_in_use
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import diagonal_of, epsilon, norm_inf, positive_or


class _Settings(NamedTuple):
    # Updates of one multiplier each, made before the first step. They need no factorisation, and
    # usually find the whole set if it is small, as in control.
    relaxations: int = 12
    worth_adding: float = 0.4  # Beside the worst violation. Adding all would overshoot the rank.
    stall_limit: int = 5  # Steps turn careful after so many that leave no fewer rows wrong.
    # Near the vertex of a linear program, Newton's method is quicker than careful steps.
    few_wrong: int = 20  # It takes over if more rows are still wrong at the stall,
    steps: int = 60  # or after so many steps.
    # Powers of ε
    shift_power: float = 0.85  # The shift that makes dependent rows solvable.
    noise_power: float = 0.8  # A relative rounding error.
    bystander_power: float = 0.4  # A multiplier that has no part in a contradiction.
    growth_power: float = -0.3  # The growth of the multipliers that shows dependent rows.


settings = _Settings()


def active_set(H: Array, c: Array, lower: Array, upper: Array) -> list[Array]:
    """a and b = Ha + c, with b within its bounds, and aᵢ ≥ 0 at a lower one, ≤ 0 at an upper one.

    H is positive semidefinite. If the rows contradict each other, a is huge along the ray that
    proves it. If there is no answer for another reason, a is NaN.
    """
    if kernels_in_use():
        return call_kernel("jaxlm_active_set", _in_jax, [H, c, lower, upper], [c, c])
    return _in_jax(H, c, lower, upper)


def _in_jax(H: Array, c: Array, lower: Array, upper: Array) -> list[Array]:
    size = jnp.sqrt(positive_or(diagonal_of(H), 1.0))
    a, b = _with_unit_diagonal(H / size[:, None] / size, c / size, lower / size, upper / size)
    # Scaling a bound there and back would round it.
    inside = jnp.where(a < 0, upper, jnp.clip(b * size, lower, upper))
    return [a / size, jnp.where(a > 0, lower, inside)]


class _State(NamedTuple):
    """The multipliers, b, and each row's bound: 1 for the lower, −1 for the upper, 0 for none."""

    a: Array
    b: Array
    side: Array
    fewest_wrong: Array
    idle: Array
    going: Array


def _with_unit_diagonal(H: Array, c: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    size, eps, equation = norm_inf(jnp.clip(c, lower, upper) - c), epsilon(c), lower == upper

    def relax(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Put the worst row right by its own multiplier."""
        a, b = state
        best = jnp.clip(b - a, lower, upper) - (b - a)
        worst = jnp.argmax(jnp.abs(best - a))
        return jnp.where(jnp.arange(a.size) == worst, best, a), b + (best - a)[worst] * H[worst]

    def step(old: _State) -> _State:
        active, noise = old.side != 0, eps**settings.noise_power
        a = _solve_on(active, H, jnp.where(old.side > 0, lower, upper) - c)
        b, level = a @ H + c, norm_inf(a)
        violation = jnp.where(active, 0, jnp.clip(b, lower, upper) - b)
        violated = jnp.abs(violation) > noise * (level + norm_inf(c))
        backwards = ~equation & (a * old.side < -noise * level)

        wrong = jnp.sum(violated | backwards, dtype=jnp.int32)
        gained = (wrong < old.fewest_wrong) & (old.idle <= settings.stall_limit)
        idle = jnp.where(gained, 0, old.idle + 1)
        stalled, dependent = idle > settings.stall_limit, level > eps**settings.growth_power * size
        reaches = jnp.where(backwards, old.a / (old.a - a), jnp.inf)  # The ratio test.
        reach = jnp.min(reaches)
        careful = (reach < jnp.inf) & (stalled | dependent)
        dropped = backwards & (~careful | (reaches <= reach))
        large = jnp.abs(violation) >= settings.worth_adding * norm_inf(violation)
        added = violated & ~careful & large
        moved = jnp.where(careful, old.a + reach * (a - old.a), a)
        lost = stalled & (old.fewest_wrong > settings.few_wrong)
        return _State(
            jnp.where(dropped | (~equation & (moved * old.side < 0)), 0, moved),
            b,
            jnp.where(dropped, 0, jnp.where(added, jnp.sign(violation), old.side)),
            jnp.minimum(wrong, old.fewest_wrong),
            idle,
            going=(wrong > 0) & ~lost,
        )

    def purify(_: Array, ray: Array) -> Array:
        """Only the shift keeps a contradiction's multipliers finite. Solving leaves their ray."""
        new = _solve_on(jnp.abs(ray) > eps**settings.bystander_power * norm_inf(ray), H, ray)
        return new * (norm_inf(ray) / norm_inf(new))

    a, b = lax.fori_loop(0, settings.relaxations, relax, (jnp.zeros_like(c), c))
    side = jnp.where(equation, 1, jnp.sign(a))
    start = _State(a, b, side, jnp.int32(a.size + 1), jnp.int32(0), size < jnp.inf)
    end = repeat(lambda state: state.going, step, start, settings.steps)
    settled = end.fewest_wrong == 0
    contradicted = settled & (norm_inf(end.a) > eps ** (2 * settings.growth_power) * size)
    a = rarely(contradicted, lambda ray: lax.fori_loop(0, 2, purify, ray), end.a)
    return jnp.where(settled, a, jnp.nan), end.b


def _solve_on(chosen: Array, H: Array, rhs: Array) -> Array:
    """Shapes must not depend on the data, so the other rows stay, as those of an identity."""
    diagonal = jnp.where(chosen, epsilon(rhs) ** settings.shift_power, 1)
    part = jnp.where(chosen[:, None] & chosen, H, 0) + jnp.diag(diagonal)
    rhs, by_inverse = jnp.where(chosen, rhs, 0), len(rhs) <= tiny.MAX_ORDER
    solve = dense.general(part, low_precision=by_inverse)
    x = solve(rhs)
    # One refinement gives a product with an inverse the accuracy of a solve.
    return jnp.where(chosen, x + solve(rhs - part @ x) if by_inverse else x, 0)
