"""Evaluating G around a root, to learn what its value and Jacobian there cannot tell."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.support.control import repeat
from jaxlm.support.numerics import all_of, any_of, norm_inf, pad_to, scattered, underflow
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import System
from jaxlm.termination.tolerances import tolerances


def has_no_flat_row(
    system: System, x: Array, value: Array, terms: Array, scaling: Scaling, solved: Array
) -> Array:
    """Whether x is solved, and each row that is zero there is far from zero further out.

    exp(−x) at 800 and tanh x − 1 at 20 are zero only by rounding, and stay so. A row whose residual
    is small only beside a huge slope, as at a pole, hardly changes either. A row that is NaN
    further out may be at the edge of its domain, and is tested by a short move inwards.
    """
    box, tol = system.box, tolerances(x)
    sign, size = jnp.where(x < 0, -1, 1), jnp.abs(x) + scaling.unknowns
    back = -tol.nearby * jnp.where(x == 0, size, jnp.abs(x))
    # Rows such as x₀ − x₁ vanish all along a ray, so each unknown moves by its own factor in 1…5.
    stretch = 3 + 2 * scattered(x.shape, x.dtype)

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A short move, a long one for multiple roots, one for a tiny scale, and one back."""
        turn, doubtful, flat = state
        length = lax.select_n(turn, tol.nearby * jnp.abs(x), size, jnp.maximum(size, 1), back)
        there = system.inside(x + sign * length * stretch)
        blocked = jnp.abs(there - x) < tol.nearby * jnp.abs(length)
        there = jnp.where(blocked, system.inside(x - sign * tol.nearby * length * stretch), there)
        change = jnp.abs(system.fn(there) - value)
        # Nearby, a change beyond what the slope explains may be only a rounding error.
        varies = (change > tol.variation * jnp.abs(value)) & ((turn > 0) | (change <= terms))
        varies &= (turn < 3) | ~flat
        return turn + 1, doubtful & ~varies, flat | ((turn > 0) & ~jnp.isnan(change))

    fixed = pad_to(box.lower == box.upper, value.size, False)
    zero = solved & (jnp.abs(value) <= tol.backward * terms) & ~fixed
    start = jnp.int32(0), zero, jnp.zeros_like(zero)
    _, doubtful, _ = repeat(lambda state: (state[0] < 4) & any_of(state[1]), probe, start, 4)
    return solved & ~any_of(doubtful)


def is_homogeneous(system: System, x: Array) -> Array:
    """The rows that are still zero at a tiny multiple of x, as in πP = π or excess demand."""
    least = underflow(x) ** tolerances(x).tiny_power
    tiny = x * (least / jnp.maximum(norm_inf(x), least))
    points = jnp.stack([tiny, tiny * (1 + scattered(x.shape, x.dtype) / 2)])
    on_ray, beside = lax.map(lambda point: system.fn(system.inside(point)), points)
    return jnp.abs(on_ray) <= tolerances(x).step * jnp.abs(beside - on_ray)


def is_noise(equations: Reformulated, x: Array, value: Array, step: Array, met: Array) -> Array:
    """Whether all that keeps the other rows from being met is the rounding inside the function.

    G′ does not show terms that cancel, as in exp(x + 1) − e near x = 0. Such a row follows its
    slope over many times Newton's step, so it has a root within that step, which must be
    negligible. And it is a staircase out there too, unlike a row with one jump.
    """
    system, tol = equations.system, tolerances(x)
    lengths = jnp.asarray(np.add(tol.long_move, tol.stairs), x.dtype)
    residual = equations.residual(equations.variable(x), value)

    def miss(length: Array) -> Array:
        there = system.inside(x - length * step)
        found = equations.residual(equations.variable(there), system.fn(there))
        return found / residual - (1 - length)

    misses = lax.map(miss, lengths)
    straight = jnp.abs(misses[0]) < tol.stray * tol.long_move
    stepped = jnp.any(jnp.abs(misses[1:] - misses[:1]) > 2 * tol.stray, axis=0)
    negligible = all_of(jnp.abs(step) <= tol.backward * jnp.maximum(jnp.abs(x), 1))
    return negligible & all_of(met | (stepped & straight)) & ~all_of(met)
