"""Subspace minimisation for a large residual, on which Gauss–Newton converges only linearly.

JᵀJ lacks the term Σ Fᵢ Fᵢ″ of the Hessian H. But H is known on a plane at no cost: along the last
step from the change in the gradient, and along the new one from the trial at its end. The minimum
over that plane is a step of conjugate gradients, with the LM step as the preconditioner.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.support.numerics import inner


class _Settings(NamedTuple):
    parallel: float = 1e-3  # Two directions count as one below this sin² of their angle under H.
    furthest: int = 10  # The model is trusted up to this multiple of either step.


settings = _Settings()


def subspace_minimum(
    gradient: Array, step: Array, curvature: Array, last_step: Array, gradient_change: Array
) -> tuple[Array, Array]:
    """The move to the minimum of 2gᵀv + vᵀHv, and its value, which is infinite if there is none.

    `curvature` is stepᵀ H step, and `gradient_change` is H last_step.
    """
    across, behind = inner(gradient_change, step), inner(gradient_change, last_step)
    slope, last_slope = inner(gradient, step), inner(gradient, last_step)
    determinant = curvature * behind - across**2
    planar = (behind > 0) & (determinant > settings.parallel * curvature * behind)
    back = jnp.where(planar, (across * slope - curvature * last_slope) / determinant, 0)
    forth = -(slope + back * across) / curvature
    trusted = (curvature > 0) & (jnp.maximum(jnp.abs(forth), jnp.abs(back)) < settings.furthest)
    value = jnp.where(trusted, forth * slope + back * last_slope, jnp.inf)
    return forth * step + back * last_step, value
