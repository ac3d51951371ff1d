"""The fast attempt: guarded, nearly undamped steps, several on each factorisation."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.base import Jacobian, Operator
from jaxlm.loop import Step
from jaxlm.model import Model, Point
from jaxlm.numerics import epsilon, norm, pad_to, positive_or
from jaxlm.pytree import replace, select
from jaxlm.reformulations.base import Reformulation, on_box
from jaxlm.reformulations.fischer_burmeister import fischer_burmeister
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.system import Box
from jaxlm.verdict.base import default_tolerance

# A further step is tried while each cuts ‖F‖ by this factor.
_WORTHWHILE = 0.5
# The first step may raise ‖F‖ by this factor: a change of active set often does, and pays.
_LEEWAY = 3.0
_SHORTEST = 1e-3


class _Run(NamedTuple):
    point: Point
    length: Array
    taken: Array
    evaluations: Array
    done: Array


@dataclass(frozen=True)
class Newton:
    """Steps from a square factorisation of a smoothed, slightly regularised Jacobian.

    Attributes:
        tol: The accuracy at which further steps on a factorisation are pointless.
        quick: Whether the factorisation may be a rough one.
    """

    tol: Array | None
    quick: bool

    def init(self, model: Model, point: Point, operator: Operator) -> tuple[Array, Array]:
        return point.norm, jnp.ones_like(point.norm)

    def step(
        self, given: Model, point: Point, operator: Operator, memory: tuple[Array, Array], k: Array
    ) -> Step:
        units = given.units
        assert units is not None
        if given.system.matrix is None:  # Far from the start, its row sizes mean little.
            units = units.with_unit_rows(operator, positive_or(jnp.abs(point.value), units.rows))
        model = given
        if units is not given.units or not isinstance(given.reformulation, SmoothedMin):
            model = Model(given.system, SmoothedMin(), units)
            point = model.point(point.z, point.value)
        # The default verdict compares each row with its own terms, which may be well below 1.
        tol = default_tolerance(point.z) / 100 if self.tol is None else self.tol
        target = tol / jnp.max(jnp.concatenate(units), initial=1.0)
        solve = _softened_jacobian(model, point, operator, memory[1]).factor_square(self.quick)
        most = 6 if model.system.size <= 40 else 12  # A larger factorisation is worth more steps.
        has_kinks = model.system.box.size > 0
        above_noise = point.norm > min(100 * epsilon(point.z) ** 0.5, 1e-3)
        leeway = jnp.where(has_kinks & above_noise, _LEEWAY, 1)

        def try_step(run: _Run) -> _Run:
            trial = model.evaluate(run.point.z - run.length * solve(run.point.residual))
            first, ratio = run.taken == 0, trial.norm / run.point.norm
            accepted = ratio < jnp.where(first, leeway, 1)
            taken, length = run.taken + accepted, jnp.where(accepted, 1, run.length / 3)
            enough = (taken >= most) | (trial.norm <= target)
            # After a poor step, an old Jacobian of a nonlinear G could lead to a distant root.
            goes_on = first & (~accepted | (model.system.matrix is not None))
            fading = ~goes_on & ~(ratio < _WORTHWHILE)
            done = (accepted & enough) | fading | (length < _SHORTEST)
            return _Run(
                select(accepted, trial, run.point), length, taken, run.evaluations + 1, done
            )

        zero = jnp.int32(0)
        start = _Run(point, jnp.ones_like(point.norm), zero, zero, jnp.array(False))
        run = lax.while_loop(lambda run: ~run.done, try_step, start)
        new = run.point if model is given else given.point(run.point.z, run.point.value)
        record, widening = memory
        widening = jnp.where(new.norm < 0.9 * record, 1, 3 * widening)
        return Step(
            new, (jnp.minimum(new.norm, record), widening), run.evaluations, stalled=run.taken == 0
        )


class _SoftMin(Reformulation):
    """Rounds the kink at the nearer bound only: a barrier at both would freeze a narrow box."""

    softness: Array

    @jax.jit
    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        def phi(a: Array, b: Array, w: Array) -> Array:
            return fischer_burmeister(a, b, w + self.softness, 0.0)[2] / 2

        return on_box(phi, u, value, box)


def _softened_jacobian(model: Model, point: Point, operator: Operator, widening: Array) -> Jacobian:
    """The Jacobian with its kinks rounded off in proportion to the distance from a solution.

    At w = 0 the exact one commits to an active set, and is singular for most wrong guesses.
    """
    system, k = model.system, model.system.box.size
    if k == 0 and not system.convex:
        return model.jacobian(point, operator)
    distance = jnp.minimum(norm(point.residual[:k]) / max(k, 1) ** 0.5, 1)
    softness = (4 if system.box.bounds is None else 8) * widening * distance**2
    jacobian = replace(model, reformulation=_SoftMin(softness)).jacobian(point, operator)
    regularised = system.size if system.convex else k
    amount = 1e-4 * jnp.minimum(point.norm, 1) + epsilon(point.z) ** 0.75
    return jacobian.shifted(pad_to(jnp.full(regularised, amount), system.size))
