"""Powers and roots whose derivatives stay finite at zero.

The slope of (t/τ)^0.7 in τ is zero at t = 0, but the chain rule writes it as ∞ × 0, which is NaN.
With a huge number in place of ∞ the product is right, and a slope that is truly steep stays so.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.problems.tracing.rewriting import as_call
from jaxlm.support.pytree import is_float


def _steep(x: Array) -> float:
    """A slope that is huge, and whose square is still far from overflow."""
    return float(jnp.finfo(x.dtype).tiny) ** -0.25


def _power(x: Array, y: Array) -> Array:
    """xʸ, as a quadratic at x = 0 and a constant at ±∞.

    A custom rule would not do: when JAX differentiates a loop in reverse, it drops the rule.
    """
    x, y = jnp.broadcast_arrays(x, y)
    zero, edge = x == 0, (x == 0) | jnp.isinf(x)
    usual = lax.pow(jnp.where(edge, jnp.where(x < 0, -1, 1), x), y)
    limit = jnp.where(y == 0, 1, jnp.where(zero == (y > 0), 0, jnp.inf)) * lax.stop_gradient(usual)

    def coefficient(k: int) -> Array:
        return jnp.where(y == k, 1, jnp.where((y > k - 1) & (y < k), _steep(x), 0)).astype(x.dtype)

    near = jnp.where(zero, x, 0)
    return jnp.where(edge, limit + near * (coefficient(1) + near * coefficient(2)), usual)


def _root(x: Array) -> Array:
    return jnp.where(x == 0, _steep(x) * x, lax.sqrt(jnp.where(x == 0, 1, x)))


GUARDED: dict[str, Callable[..., Array]] = {"pow": _power, "sqrt": _root}


def with_finite_slopes(equation: Any) -> Any:
    """The equation, guarded if it is a power or a square root."""
    return as_call(GUARDED[equation.primitive.name], equation) if _is_power(equation) else equation


def with_true_slopes(equation: Any) -> Any:
    """The equation with an infinite slope at zero, which only a tangent that is zero escapes.

    That is not linear in the tangent, so it only serves as a test. A later factor of zero then
    gives NaN, as in cos √a, where the guard would give 0 for −½.
    """
    if not _is_power(equation):
        return equation
    guarded = GUARDED[equation.primitive.name]

    @jax.custom_jvp
    def power(*inputs: Array) -> Array:
        return guarded(*inputs)

    @power.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (value, dot), exponent = jax.jvp(guarded, primals, tangents), (*primals, 0.5)[1]
        steep = (primals[0] == 0) & (tangents[0] != 0) & (exponent > 0) & (exponent < 1)
        return value, jnp.where(steep, jnp.inf * tangents[0], dot)

    return as_call(power, equation)


def _is_power(equation: Any) -> bool:
    return equation.primitive.name in GUARDED and all(is_float(a.aval) for a in equation.invars)
