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
    first_level: float = 6.0  # The curve starts at ρ = e⁶, where the proximal term swamps G.
    highest_level: int = 50  # A curve that climbs back to this log ρ has left the problem for good.
    last_power: float = 0.6  # At ρ = ε to this power, a local method can finish.
    smoothing: float = 0.1  # The weight that rounds the kinks midway. It vanishes at both ends.
    # Beside the step's length: a correction that counts as arrival, and the largest first one. A
    # longer one may land on another branch of the curve.
    on_the_curve: float = 1e-3
    largest_correction: float = 0.3
    corrections: int = 8  # A step that needs more is halved.
    easy_evaluations: int = 5  # After one that needs no more, the next is doubled,
    longest: int = 2  # up to this length.


settings = _Settings()


class _Track(NamedTuple):
    """Where the curve began, log ρ, the last tangent, and the length of the next step."""

    anchor: Array
    level: Array
    heading: Array
    length: Array


class _Trial(NamedTuple):
    """A predicted point on its way back to the curve."""

    point: Point
    level: Array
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

    def _init(self, equations: Reformulated, point: Point) -> _Track:
        level = settings.first_level + jnp.log1p(norm_inf(point.residual))
        heading = jnp.zeros(point.z.size + 1, level.dtype).at[-1].set(-1)
        return _Track(point.z, level, heading, jnp.ones_like(level))

    def _step(
        self, equations: Reformulated, point: Point, operator: Operator, track: _Track
    ) -> Step:
        assert equations.scaling is not None
        sizes, eps = equations.scaling.rows, epsilon(point.z)

        def relaxed(z: Array, value: Array, level: Array) -> tuple[Reformulated, Point]:
            fraction = jax.nn.sigmoid(level)
            blend = jax.nn.sigmoid(-level) * value + fraction * sizes * (z - track.anchor)
            midway = (fraction * jax.nn.sigmoid(-level)) ** 2
            smooth = equations.smoothed(settings.smoothing * midway)
            return smooth, smooth.point(z, blend)

        smooth, here = relaxed(point.z, point.value, track.level)
        jacobian = smooth.jacobian(here, operator)
        proximal = jacobian.left * jax.nn.sigmoid(track.level) * sizes
        jacobian = jacobian._replace(left=jacobian.left * jax.nn.sigmoid(-track.level))
        solve = jacobian.shifted(proximal).factor_square(low_precision=False)
        drift = jax.jvp(
            lambda level: relaxed(point.z, point.value, level)[1].residual,
            (track.level,),
            (jnp.ones_like(track.level),),
        )[1]

        # Lengths are relative to the size of the unknowns, so that the curve can go far quickly.
        scale = 1 + norm_inf(point.z)
        tangent = jnp.append(-solve(drift) / scale, 1)
        tangent *= jnp.where(jnp.dot(tangent, track.heading) < 0, -1, 1) / norm(tangent)

        def predict(length: Array) -> tuple[Array, Array]:
            return point.z + length * tangent[:-1] * scale, track.level + length * tangent[-1]

        def correct(trial: _Trial) -> _Trial:
            """One move back towards the curve, or a shorter prediction if that goes badly."""
            predicted = predict(trial.length)
            z, level = select(trial.corrections == 0, predicted, (trial.point.z, trial.level))
            new = equations.evaluate(z)
            move = jnp.append(-solve(relaxed(z, new.value, level)[1].residual) / scale, 0)
            move -= jnp.dot(move, tangent) * tangent
            size = norm(move)
            close = size <= settings.on_the_curve * trial.length + eps**0.75
            allowed = jnp.where(
                trial.corrections == 0,
                settings.largest_correction * trial.length,
                trial.moved_by / 2,
            )
            failed = ~close & ~((size <= allowed) & (trial.corrections < settings.corrections))
            onward = new._replace(z=z + move[:-1] * scale), level + move[-1]
            return _Trial(
                *select(close, (new, level), onward),
                length=jnp.where(failed, trial.length / 2, trial.length),
                corrections=jnp.where(failed, 0, trial.corrections + 1),
                moved_by=size,
                evaluations=trial.evaluations + 1,
                done=close,
            )

        zero = jnp.int32(0)
        start = _Trial(point, track.level, track.length, zero, track.length, zero, jnp.array(False))
        most = (settings.corrections + 1) * math.ceil(math.log2(settings.longest / eps**0.5))
        trial = repeat(lambda t: ~t.done & (t.length > eps**0.5), correct, start, most)
        length = jnp.minimum(
            jnp.where(trial.evaluations <= settings.easy_evaluations, 2, 1) * trial.length,
            settings.longest,
        )
        new = select(trial.done, trial.point, point)
        return Step(
            new,
            _Track(track.anchor, trial.level, tangent, length),
            trial.evaluations,
            stalled=~trial.done
            | (trial.level < settings.last_power * jnp.log(eps))
            | (trial.level > settings.highest_level),
        )
