"""Pseudo-arclength continuation from a trivial problem to the real one, through turning points."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.operators import Operator
from jaxlm.methods.auto.merit import OnSmoothMerit
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import repeat
from jaxlm.support.numerics import epsilon, norm, norm_inf
from jaxlm.support.pytree import select


class _Settings(NamedTuple):
    first_log_rho: float = 6.0  # At ρ = e⁶(1 + ‖F‖∞) the proximal term swamps G.
    highest_log_rho: int = 50  # A curve that climbs back so far has left the problem for good.
    last_power: float = 0.6  # At ρ = ε to this power, a local method can finish.
    smoothing: float = 0.1  # The weight that rounds the kinks midway. It vanishes at both ends.
    # Beside the step's length: a correction that counts as arrival, and the largest first one. A
    # longer one may land on another branch of the curve.
    on_the_curve: float = 1e-3
    largest_correction: float = 0.3
    contraction: float = 0.5  # Each later one must be this × the last.
    corrections: int = 8  # A step that needs more is halved,
    shortest_power: float = 0.5  # down to ε to this power, where the curve is lost.
    noise_power: float = 0.75  # Of ε: a correction that is only rounding.
    easy_evaluations: int = 5  # After one that needs no more, the next is doubled,
    longest: int = 2  # up to this length.


settings = _Settings()


class _Curve(NamedTuple):
    """Where the curve began, log ρ, the last tangent, and the length of the next step."""

    anchor: Array
    log_rho: Array
    tangent: Array
    length: Array


class _Trial(NamedTuple):
    """A predicted point on its way back to the curve."""

    point: Point
    log_rho: Array
    length: Array
    corrections: Array
    moved_by: Array
    evaluations: Array
    done: Array


class Homotopy(OnSmoothMerit):
    """Track the solutions of the problem with G + ρ(x − anchor) and w + μ(ρ), as ρ → 0.

    Steps go by arc length in (x, log ρ), so ρ may rise again on the way. That carries the curve
    past the local minima of ‖F‖ in which descent methods end. On an LCP it is a smoothed form of
    the path that Lemke's method pivots along.
    """

    def _init(self, equations: Reformulated, point: Point) -> _Curve:
        log_rho = settings.first_log_rho + jnp.log1p(norm_inf(point.residual))
        tangent = jnp.zeros(point.z.size + 1, log_rho.dtype).at[-1].set(-1)
        return _Curve(point.z, log_rho, tangent, jnp.ones_like(log_rho))

    def _step(
        self, equations: Reformulated, point: Point, operator: Operator, curve: _Curve
    ) -> Step:
        assert equations.scaling is not None
        sizes, eps = equations.scaling.rows, epsilon(point.z)

        def relaxed(z: Array, value: Array, log_rho: Array) -> tuple[Reformulated, Point]:
            fraction = jax.nn.sigmoid(log_rho)
            blend = jax.nn.sigmoid(-log_rho) * value + fraction * sizes * (z - curve.anchor)
            midway = (fraction * jax.nn.sigmoid(-log_rho)) ** 2
            smooth = equations.smoothed(settings.smoothing * midway)
            return smooth, smooth.point(z, blend)

        smooth, here = relaxed(point.z, point.value, curve.log_rho)
        jacobian = smooth.jacobian(here, operator)
        proximal = jacobian.left * jax.nn.sigmoid(curve.log_rho) * sizes
        jacobian = jacobian._replace(left=jacobian.left * jax.nn.sigmoid(-curve.log_rho))
        solve = jacobian.shifted(proximal).factor_square(low_precision=False)
        along_rho = jax.jvp(
            lambda log_rho: relaxed(point.z, point.value, log_rho)[1].residual,
            (curve.log_rho,),
            (jnp.ones_like(curve.log_rho),),
        )[1]

        # Lengths are relative to the size of the unknowns, so that the curve can go far quickly.
        scale = 1 + norm_inf(point.z)
        tangent = jnp.append(-solve(along_rho) / scale, 1)
        tangent *= jnp.where(jnp.dot(tangent, curve.tangent) < 0, -1, 1) / norm(tangent)

        def predict(length: Array) -> tuple[Array, Array]:
            return point.z + length * tangent[:-1] * scale, curve.log_rho + length * tangent[-1]

        def correct(trial: _Trial) -> _Trial:
            """One move back towards the curve, or a shorter prediction if that goes badly."""
            predicted = predict(trial.length)
            z, log_rho = select(trial.corrections == 0, predicted, (trial.point.z, trial.log_rho))
            new = equations.evaluate(z)
            move = jnp.append(-solve(relaxed(z, new.value, log_rho)[1].residual) / scale, 0)
            move -= jnp.dot(move, tangent) * tangent
            size = norm(move)
            close = size <= settings.on_the_curve * trial.length + eps**settings.noise_power
            allowed = jnp.where(
                trial.corrections == 0,
                settings.largest_correction * trial.length,
                settings.contraction * trial.moved_by,
            )
            failed = ~close & ~((size <= allowed) & (trial.corrections < settings.corrections))
            onward = new._replace(z=z + move[:-1] * scale), log_rho + move[-1]
            return _Trial(
                *select(close, (new, log_rho), onward),
                length=jnp.where(failed, trial.length / 2, trial.length),
                corrections=jnp.where(failed, 0, trial.corrections + 1),
                moved_by=size,
                evaluations=trial.evaluations + 1,
                done=close,
            )

        zero = jnp.int32(0)
        start = _Trial(
            point, curve.log_rho, curve.length, zero, curve.length, zero, jnp.array(False)
        )
        shortest = eps**settings.shortest_power
        most = (settings.corrections + 1) * math.ceil(math.log2(settings.longest / shortest))
        trial = repeat(lambda t: ~t.done & (t.length > shortest), correct, start, most)
        growth = jnp.where(trial.evaluations <= settings.easy_evaluations, 2, 1)
        length = jnp.minimum(growth * trial.length, settings.longest)
        new = select(trial.done, trial.point, point)
        ended = trial.log_rho < settings.last_power * jnp.log(eps)
        stalled = ~trial.done | ended | (trial.log_rho > settings.highest_log_rho)
        curve = _Curve(curve.anchor, trial.log_rho, tangent, length)
        return Step(new, curve, trial.evaluations, stalled=stalled)
