"""The linear equations behind a derivative, solved quickly if regular and carefully if not."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.accuracy import default_tolerance, row_sizes
from jaxlm.batch import Stages
from jaxlm.linalg.base import Jacobian, LinearSolver, Solve
from jaxlm.model import Model
from jaxlm.numerics import epsilon, largest, norm, pad_to, positive_or
from jaxlm.pytree import Node, replace, select, static
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.system import System
from jaxlm.task import Task, footprint


def squared_up(system: System) -> System:
    """The system itself, or else the stationarity of ½‖G‖²."""
    if system.is_square:
        return system

    def gradient(z: Array) -> Array:
        value, pull_back = jax.vjp(system.fn, z)
        return pull_back(value)[0]

    return replace(system, fn=gradient, rows=system.size, least_squares=False)


class AveragedMin(SmoothedMin):
    """min(a, b), with the mean of its two slopes where a and b are both zero to tolerance."""

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        tol = default_tolerance(a)
        degenerate = (jnp.abs(a) <= tol) & (jnp.abs(b) <= tol) & (w <= tol**2)
        return jnp.where(degenerate, (a + b) / 2, super()._phi(jnp.where(degenerate, 1, a), b, w))


class Linearised(Node):
    """The equations (∂C/∂z) v = rhs of one instance, or their transpose."""

    task: Task
    z: Array
    solved: Array
    transpose: bool = static()

    @property
    def linear_solver(self) -> LinearSolver:
        square = self.task.problem.system().is_square
        return self.task.linear_solver if square else self.task.linear_solver.for_gradient()

    def model(self) -> tuple[Model, Jacobian]:
        system = squared_up(self.task.system(self.task.problem))
        value, operator = system.fn(self.z), self.linear_solver.linearize(system, self.z)
        model = Model(system, AveragedMin(), row_sizes(system, value, operator))
        return model, model.jacobian(model.point(self.z, value), operator)

    def refined(
        self, jacobian: Jacobian, solve: Solve, rhs: Array, most: int
    ) -> tuple[Array, Array]:
        """Solve by iterative refinement, and return what is left of the right-hand side."""
        product = jacobian.rmv if self.transpose else jacobian.mv
        solve = _transposed(solve, rhs) if self.transpose else solve
        enough = 100 * epsilon(rhs) * norm(rhs)

        def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            v, rest, count, _ = state
            better = v + solve(rest)
            new_rest = rhs - product(better)
            gain = norm(new_rest) / norm(rest)
            going = (gain < 0.5) & (norm(new_rest) > enough) & (count + 1 < most)
            return *select(gain < 1, (better, new_rest), (v, rest)), count + 1, going

        start = jnp.zeros_like(rhs), rhs, jnp.int32(0), self.solved & (norm(rhs) > 0)
        return lax.while_loop(lambda state: state[3], refine, start)[:2]


def _transposed(solve: Solve, like: Array) -> Solve:
    pull_back = jax.vjp(solve, like)[1]
    return lambda v: pull_back(v)[0]


def _solve_regular(inputs: tuple[Linearised, Array]) -> tuple[Array, Array]:
    """The usual case: a quick factorisation, checked by its residual."""
    equations, rhs = inputs
    model, jacobian = equations.model()
    system, eps, scale = model.system, epsilon(rhs), positive_or(largest(rhs), 1.0)
    regularised = system.size if system.convex else system.box.size
    nudge = pad_to(eps**0.75 / system.units[:regularised], system.size)
    solve = jacobian.shifted(nudge).factor_square(quick=equations.linear_solver.is_direct)
    v, rest = equations.refined(jacobian, solve, rhs / scale, most=12)
    # A huge solution is the mark of a singular matrix that rounding made regular.
    units = system.units
    growth = (
        norm(v) / norm(rhs / scale * units)
        if equations.transpose
        else norm(v / units) / norm(rhs / scale)
    )
    accurate = (norm(rest) <= eps**0.6 * norm(rhs / scale)) & ~(growth > eps**-0.6)
    return v * scale, equations.solved & ~accurate & (largest(rhs) < jnp.inf)


def _solve_singular(inputs: tuple[Linearised, Array], _: Array) -> Array:
    """The least-squares solution of least norm, by iterated Tikhonov regularisation."""
    equations, rhs = inputs
    model, jacobian = equations.model()
    units, eps, scale = model.system.units, epsilon(rhs), positive_or(largest(rhs), 1.0)
    solve = jacobian.factor(eps**1.25 / units**2, quick=False)
    v, rest = equations.refined(jacobian, solve, rhs / scale, most=12)
    if equations.linear_solver.is_direct:
        return jnp.where(largest(v) < jnp.inf, v * scale, 0)
    other = jacobian.mv if equations.transpose else jacobian.rmv
    converged = norm(other(rest)) <= eps**0.6 * norm(other(rhs / scale))
    return jnp.where(converged, v * scale, jnp.nan)


TANGENT = Stages(_solve_regular, _solve_singular, lambda inputs: footprint(inputs[0].task))
