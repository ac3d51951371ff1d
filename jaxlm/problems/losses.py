"""Costs other than the sum of squares, as residuals whose squares add up to them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.problems import inputs
from jaxlm.support.arrays import as_array
from jaxlm.support.numerics import safe_sqrt

# Below this size a quotient that is 0/0 at zero is a series, of enough terms for float64.
_SMALL, _TERMS = 0.05, 13


def _quotient(fn: Callable[[Array], Array], series: list[float], z: Array) -> Array:
    """fn(z), or near zero the series with these coefficients, from the constant on."""
    small = jnp.abs(z) < _SMALL
    near, total = jnp.where(small, z, 0), jnp.zeros_like(z)
    for coefficient in reversed(series):
        total = total * near + coefficient
    return jnp.where(small, total, fn(jnp.where(small, 1, z)))


def _huber(z: Array) -> Array:
    outer = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(outer) - 1) / outer


_LOG_SERIES = [(-1) ** k / (k + 1) for k in range(_TERMS + 1)]
_ARCTAN_SERIES = [0 if k % 2 else (-1) ** (k // 2) / (k + 1) for k in range(_TERMS)]

# ρ(z) / z for each loss ρ, where z is the square of a residual over its scale.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": jnp.ones_like,
    "soft_l1": lambda z: 2 / (1 + jnp.sqrt(1 + z)),
    "huber": _huber,
    "cauchy": lambda z: _quotient(lambda z: jnp.log1p(z) / z, _LOG_SERIES, z),
    "arctan": lambda z: _quotient(lambda z: jnp.arctan(z) / z, _ARCTAN_SERIES, z),
}
# These are not convex in the residual.
REDESCENDING = ("cauchy", "arctan")


def tempered(residuals: Array, loss: str, scale: Array | float) -> Array:
    """±C √ρ(r²/C²) for the scale C. It is smooth at r = 0, where it is r."""
    return residuals * jnp.sqrt(LOSSES[loss]((residuals / scale) ** 2))


def poisson_residuals(model: Any, counts: Any) -> Array:
    """The deviance residuals ±√(2(μ − n + n log(n/μ))) of counts n whose expected values are μ.

    Half the sum of their squares is the negative log-likelihood, up to a constant. So a
    `LeastSquares` of them is the maximum-likelihood fit. Each has the sign of μ − n.

    Args:
        model: μ, of any shape. A negative value gives NaN, from which a fit steps back.
        counts: n ≥ 0, of a shape that broadcasts with it.

    Returns:
        The residuals, in the shape of the two.

    Raises:
        ValueError: If a count is negative. A traced one gives NaN instead, which fails its fit.

    Examples:
        >>> rate = jaxlm.LeastSquares(lambda mean: jaxlm.poisson_residuals(mean, [0, 1, 5]))
        >>> print(jaxlm.solve(rate, 1.0).x.round(3))
        2.0
    """
    dtype = inputs.precision(model, counts)
    model, counts = as_array("model", model), as_array("counts", counts)
    inputs.require("counts", counts, counts.ndim, lambda n: ~(n < 0), "non-negative")
    mean, counts = jnp.broadcast_arrays(jnp.asarray(model, dtype), jnp.asarray(counts, dtype))
    with jax.disable_jit(False):  # `covariance` finds this call by its name.
        return poisson_deviance(mean, counts)


@jax.jit
def poisson_deviance(mean: Array, counts: Array) -> Array:
    empty = counts == 0
    n, mu = jnp.where(empty, 1, counts), jnp.where(empty, 1, mean)
    # With μ = n(1 + u), the residual is u √n times a root that is 1 at u = 0.
    u, series = (mu - n) / n, [-2 * coefficient for coefficient in _LOG_SERIES[1:]]
    logarithm = jnp.log(mu / n)
    usual = u * jnp.sqrt(n * _quotient(lambda u: 2 * (1 - logarithm / u) / u, series, u))
    return jnp.where(
        (mean < 0) | (counts < 0), jnp.nan, jnp.where(empty, safe_sqrt(2 * mean), usual)
    )
