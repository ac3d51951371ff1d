"""The matrix K = ∂C/∂z of a derivative, in the form that suits its system."""

from typing import NamedTuple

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
from jaxlm.running.request import Request
from jaxlm.support.memory import in_parts
from jaxlm.support.numerics import epsilon, norm_inf, pad_to
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import Node, replace, static
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import System
from jaxlm.termination.linearisation import Linearisation
from jaxlm.termination.tolerances import tolerances


class Factored(NamedTuple):
    """K and its factors. With a basis T, they are those of TᵀKT.

    Attributes:
        is_squared: Whether `jacobian` is a Hessian that has lost twice the digits of J's condition
            number. The products in `linear` are then Jᵀ(Jv), which keeps them.
    """

    equations: Reformulated
    jacobian: Jacobian
    linear: Linearisation
    basis: Array | None = None
    is_squared: bool = False

    def from_rows(self, rhs: Array) -> Array:
        return rhs if self.basis is None else rhs @ self.basis

    def to_unknowns(self, v: Array) -> Array:
        return v if self.basis is None else self.basis @ v


class Linearised(Node):
    """The equations (∂C/∂z) v = rhs of one instance, or their transpose."""

    request: Request
    x: Array
    solved: Array
    scaling: Scaling
    degenerate: Array
    transpose: bool = static()

    @property
    def system(self) -> System:
        return self.request.system(self.request.problem)

    @property
    def linear_solver(self) -> LinearSolver:
        solver = self.request.linear_solver
        return solver if self.system.is_square else solver.for_gradient()

    def factored(self) -> Factored:
        equations = conditions(self.system, self.scaling, self.degenerate)
        if self.system.is_square:
            jacobian, direct = self._jacobian(equations), self.linear_solver.is_direct
            linear = Linearisation.of(jacobian, self.system, low_precision=direct)
            return Factored(equations, jacobian, linear)
        z = equations.variable(self.x)
        product = jax.linearize(lambda z: equations.evaluate(z).residual, z)[1]
        if not isinstance(self.linear_solver, Dense | Fastest):
            jacobian = self._jacobian(equations)
            linear = Linearisation.of(jacobian, equations.system, low_precision=False)
            return Factored(equations, jacobian, linear._replace(product=product), is_squared=True)
        basis, ones = self._inverse_r_factor(), jnp.ones_like(z)
        jacobian = Jacobian(Matrix.of(basis.T @ in_parts(product, basis.T).T), None, ones, ones)
        linear = Linearisation.of(jacobian, equations.system, low_precision=False)
        return Factored(equations, jacobian, linear, basis)

    def _jacobian(self, equations: Reformulated) -> Jacobian:
        solver = self.linear_solver
        if self.request.linear_solver.is_direct and not solver.is_direct:
            solver = replace(solver, preconditioner=self._gauss_newton())
        point = equations.evaluate(equations.variable(self.x))
        jacobian = equations.jacobian(point, solver.linearize(equations.system, self.x))
        return jacobian if platform().fuses_scales else jacobian.assembled()

    def scaled_jacobian(self) -> Jacobian:
        """The scaled Jacobian J of a system that is not square."""
        operator = self.request.linear_solver.linearize(self.system, self.x)
        return Jacobian(operator, None, 1 / self.scaling.rows, self.scaling.unknowns)

    def _inverse_r_factor(self) -> Array:
        """The T that makes the columns of a dense fit's Jacobian J orthonormal.

        The Hessian has the square of J's condition number, and loses that much if it is written
        out. Its products with T's columns do not. T is the identity if J's columns are dependent.
        """
        rows, z = self.scaled_jacobian(), self.x
        lengths = rows.column_norms()
        free = lengths > 0
        if (domain := self.system.domain) is not None:
            free &= (self.x > domain.lower) & (self.x < domain.upper)
        entries, eye = rows.around(rows.operator.dense()), jnp.eye(z.size, dtype=z.dtype)  # type: ignore[attr-defined]
        *_, upper = lapack.stacked_qr(jnp.where(free, entries, 0), (~free).astype(z.dtype))
        basis = lapack.solve_triangular(upper, eye, lower=False)
        condition = norm_inf(jnp.where(free, lengths, 1)[:, None] * basis)
        return jnp.where(condition * tolerances(z).rounding < 1, basis, eye)

    def _gauss_newton(self) -> Solve:
        """v ↦ (JᵀJ + λI)⁻²v, which preconditions CG on H², the Hessian's normal equations."""
        rows, sizes = self.scaled_jacobian(), self.scaling.unknowns
        assert isinstance(rows.operator, SparseMatrix)
        damping = epsilon(sizes) ** tolerances(sizes).cutoff_power
        solve = rows.operator.factor_augmented(rows, jnp.full_like(sizes, damping))

        def once(v: Array) -> Array:
            return solve(pad_to(v, sizes.size + rows.left.size))

        return lambda v: sizes * once(once(sizes * v))
