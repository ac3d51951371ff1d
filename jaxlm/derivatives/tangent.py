"""The linear equations behind a derivative, solved quickly if regular and carefully if not."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.derivatives.conditions import conditions
from jaxlm.linalg.kernels import Solve, lapack
from jaxlm.linalg.operators import Jacobian, Matrix
from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.linalg.solvers.default import Fastest
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.linalg.structured.sparse import SparseMatrix
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.running.mapped import chunked
from jaxlm.running.request import Request
from jaxlm.support.compiling import jitted
from jaxlm.support.control import rarely, repeat
from jaxlm.support.memory import in_parts
from jaxlm.support.numerics import all_of, epsilon, largest, norm, pad_to, positive_or
from jaxlm.support.platforms import on_accelerator
from jaxlm.support.pytree import Node, replace, select, static
from jaxlm.systems.system import System
from jaxlm.systems.units import Units
from jaxlm.verdict.base import FEW_ROUNDINGS

# Each refinement must halve what is left, so more than these would be of no use.
_MOST_REFINEMENTS = 12
# A solution counts as exact if this many roundings are left.
_EXACT = 100
# The first solution is kept even if it leaves this much. A least-squares one can raise some rows.
_OVERSHOOT = 1e3
# Columns are dependent if they are within this many roundings of being so.
_DEPENDENT = 16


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

    def equations(self) -> Reformulated:
        return conditions(self.request.system(self.request.problem), self.units, self.kinks)

    def jacobian(self, equations: Reformulated) -> Jacobian:
        solver = self.linear_solver
        if self.request.linear_solver.is_direct and not solver.is_direct:
            system = self.request.system(self.request.problem)
            solver = replace(solver, preconditioner=self._gauss_newton(system))
        point = equations.evaluate(equations.variable(self.x))
        jacobian = equations.jacobian(point, solver.linearize(equations.system, self.x))
        # An accelerator fuses the scales with each product, and would copy J to factor it.
        return jacobian if on_accelerator() else jacobian.assembled()

    def in_white_basis(self, equations: Reformulated) -> tuple[Jacobian, Array] | None:
        """Tᵀ(∂C/∂z)T and T, where T makes the columns of a dense fit's Jacobian J orthonormal.

        The Hessian has the square of J's condition number, and loses that much if it is written
        out. Its products with T's columns do not. T is the identity if J's columns are dependent.
        """
        system, (sizes, rows) = self.request.system(self.request.problem), self.units
        if self.is_square or not isinstance(self.linear_solver, Dense | Fastest):
            return None
        operator, z = self.linear_solver.linearize(system, self.x), equations.variable(self.x)
        columns = Jacobian(operator, None, 1 / rows, sizes)
        lengths = columns.column_norms()
        free = lengths > 0
        if (domain := system.domain) is not None:
            free &= (self.x > domain.lower) & (self.x < domain.upper)
        entries, eye = columns.around(operator.dense()), jnp.eye(z.size, dtype=z.dtype)  # type: ignore[attr-defined]
        *_, upper = lapack.stacked_qr(jnp.where(free, entries, 0), (~free).astype(z.dtype))
        basis = lapack.solve_triangular(upper, eye, lower=False)
        condition = largest(jnp.where(free, lengths, 1)[:, None] * basis)
        independent = condition * _DEPENDENT * epsilon(z) < 1
        basis = jnp.where(independent, basis, eye)
        product = jax.linearize(lambda z: equations.evaluate(z).residual, z)[1]
        matrix = Matrix.of(basis.T @ in_parts(product, basis.T).T)
        return Jacobian(matrix, None, jnp.ones_like(z), jnp.ones_like(z)), basis

    def _gauss_newton(self, system: System) -> Solve:
        """The inverse square of a fit's JᵀJ, which is close to that of its Hessian."""
        operator, (sizes, rows) = self.request.linear_solver.linearize(system, self.x), self.units
        assert isinstance(operator, SparseMatrix)
        jacobian = Jacobian(operator, None, 1 / rows, sizes)
        solve = operator.factor_augmented(jacobian, jnp.full_like(sizes, epsilon(sizes) ** 0.75))

        def once(v: Array) -> Array:
            return solve(pad_to(v, system.size + system.rows))

        return lambda v: sizes * once(once(sizes * v))

    def directed(self, jacobian: Jacobian, solve: Solve, like: Array) -> tuple[Solve, Solve]:
        """The product and the solve, both transposed if these equations are."""
        if not self.transpose:
            return jacobian.mv, solve
        pull_back = jax.vjp(solve, like)[1]
        return jacobian.rmv, lambda v: pull_back(v)[0]

    def refined(self, jacobian: Jacobian, solve: Solve, rhs: Array) -> tuple[Array, Array]:
        """Solve by iterative refinement, for a right-hand side whose largest entry is 1.

        Also returns the largest entry of what is left of that.
        """
        product, solve = self.directed(jacobian, solve, rhs)

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            v, rest, error, _ = state
            rest = rhs - product(better := v + solve(rest))
            new_error = largest(rest)
            going = (new_error < error / 2) & (new_error > _EXACT * epsilon(rhs))
            v, error = select(new_error < error, (better, new_error), (v, error))
            return v, rest, error, going

        ceiling = jnp.full((), _OVERSHOOT, rhs.dtype)
        start: Any = jnp.zeros_like(rhs), rhs, ceiling, self.solved
        v, _, error, _ = repeat(lambda state: state[3], refine, start, _MOST_REFINEMENTS)
        return v, error


def solve_tangent(linearised: Linearised, rhs: Array, chunk_size: int | None) -> Array:
    """The solution of one instance's equations. Under `vmap` it is found a chunk at a time."""
    return chunked(_solve, chunk_size)((linearised.request, linearised, rhs))


@jitted()
def _solve(inputs: tuple[Request, Linearised, Array]) -> Array:
    _, linearised, rhs = inputs
    equations = linearised.equations()
    if (white := linearised.in_white_basis(equations)) is None:
        return _solve_with(linearised, equations, linearised.jacobian(equations), rhs)
    jacobian, basis = white
    return basis @ _solve_with(linearised, equations, jacobian, rhs @ basis)


def _solve_with(
    linearised: Linearised, equations: Reformulated, jacobian: Jacobian, rhs: Array
) -> Array:
    """A quick factorisation, which is checked by its residual, and a careful one if that fails."""
    system, eps, scale = equations.system, epsilon(rhs), largest(rhs)
    rhs = rhs / positive_or(scale, 1.0)
    regularised = system.size if system.convex else system.box.size
    nudge = pad_to(jnp.full(regularised, eps**0.75, rhs.dtype), system.size)
    solve = jacobian.shifted(nudge).factor_square(
        quick=linearised.is_square and linearised.linear_solver.is_direct
    )
    wanted = linearised.solved & (scale > 0) & (scale < jnp.inf)

    def checked(_: Array) -> Array:
        v, error = linearised.refined(jacobian, solve, rhs)
        # A huge solution is the mark of a singular matrix that rounding made regular. The nudge
        # keeps a program's from that, and a fit's has the square of J's condition number. Both get
        # more room.
        growth = largest(v)
        accurate = (error <= eps**0.6) & ~(growth > eps**-0.6)
        if system.convex or not linearised.is_square:
            roundings = FEW_ROUNDINGS**2 if system.convex else _EXACT
            accurate |= (error <= roundings * eps * growth) & (growth <= eps**-0.85)
        return rarely(wanted & ~accurate, lambda _: _of_least_norm(linearised, jacobian, rhs), v)

    if regularised or not on_accelerator():
        return checked(rhs) * scale
    # Without a nudge the first solution is usually exact, and one branch spares the loop's waits.
    product, once = linearised.directed(jacobian, solve, rhs)
    v = jnp.where(wanted, once(rhs), 0)
    exact = all_of((jnp.abs(rhs - product(v)) <= _EXACT * eps) & (jnp.abs(v) <= eps**-0.6))
    return rarely(wanted & ~exact, checked, v) * scale


def _of_least_norm(linearised: Linearised, jacobian: Jacobian, rhs: Array) -> Array:
    """The least-squares solution of least norm, by iterated Tikhonov regularisation."""
    eps = epsilon(rhs)
    solve = jacobian.factor(jnp.full_like(rhs, eps**1.25), quick=False)
    v, error = linearised.refined(jacobian, solve, rhs)
    if linearised.linear_solver.is_direct:  # A matrix that is not finite would leave v at zero.
        return jnp.where(error < _OVERSHOOT, v, jnp.nan)
    product = jacobian.rmv if linearised.transpose else jacobian.mv
    other = jacobian.mv if linearised.transpose else jacobian.rmv
    return jnp.where(norm(other(rhs - product(v))) <= eps**0.6 * norm(other(rhs)), v, jnp.nan)
