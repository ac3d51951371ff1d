"""Guarded, nearly undamped steps, several on each factorisation.

Each iteration factors K = J_μ + δI once, and repeats z ← z − K⁻¹F(z) while that pays. J_μ is the
Jacobian with the kink of min(a, b) rounded off as if w were w + μ, and δ is a proximal term. Both
vanish with F, so the steps become Newton's. F itself is never altered, and neither is its root.

A repetition mixes its step with the one before, in the proportion that makes the same mix of their
F the shortest. That is Anderson's acceleration, with a memory of one. A convex program does without
it: there it spares hardly a factorisation, and leaves the last point less exact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.reformulations.base import Reformulation, on_box
from jaxlm.reformulations.jordan import on_cones
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.reformulations.smoothed_min import smoothed_min
from jaxlm.support.control import repeat, written_once
from jaxlm.support.numerics import (
    any_of,
    epsilon,
    inner,
    largest,
    norm,
    pad_to,
    positive_or,
)
from jaxlm.support.platforms import on_accelerator
from jaxlm.support.pytree import Node, replace, select, static
from jaxlm.systems.system import Box, System
from jaxlm.verdict.tolerances import tolerances

# A further step on one factorisation is tried while each cuts ‖F‖ by the first factor. An
# accelerator makes its trials in any case, and asks only for the second.
_WORTHWHILE, _WORTH_KEEPING = 0.5, 0.9
# A factorisation is worth one step on it for so many unknowns, up to the most. It is worth at least
# the fewest, or twice that if it needs a new Jacobian or loses digits. More would keep the rest of
# the chunk waiting for its slowest instance.
_UNKNOWNS_EACH, _FEWEST_STEPS, _MOST_STEPS = 32, 3, 12
# The first step may raise ‖F‖ by this factor: a change of active set often does, and pays.
_LEEWAY = 3.0
# A rejected step is cut by this factor. One cut to below the shortest length is no descent at all.
_SHORTENING, _SHORTEST = 3, 1e-3
# That does not hold while a step raises ‖F‖ by this factor: from a start of the wrong magnitude, a
# nonlinear G can be overshot by any amount.
_OVERSHOOT = 1.01
# μ over the mean square of the pairs' residuals. A box has two kinks, and needs more.
_SOFTNESS, _SOFTNESS_IN_A_BOX = 4, 8
# μ grows by this factor in each iteration that fails to beat the least ‖F‖ by the gain. That
# breaks the cycles between active sets which the leeway allows. Only an affine G cycles exactly:
# any other needs such iterations to cross its curvature, and is hindered by a larger μ.
_WIDENING, _GAIN = 3, 0.9
# δ over ‖F‖: enough to make a singular matrix regular, and too little to slow the steps.
_PROXIMAL = 1e-4
# If G's side of a pair is an unknown too, its slope is raised by this multiple of ‖F‖. Without a
# weight, rough factors need the second amount as well: a few roundings of float32.
_SLACK_PROXIMAL, _ROUGH_PROXIMAL = 0.03, 3e-7
# The default verdict compares each row with its own terms, which may be well below its unit.
_MARGIN = 100
# A residual is tiny if it is within this share of the unknowns, or within so many of their ulps.
_TINY, _TINY_ULPS = 1e-10, 4
# A reflected step keeps at most this share of its distance to the bound.
_STANDOFF = 0.1


class _Memory(NamedTuple):
    """`length` is that of the next trial, if a line search goes on over several iterations."""

    least_norm: Array
    widening: Array
    length: Array | None


class _Repeats(NamedTuple):
    """The state of the steps on one factorisation.

    Attributes:
        mixed_in: What the mixing added to the last step.
        share: The weight of that step in the next mix.
    """

    point: Point
    mixed_in: Array
    share: Array
    length: Array
    taken: Array
    evaluations: Array
    done: Array


class Newton(Node):
    """Steps from a square factorisation of a smoothed, slightly regularised Jacobian.

    Attributes:
        quick: Whether the factorisation may be a rough one.
        smoothing: A factor for μ. At 0 the steps are those of the semismooth Newton method.
        line_search: Whether to shorten a poor step. If not, any step to a finite F is taken.
    """

    quick: bool = static(default=False)
    smoothing: Array | float = 1.0
    line_search: Array | bool = True

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> _Memory:
        one = jnp.ones_like(point.norm)
        return _Memory(point.norm, one, one if self.quick and on_accelerator() else None)

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: _Memory, k: Array
    ) -> Step:
        own = _own_equations(equations, point, operator)
        if own is not equations:
            point = own.point(point.z, point.value)
        jacobian = _softened_jacobian(
            own, point, operator, self.smoothing * memory.widening, self.quick
        )
        end = self._repeated(own, point, jacobian.factor_square(self.quick), memory.length)
        new = end.point if own is equations else equations.point(end.point.z, end.point.value)

        if equations.system.matrix is not None:
            gained = new.norm < _GAIN * memory.least_norm
            widening = jnp.where(gained, 1, _WIDENING * memory.widening)
            memory = _Memory(jnp.minimum(new.norm, memory.least_norm), widening, memory.length)
        if memory.length is not None:
            memory = memory._replace(length=jnp.where(end.taken == 0, end.length, 1))
        settled = self._has_settled(own, point, end.point)
        return Step(
            new, memory, end.evaluations, stalled=end.done & (end.taken == 0), settled=settled
        )

    def _has_settled(self, equations: Reformulated, old: Point, new: Point) -> Array | bool:
        """Whether F is tiny or the step was short. 1e-4 would leave x far off in float32."""
        if equations.tol is not None:
            return True
        system, size = equations.system, jnp.maximum(largest(new.z), 1)
        tiny = max(_TINY_ULPS * epsilon(size), _TINY) * (1 if _rows_grow(system) else size)
        short = tolerances(size).step * size
        return (largest(new.residual) <= tiny) | (largest(written_once(new.z - old.z)) <= short)

    def _repeated(
        self, equations: Reformulated, point: Point, solve: Solve, first_length: Array | None
    ) -> _Repeats:
        """Shorten the first step until it is accepted, then take more while they pay."""
        system, units = equations.system, equations.units
        assert units is not None
        tol = tolerances(point.z).backward / _MARGIN if equations.tol is None else equations.tol
        target = tol / jnp.maximum(jnp.maximum(*map(largest, units)), 1)
        fewest = _FEWEST_STEPS * (2 if system.matrix is None or system.matrix.cancels else 1)
        most = min(max(system.size // _UNKNOWNS_EACH, fewest), _MOST_STEPS)
        worthwhile = _WORTHWHILE if first_length is None else _WORTH_KEEPING

        def try_step(old: _Repeats) -> _Repeats:
            plain = -old.length * solve(old.point.residual)
            mixed_in = -old.share * (old.mixed_in + plain)
            z = old.point.z + (plain if system.convex else plain + mixed_in)
            z = z if equations.domain is None else _kept_inside(equations.domain, old.point.z, z)
            value = system.fn(equations.position(z))
            value = written_once(value) if system.matrix is None else value
            residual, before = equations.residual(z, value), old.point.norm
            squares, overlap = inner(residual, residual), inner(residual, old.point.residual)
            trial, first = Point(z, value, residual, jnp.sqrt(squares)), old.taken == 0

            # Close to a solution the active set is known, and a rise in ‖F‖ would only be noise.
            far = before > min(100 * epsilon(z) ** 0.5, 1e-3)
            leeway = jnp.where(first & far & (system.box.size > 0), _LEEWAY, 1)
            leeway = jnp.where(first & far & jnp.logical_not(self.line_search), jnp.inf, leeway)
            accepted = (trial.norm < leeway * before) & ~old.done
            taken, length = old.taken + accepted, jnp.where(accepted, 1, old.length / _SHORTENING)
            enough = (taken >= most) | (trial.norm <= target)
            pays = trial.norm < worthwhile * before
            # An affine G gets a second step however poor the first was. For any other, the old
            # Jacobian could then lead to a distant root.
            goes_on = pays | (first & (~accepted | (system.matrix is not None)))
            # ‖F‖ at the old point itself can come out higher, by rounding or by overflow.
            moved = system.matrix is None and any_of(z != old.point.z)
            overshot = (trial.norm > _OVERSHOOT * before) & moved
            done = old.done | (accepted & enough) | ~goes_on | ((length < _SHORTEST) & ~overshot)
            # With this share of the old F, the mix of the two is the shortest.
            share = jnp.where(pays, (squares - overlap) / (squares - 2 * overlap + before**2), 0)
            point, evaluations = select(accepted, trial, old.point), old.evaluations + ~old.done
            return _Repeats(point, mixed_in, share, length, taken, evaluations, done)

        zero, one = jnp.int32(0), jnp.ones_like(point.norm)
        # With a share of 0, any finite vector serves as the first mix.
        state = _Repeats(point, point.z, jnp.zeros_like(one), one, zero, zero, jnp.array(False))
        if first_length is None:
            cuts = math.ceil(math.log(jnp.finfo(one.dtype).max, _SHORTENING))  # Down to length 0.
            return repeat(lambda state: ~state.done, try_step, state, most + cuts)
        # An accelerator makes a fixed number of trials, and so asks the host about none.
        state = state._replace(length=first_length)
        for _ in range(_FEWEST_STEPS):
            state = try_step(state)
        return state


def _kept_inside(domain: Box, z: Array, target: Array) -> Array:
    """A step is reflected at a bound, where slopes may be infinite."""
    edge = domain.clip(target)
    back = jnp.minimum(jnp.abs(target - edge), _STANDOFF * jnp.abs(z - edge))
    return edge + jnp.sign(z - edge) * back


def _rows_grow(system: System) -> bool:
    """Whether a row's unit grows with the unknowns. In a pair it must match its unknown's unit."""
    return system.matrix is None and not system.box.size


def _own_equations(given: Reformulated, point: Point, operator: Operator) -> Reformulated:
    """A function's rows are rescaled at each point, as their sizes change with x."""
    system, units = given.system, given.units
    assert units is not None
    if system.matrix is not None:
        return given
    sizes = units.unknowns * (jnp.maximum(jnp.abs(point.z), 1) if _rows_grow(system) else 1)
    lengths = jnp.sqrt(operator.sums(given.scaled(jnp.ones_like(point.value)), sizes, 2, axis=1))
    rows = positive_or(units.rows * lengths, positive_or(jnp.abs(point.value), units.rows))
    return Reformulated(system, given.reformulation, units._replace(rows=rows), given.tol)


class _SoftMin(Reformulation):
    """Rounds the kink at the nearer bound only: a barrier at both would freeze a narrow box."""

    softness: Array

    @jax.jit
    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        def phi(a: Array, b: Array, w: Array) -> Array:
            return smoothed_min(a, b, w + self.softness)

        if box.cones is not None:
            return on_cones(u, value, box.raised(self.softness), 0.0) / 2
        return on_box(phi, u, value, box)


def _softened_jacobian(
    equations: Reformulated, point: Point, operator: Operator, widening: Array, quick: bool
) -> Jacobian:
    """The Jacobian with its kinks rounded off in proportion to the distance from a solution.

    At w = 0 the exact one commits to an active set, and is singular for most wrong guesses.
    """
    system, k = equations.system, equations.system.box.size
    if k == 0 and not system.convex:
        return equations.jacobian(point, operator)
    distance = jnp.minimum(norm(point.residual[:k]) / max(k, 1) ** 0.5, 1)
    softness = (
        (_SOFTNESS if system.box.bounds is None else _SOFTNESS_IN_A_BOX) * widening * distance**2
    )
    jacobian = replace(equations, reformulation=_SoftMin(softness)).jacobian(point, operator)
    size = jnp.minimum(point.norm, 1)
    if not system.aligned and system.box.cones is None:  # At a degenerate x, s is not unique.
        floor = jnp.where(quick & (system.box.weight == 0), _ROUGH_PROXIMAL, 0)
        raised = equations.scaled(pad_to(_SLACK_PROXIMAL * size + floor, system.size))
        jacobian = jacobian._replace(left=jacobian.left + raised)
    # Only in a convex program is each free row monotone in its own unknown, so that δ helps it too.
    regularised = system.size if system.convex else k
    amount = _PROXIMAL * size + epsilon(point.z) ** 0.75
    return jacobian.shifted(pad_to(jnp.full(regularised, amount), system.size))
