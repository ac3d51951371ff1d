"""Whether the implicit function theorem applies at the solution of a nonlinear system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.derivatives.linearised import Factored, Linearised
from jaxlm.derivatives.settings import settings
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import all_of, inner, norm_inf, scattered
from jaxlm.systems.system import Fit
from jaxlm.termination.linearisation import Linearisation
from jaxlm.termination.tolerances import tolerances


class Regularity(NamedTuple):
    """What is known of K.

    Attributes:
        exists: Whether it is regular all around x, or its null vectors lead to other solutions.
        singular: Whether it has a null vector.
        cutoff: The size below which a singular value is zero but for the error of x.
    """

    exists: Array
    singular: Array
    cutoff: Array


def examined(linearised: Linearised, K: Factored, wanted: Array) -> Regularity:
    """Kantorovich's test on K, or else a test of its null vector.

    An affine G needs neither, as each null vector leads to solutions. It is reported as regular.
    """
    x, tol = linearised.x, tolerances(linearised.x)
    if linearised.system.matrix is not None:
        return Regularity(jnp.array(True), jnp.array(False), jnp.zeros((), x.dtype))
    z, linear = K.equations.variable(x), K.linear

    def residual(v: Array) -> Array:
        return K.from_rows(K.equations.evaluate(z + K.to_unknowns(v)).residual)

    probe, error = linear.solve(jnp.where(wanted, scattered(z.shape, z.dtype), 0), tol.regular, z)
    regular = error <= tol.regular
    # Kantorovich's condition: near a multiple root, K is as uncertain as it is small.
    step = linear.approximate(here := residual(jnp.zeros_like(z)))
    away = jnp.where(regular, settings.steps_away * step, 0)
    there = jax.jvp(residual, (away,), (probe,))[1]
    change = norm_inf(linear.approximate(there) - probe)
    unsteady = regular & (change > settings.most_change * norm_inf(probe))
    cutoff = jnp.where(unsteady, settings.clearance / norm_inf(probe), 0)

    def leads_to_solutions(_: Array) -> Array:
        null = K.to_unknowns(probe)
        return _is_tangent(linearised, K, settings.null_move / norm_inf(null) * null, cutoff)

    exists = rarely(unsteady | ~regular, leads_to_solutions, jnp.array(True))
    if isinstance(linearised.system, Fit):
        # A minimum on a kink has a slope on both sides, which Newton's step does not remove.
        rows = linearised.system.fn(x) / linearised.scaling.rows
        least = tol.backward * inner(rows, rows) / settings.slope_margin
        least += (settings.slope_ulps * tol.eps) ** 2 * rows.size
        sloped = regular & ~unsteady & ((slope := inner(step, here)) > least)
        exists = rarely(sloped, lambda _: jnp.abs(inner(step, residual(-step))) < slope / 2, exists)
    return Regularity(exists, ~regular, cutoff)


def _is_tangent(linearised: Linearised, K: Factored, null: Array, cutoff: Array) -> Array:
    """Whether G keeps its value along the null vector, or along a curve that sets out that way.

    It does for a repeated row or for tied routes, and not for x³ = 0. The pairs stay linearised,
    so that no bound is in the way.
    """
    system, x, tol = linearised.system, linearised.x, tolerances(null)
    z, value = K.equations.variable(x), system.fn(x)
    jacobian = K.jacobian if system.is_square else linearised.scaled_jacobian()

    def change(v: Array) -> Array:
        difference = system.fn(x + linearised.scaling.unknowns * v) - value
        if not system.is_square:
            return jacobian.left * difference
        return jax.jvp(K.equations.residual, (z, value), (v, difference))[1]

    rounding = tol.rounding * jacobian.terms(jnp.maximum(jnp.abs(z), 1), transpose=False)

    def after_projection(_: Array) -> Array:
        linear = Linearisation.of_least_norm(jacobian, cutoff=cutoff if system.is_square else 0.0)
        allowed = rounding + tol.step * settings.null_move * jacobian.terms(null, transpose=False)

        def chord_step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            arrived = all_of(jnp.abs(rest := change(state[0])) <= allowed)
            return state[0] - linear.filtered(linear.approximate(rest)), arrived

        start = null, jnp.array(False)
        v, arrived = repeat(lambda state: ~state[1], chord_step, start, settings.chord_steps)
        if system.is_square:
            return arrived
        # If a fit's rows undo the move, or J is not singular, only squaring made its Hessian so.
        rest = null - linear.filtered(null)
        is_null = norm_inf(jacobian.mv(rest)) <= norm_inf(rest) * norm_inf(rounding)
        return arrived & is_null & (norm_inf(v) > settings.null_move / 2)

    straight = system.is_square and all_of(jnp.abs(change(null)) <= tol.ulps * rounding)
    return rarely(jnp.logical_not(straight), after_projection, jnp.asarray(straight))
