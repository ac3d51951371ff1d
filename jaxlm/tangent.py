"""The linear equations behind a derivative, solved quickly if regular and carefully if not."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.batch import Stages
from jaxlm.conditions import conditions
from jaxlm.linalg.base import Jacobian, LinearSolver, Solve
from jaxlm.model import Model
from jaxlm.numerics import epsilon, largest, norm, pad_to, positive_or
from jaxlm.pytree import Node, select, static
from jaxlm.task import Task, footprint
from jaxlm.units import Units


class Linearised(Node):
    """The equations (∂C/∂z) v = rhs of one instance, or their transpose."""

    task: Task
    x: Array
    units: Units
    kinks: Array
    solved: Array
    transpose: bool = static()

    @property
    def linear_solver(self) -> LinearSolver:
        square = self.task.problem.system().is_square
        return self.task.linear_solver if square else self.task.linear_solver.for_gradient()

    def model(self) -> tuple[Model, Jacobian]:
        model = conditions(self.task.system(self.task.problem), self.units, self.kinks)
        point = model.evaluate(model.variable(self.x))
        return model, model.jacobian(point, self.linear_solver.linearize(model.system, self.x))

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
    nudge = pad_to(jnp.full(regularised, eps**0.75, rhs.dtype), system.size)
    solve = jacobian.shifted(nudge).factor_square(quick=equations.linear_solver.is_direct)
    v, rest = equations.refined(jacobian, solve, rhs / scale, most=12)
    # A huge solution is the mark of a singular matrix that rounding made regular.
    growth = norm(v) / norm(rhs / scale)
    accurate = (norm(rest) <= eps**0.6 * norm(rhs / scale)) & ~(growth > eps**-0.6)
    return v * scale, equations.solved & ~accurate & (largest(rhs) < jnp.inf)


def _solve_singular(inputs: tuple[Linearised, Array], _: Array) -> Array:
    """The least-squares solution of least norm, by iterated Tikhonov regularisation."""
    equations, rhs = inputs
    _, jacobian = equations.model()
    eps, scale = epsilon(rhs), positive_or(largest(rhs), 1.0)
    solve = jacobian.factor(jnp.full_like(rhs, eps**1.25), quick=False)
    v, rest = equations.refined(jacobian, solve, rhs / scale, most=12)
    if equations.linear_solver.is_direct:
        return jnp.where(largest(v) < jnp.inf, v * scale, 0)
    other = jacobian.mv if equations.transpose else jacobian.rmv
    converged = norm(other(rest)) <= eps**0.6 * norm(other(rhs / scale))
    return jnp.where(converged, v * scale, jnp.nan)


TANGENT = Stages(_solve_regular, _solve_singular, lambda inputs: footprint(inputs[0].task))
