"""A step along a kink of a fit's cost, across which LM steps zigzag until they stall.

As in a bundle method, the model of ½‖F‖² gains a cutting plane from the other side of the kink:
max(0, e + pᵀv), where v is the correction to the LM step, and p the jump in the gradient. Its
minimum is at v = −θ (JᵀJ + μD²)⁻¹p, with the θ in [0, 1] that comes nearest to e + pᵀv = 0.
"""

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.kernels.dense import positive_definite
from jaxlm.linalg.operators import Jacobian, Matrix, add_diagonal
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.numerics import epsilon, inner, norm, positive_or

# The other side is sampled at least this many ulps away, lest the move be rounded off.
_LEAST_ULPS = 64


def along_kink(
    equations: Reformulated,
    point: Point,
    jacobian: Jacobian,
    scale: Array,
    mu: Array,
    step: Array,
    radius: Array,
) -> tuple[Array, Array]:
    """The correction to a step that has raised the cost, and the decrease of ‖F‖² it predicts.

    `scale` is D. The other side is sampled within `radius`, since curvature tilts a distant plane.
    """
    assert isinstance(jacobian.operator, Matrix)
    eps, residual = epsilon(step), point.residual
    near = step * jnp.minimum((radius + _LEAST_ULPS * eps * norm(point.z)) / norm(step), 1)
    other = equations.evaluate(point.z + near)
    beyond = Dense().linearize(equations.system, equations.position(other.z))
    jump = equations.jacobian(other, beyond).rmv(residual) - jacobian.rmv(residual)
    jump = jnp.where(step == 0, 0, jump)  # An active bound stays so.
    missed = other.residual - residual - jacobian.mv(other.z - point.z)
    excess = inner(residual, missed) + inner(jump, point.z + step - other.z)

    scaled = jacobian.operator.dense() / scale[None, :]
    normal = add_diagonal(scaled.T @ scaled, jnp.full_like(scale, mu + 4 * eps))
    direction = positive_definite(normal)(jump / scale) / scale
    fall = inner(jump, direction)
    theta = jnp.minimum(positive_or(excess / fall, 0.0), 1)
    correction = jnp.where(theta > 0, -theta * direction, 0)
    change = jacobian.mv(step + correction)
    left = positive_or(excess - theta * fall, 0.0)
    return correction, -inner(2 * residual + change, change) - 2 * left
