"""The matrix K = J_μ + δI that `Newton` factors in place of the Jacobian J.

At w = 0, J commits to an active set, and is singular for most wrong guesses. J_μ is the Jacobian of
the smoothed minimum with w + μ in place of w, and δ is a proximal regularisation of the rows that
are monotone. Both fall with F to rounding level, so the steps become Newton's. F is never altered.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.reformulations.base import Reformulation, on_box
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.reformulations.smoothed_min import smoothed_min
from jaxlm.support.numerics import epsilon, norm, pad_to
from jaxlm.support.pytree import replace
from jaxlm.systems.system import Box


class _Settings(NamedTuple):
    smoothing: int = 4  # μ over the mean square of the pairs' residuals.
    smoothing_in_a_box: int = 8  # A box has two kinks, and needs more.
    proximal: float = 1e-4  # δ/‖F‖: enough to make K regular, and too little to slow the steps.
    least_proximal_power: float = 0.75  # Of ε: a δ that rounding does not swallow.
    # At a degenerate x, a wLCP's s is not unique. So ∂F/∂s gains this × ‖F‖.
    slack_proximal: float = 0.03
    low_precision_proximal: float = 3e-7  # At w = 0, float32 factors need a few ulps more.


settings = _Settings()


class _SoftMin(Reformulation):
    """Smooths the kink at the nearer bound only: a barrier at both would freeze a narrow box."""

    mu: Array

    @jax.jit
    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        if box.cones is not None:
            return box.cones.fischer_burmeister(u, value, box.raised(self.mu).weight, 0.0) / 2
        return on_box(lambda a, b, w: smoothed_min(a, b, w + self.mu), u, value, box)


def regularised_jacobian(
    equations: Reformulated, point: Point, operator: Operator, widening: Array, low_precision: bool
) -> Jacobian:
    """K at the point, with μ multiplied by `widening`."""
    system, box = equations.system, equations.system.box
    if system.monotone_rows == 0:
        return equations.jacobian(point, operator)
    distance = norm(point.residual[: box.size]) / max(box.size, 1) ** 0.5
    if system.matrix is not None:  # A function's scaling may be far too small, and bounds nothing.
        distance = jnp.minimum(distance, 1)
    ratio = settings.smoothing if box.bounds is None else settings.smoothing_in_a_box
    smoothed = replace(equations, reformulation=_SoftMin(ratio * widening * distance**2))
    jacobian, size = smoothed.jacobian(point, operator), jnp.minimum(point.norm, 1)
    if not system.aligned and box.cones is None:
        floor = jnp.where(low_precision & (box.weight == 0), settings.low_precision_proximal, 0)
        raised = equations.scaled(pad_to(settings.slack_proximal * size + floor, system.size))
        jacobian = jacobian._replace(left=jacobian.left + raised)
    delta = settings.proximal * size + epsilon(point.z) ** settings.least_proximal_power
    return jacobian.shifted(pad_to(jnp.full(system.monotone_rows, delta), system.size))
