"""Newton's method with a line search, and chord steps on each factorisation.

An iteration factors the regularised Jacobian K once, and repeats z ← z − K⁻¹F(z) while that pays,
as Shamanskii does. Anderson's acceleration with a memory of one mixes each step with the last. A
convex program does without it: there it spares hardly a factorisation, and costs accuracy.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.stepper import Step
from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Operator
from jaxlm.methods.auto.regularisation import regularised_jacobian
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.control import materialised, repeat
from jaxlm.support.numerics import any_of, epsilon, inner, norm_inf, positive_or
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import Node, select, static
from jaxlm.systems.system import Box, System
from jaxlm.termination.tolerances import tolerances


class _Settings(NamedTuple):
    # Chord steps go on while each multiplies ‖F‖ by less than this. Where a fixed number of trials
    # is made in any case, a smaller gain is worth keeping.
    contraction: float = 0.5
    contraction_if_fixed: float = 0.9
    # The factors serve for clip(n / 32, 3, 12) steps, or for at least 6 if new ones need a new
    # Jacobian or lose digits. More would keep a chunk waiting for its slowest instance.
    unknowns_per_step: int = 32
    fewest_steps: int = 3
    fewest_if_costly: int = 6
    most_steps: int = 12
    margin: int = 100  # Steps go so far below the tolerance, as a row's terms may be well below 1.

    # The line search
    nonmonotone: float = 3.0  # A new active set often raises ‖F‖, so the first step may by this,
    near: float = 1e-3  # unless ‖F‖ ≤ min(near, near_in_root_eps · √ε), where a rise is noise.
    near_in_root_eps: int = 100
    shortening: int = 3  # A rejected step is divided by this.
    shortest: float = 1e-3  # A shorter one is no descent at all,
    overshoot: float = 1.01  # unless it still raises ‖F‖ by this: G can be overshot by any amount.
    standoff: float = 0.1  # A reflected step keeps at most this fraction of its way to the bound.

    # μ grows by `widening` in each iteration with ‖F‖ ≥ gain × the least so far. That breaks the
    # cycles between active sets of an affine G. A nonlinear G is only hindered by it.
    widening: int = 3
    gain: float = 0.9
    # A residual below max(1e-10, 4 ulps) of the unknowns needs no short step to confirm it.
    tiny: float = 1e-10
    tiny_ulps: int = 4


settings = _Settings()


class _Memory(NamedTuple):
    """What one iteration tells the next.

    Attributes:
        merit: The least ‖F‖ so far if G is affine. Any other G is rescaled in each iteration, and
            its merit is the product of the factors by which they changed their own ‖F‖.
        length: That of the next trial, if a line search goes on over several iterations.
    """

    merit: Array
    widening: Array
    length: Array | None


class _Chord(NamedTuple):
    """The state of the steps on one factorisation.

    Attributes:
        mixed_in: What Anderson's mixing added to the last step.
        weight: That of the last step in the next mix.
        length: Of the next trial.
        taken: The number of accepted steps.
    """

    point: Point
    mixed_in: Array
    weight: Array
    length: Array
    taken: Array
    evaluations: Array
    done: Array


class Newton(Node):
    """One step is one factorisation, and all chord steps on it.

    Attributes:
        low_precision: Whether the factors may be in float32, or an explicit inverse.
        keeps_inside: Whether to evaluate a function only within the bounds of its pairs. That
            takes a Cournot game from a cold start in 5 steps, where most would otherwise stall.
        smoothing: A factor for μ. At 0 this is the semismooth Newton method.
        line_search: Whether to shorten a poor step. If not, any step to a finite F is taken.
    """

    low_precision: bool = static(default=False)
    keeps_inside: bool = static(default=False)
    smoothing: Array | float = 1.0
    line_search: Array | bool = True

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> _Memory:
        one = jnp.ones_like(point.norm)
        return _Memory(point.norm, one, one if self._fixed_trials else None)

    @property
    def _fixed_trials(self) -> int | None:
        return platform().newton_trials if self.low_precision else None

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: _Memory, k: Array
    ) -> Step:
        affine = equations.system.matrix is not None
        own = equations if affine else _with_unit_rows(equations, point, operator)
        point = point if affine else own.point(point.z, point.value)
        widening = self.smoothing * memory.widening
        jacobian = regularised_jacobian(own, point, operator, widening, self.low_precision)
        solve = jacobian.factor_square(self.low_precision)
        end = self._chord_steps(own, point, solve, memory.length)
        new = end.point if affine else equations.point(end.point.z, end.point.value)

        if affine:
            merit, gained = new.norm, new.norm < settings.gain * memory.merit
            widening = jnp.where(gained, 1, settings.widening * memory.widening)
            memory = _Memory(jnp.minimum(merit, memory.merit), widening, memory.length)
        else:
            merit = memory.merit * positive_or(end.point.norm / point.norm, 1.0)
            memory = memory._replace(merit=merit)
        if memory.length is not None:
            memory = memory._replace(length=jnp.where(end.taken == 0, end.length, 1))
        settled = own.tol is not None or _has_settled(own.system, point, end.point)
        stalled = end.done & (end.taken == 0)
        return Step(new, memory, end.evaluations, stalled=stalled, settled=settled, merit=merit)

    def _chord_steps(
        self, equations: Reformulated, point: Point, solve: Solve, length: Array | None
    ) -> _Chord:
        """Shorten the first step until it is accepted, then take more while they pay."""
        system, affine = equations.system, equations.system.matrix is not None
        target, most = _target(equations, point), _most_steps(system)
        contraction = settings.contraction_if_fixed if self._fixed_trials else settings.contraction
        domain = equations.domain
        if self.keeps_inside and not affine and system.box.size and system.box.cones is None:
            domain = equations.box

        def try_step(old: _Chord) -> _Chord:
            plain = -old.length * solve(old.point.residual)
            mixed_in = -old.weight * (old.mixed_in + plain)
            z = old.point.z + (plain if system.convex else plain + mixed_in)
            z = z if domain is None else _reflected(domain, old.point.z, z)
            value = system.fn(equations.position(z))
            value = value if affine else materialised(value)
            residual, before = equations.residual(z, value), old.point.norm
            squares, overlap = inner(residual, residual), inner(residual, old.point.residual)
            trial, first = Point(z, value, residual, jnp.sqrt(squares)), old.taken == 0

            accepted = (trial.norm < self._allowed_rise(system, first, before) * before) & ~old.done
            taken = old.taken + accepted
            length = jnp.where(accepted, 1, old.length / settings.shortening)
            enough = (taken >= most) | (trial.norm <= target)
            pays = trial.norm < contraction * before
            # An affine G gets a second step however poor the first was. For any other, the old
            # Jacobian could then lead to a distant root.
            goes_on = pays | (first & (~accepted | affine))
            # ‖F‖ at the old point itself can come out higher, by rounding or by overflow.
            moved = not affine and any_of(z != old.point.z)
            overshot = (trial.norm > settings.overshoot * before) & moved
            done = old.done | (accepted & enough) | ~goes_on
            done |= (length < settings.shortest) & ~overshot
            # The θ with the least ‖(1 − θ)F_new + θF_old‖.
            weight = jnp.where(pays, (squares - overlap) / (squares - 2 * overlap + before**2), 0)
            point, evaluations = select(accepted, trial, old.point), old.evaluations + ~old.done
            return _Chord(point, mixed_in, weight, length, taken, evaluations, done)

        zero, one = jnp.int32(0), jnp.ones_like(point.norm)
        # With a weight of 0, any finite vector serves as the first mix.
        state = _Chord(point, point.z, jnp.zeros_like(one), one, zero, zero, jnp.array(False))
        if length is None:
            cuts = math.ceil(math.log(jnp.finfo(one.dtype).max, settings.shortening))  # Down to 0.
            return repeat(lambda state: ~state.done, try_step, state, most + cuts)
        state = state._replace(length=length)
        for _ in range(self._fixed_trials or 0):
            state = try_step(state)
        return state

    def _allowed_rise(self, system: System, first: Array, norm: Array) -> Array:
        """The factor by which a step may multiply ‖F‖."""
        far = norm > min(settings.near_in_root_eps * epsilon(norm) ** 0.5, settings.near)
        rise = jnp.where(first & far & (system.box.size > 0), settings.nonmonotone, 1)
        return jnp.where(first & far & jnp.logical_not(self.line_search), jnp.inf, rise)


def _target(equations: Reformulated, point: Point) -> Array:
    """The scaled ‖F‖ at which the tolerance is met in the user's units too."""
    assert equations.scaling is not None
    default = tolerances(point.z).backward / settings.margin
    tol = default if equations.tol is None else equations.tol
    return tol / jnp.maximum(jnp.maximum(*map(norm_inf, equations.scaling)), 1)


def _most_steps(system: System) -> int:
    costly = system.matrix is None or system.matrix.cancels
    fewest = settings.fewest_if_costly if costly else settings.fewest_steps
    return min(max(system.size // settings.unknowns_per_step, fewest), settings.most_steps)


def _has_settled(system: System, old: Point, new: Point) -> Array:
    """Whether F is tiny or the step was short. ‖F‖ = 1e-4 can leave x far off in float32."""
    size = jnp.maximum(norm_inf(new.z), 1)
    relative = max(settings.tiny_ulps * epsilon(size), settings.tiny)
    tiny = relative * (1 if _rows_grow(system) else size)
    short = tolerances(size).step * size
    return (norm_inf(new.residual) <= tiny) | (norm_inf(materialised(new.z - old.z)) <= short)


def _reflected(domain: Box, z: Array, target: Array) -> Array:
    """A step is reflected at a bound, where slopes may be infinite."""
    edge = domain.clip(target)
    back = jnp.minimum(jnp.abs(target - edge), settings.standoff * jnp.abs(z - edge))
    return edge + jnp.sign(z - edge) * back


def _rows_grow(system: System) -> bool:
    """Whether a row's scale grows with the unknowns. In a pair it must match its unknown's."""
    return system.matrix is None and not system.box.size


def _with_unit_rows(given: Reformulated, point: Point, operator: Operator) -> Reformulated:
    """A function's rows are rescaled at each point, as their sizes change with x."""
    system, scaling = given.system, given.scaling
    assert scaling is not None
    sizes = scaling.unknowns * (jnp.maximum(jnp.abs(point.z), 1) if _rows_grow(system) else 1)
    if_flat = positive_or(jnp.abs(point.value), scaling.rows)
    rows = scaling._replace(unknowns=sizes).with_unit_rows(operator, if_flat).rows
    return Reformulated(system, given.reformulation, scaling._replace(rows=rows), given.tol)
