"""The linear equations behind a derivative, solved quickly if regular and carefully if not."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.derivatives.conditions import conditions
from jaxlm.iteration.reformulated import Reformulated
from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian
from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.linalg.structured.sparse import SparseMatrix
from jaxlm.running.request import Request, footprint
from jaxlm.running.schedule import Stages
from jaxlm.support.numerics import epsilon, largest, norm, pad_to, positive_or
from jaxlm.support.pytree import Node, replace, select, static
from jaxlm.systems.system import System
from jaxlm.systems.units import Units


class Linearised(Node):
    """The equations (∂C/∂z) v = rhs of one instance, or their transpose."""

    request: Request
    x: Array
    solved: Array
    units: Units
    kinks: Array
    transpose: bool = static()

    @property
    def is_square(self) -> bool:
        return self.request.problem.system().is_square

    @property
    def linear_solver(self) -> LinearSolver:
        solver = self.request.linear_solver
        return solver if self.is_square else solver.for_gradient()

    def at_solution(self) -> tuple[Reformulated, Jacobian]:
        system, solver = self.request.system(self.request.problem), self.linear_solver
        equations = conditions(system, self.units, self.kinks)
        if self.request.linear_solver.is_direct and not solver.is_direct:
            solver = replace(solver, preconditioner=self._gauss_newton(system))
        point = equations.evaluate(equations.variable(self.x))
        return equations, equations.jacobian(point, solver.linearize(equations.system, self.x))

    def _gauss_newton(self, system: System) -> Solve:
        """The inverse square of a fit's JᵀJ, which is close to that of its Hessian."""
        operator, (sizes, rows) = self.request.linear_solver.linearize(system, self.x), self.units
        assert isinstance(operator, SparseMatrix)
        jacobian = Jacobian(operator, None, 1 / rows, sizes)
        solve = operator.factor_augmented(jacobian, jnp.full_like(sizes, epsilon(sizes) ** 0.75))

        def once(v: Array) -> Array:
            return solve(pad_to(v, system.size + system.rows))

        return lambda v: sizes * once(once(sizes * v))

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
    linearised, rhs = inputs
    equations, jacobian = linearised.at_solution()
    system, eps, scale = equations.system, epsilon(rhs), positive_or(largest(rhs), 1.0)
    regularised = system.size if system.convex else system.box.size
    nudge = pad_to(jnp.full(regularised, eps**0.75, rhs.dtype), system.size)
    solve = jacobian.shifted(nudge).factor_square(
        quick=linearised.is_square and linearised.linear_solver.is_direct
    )
    v, rest = linearised.refined(jacobian, solve, rhs / scale, most=12)
    # A huge solution is the mark of a singular matrix that rounding made regular. A fit's matrix
    # has the square of its Jacobian's condition number, and is given more room.
    growth, error = norm(v) / norm(rhs / scale), norm(rest) / norm(rhs / scale)
    accurate = (error <= eps**0.6) & ~(growth > eps**-0.6)
    if not linearised.is_square:
        accurate |= (error <= 100 * eps * growth) & (growth <= eps**-0.85)
    return v * scale, linearised.solved & ~accurate & (largest(rhs) < jnp.inf)


def _solve_singular(inputs: tuple[Linearised, Array], rough: Array) -> Array:
    """The least-squares solution of least norm, by iterated Tikhonov regularisation."""
    linearised, rhs = inputs
    _, jacobian = linearised.at_solution()
    eps, scale = epsilon(rhs), positive_or(largest(rhs), 1.0)
    solve = jacobian.factor(jnp.full_like(rhs, eps**1.25), quick=False)
    v, rest = linearised.refined(jacobian, solve, rhs / scale, most=12)
    if linearised.linear_solver.is_direct:
        return jnp.where(largest(v) < jnp.inf, v * scale, 0)
    other = jacobian.mv if linearised.transpose else jacobian.rmv
    converged = norm(other(rest)) <= eps**0.6 * norm(other(rhs / scale))
    return jnp.where(converged, v * scale, jnp.nan)


TANGENT = Stages(_solve_regular, _solve_singular, lambda inputs: footprint(inputs[0].request))
