"""Derivatives of a solution by the implicit function theorem: one rule for every mode and order.

At a solution z of the conditions C(z, θ) = 0, the tangent solves (∂C/∂z) dz = −(∂C/∂θ) dθ. C is the
power-1 system whichever method found z, and the gradient of ½‖G‖² if the system is not square.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.accuracy import default_tolerance, row_sizes
from jaxlm.batch import Batch, Stages, run_many, run_one
from jaxlm.compiling import jitted
from jaxlm.linalg.base import Jacobian, LinearSolver, Solve
from jaxlm.model import Model
from jaxlm.numerics import epsilon, largest, norm, pad_to, positive_or
from jaxlm.problems.base import Problem, Variables
from jaxlm.problems.matrices import MatrixProblem
from jaxlm.pytree import Node, cast, is_float, replace, select, static
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.solution import Solution
from jaxlm.system import System
from jaxlm.task import SOLVE, Task, footprint


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solve(batch: Batch | None, task: Task) -> Solution:
    """Solve one instance, or a batch."""
    return run_one(SOLVE, task) if batch is None else run_many(SOLVE, task, batch)


@functools.partial(differentiable_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(batch: Batch | None, primals: tuple[Task], tangents: tuple[Task]) -> Any:
    (task,), (task_dot,) = primals, tangents
    # Calling the function itself, and not its body, is what gives the higher orders.
    solution = point = differentiable_solve(batch, task)
    if task.gradient_smoothing is not None:
        smooth = replace(task, gradient_smoothing=None, added_weight=task.gradient_smoothing)
        point = differentiable_solve(batch, task := smooth)

    dots = jax.tree.leaves(task_dot.problem)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, _SymbolicZero)}
    tangent = jax.tree.map(_zero_tangent, solution)
    if moving:
        variables = Variables(point.x, point.s, point.y)
        x, s, y = _tangents(batch, task, moving, variables, solution.success & point.success)
        tangent = replace(tangent, x=x, s=s, y=y)
    return solution, tangent


_SymbolicZero = jax.custom_derivatives.SymbolicZero


def _zero_tangent(array: Array) -> Any:
    return jnp.zeros_like(array) if is_float(array) else np.zeros(array.shape, jax.dtypes.float0)


@jitted(0)
def _tangents(batch: Batch | None, task: Task, moving: dict[int, Array], *point: Any) -> Variables:
    if batch is None:
        return _tangent(None, task, moving, *point)
    moving_axes = {i: 0 if batch.mapped[i] else None for i in moving}
    one = functools.partial(_tangent, batch.chunk_size)
    return jax.vmap(one, (batch.axes(task), moving_axes, 0, 0))(task, moving, *point)


def _tangent(
    chunk_size: int | None, task: Task, moving: dict[int, Array], point: Variables, solved: Array
) -> Variables:
    """The tangent of one instance, given those of the problem's leaves by their index."""
    task, moving = cast((task, moving), task.dtype)
    leaves, structure = jax.tree.flatten(task.problem)
    data = {i: leaves[i] for i in moving}

    def problem_with(data: dict[int, Array]) -> Problem:
        return _guarded(structure.unflatten([data.get(i, a) for i, a in enumerate(leaves)]), solved)

    def system_with(data: dict[int, Array]) -> System:
        system = task.system(problem_with(data))
        return replace(system, fn=lambda z: jnp.where(solved, system.fn(z), 0))

    z = jnp.where(solved, problem_with(data).pack(point), 0)
    frozen = _Linearised(*lax.stop_gradient((task, z, solved)), transpose=False)
    sizes = frozen.model(task.system(frozen.task.problem))[0].row_sizes
    sizes = jnp.where(solved, sizes, 1)

    def conditions(z: Array, data: dict[int, Array]) -> Array:
        return Model(_square(system_with(data)), _Averaged(), sizes).evaluate(z).residual

    def solve(transpose: bool) -> Callable[[Any, Array], Array]:
        equations = replace(frozen, transpose=transpose)
        return lambda _, rhs: run_one(_TANGENT, (equations, rhs), chunk_size)

    _, rhs = jax.jvp(lambda data: conditions(z, data), (data,), (moving,))
    dz = lax.custom_linear_solve(
        lambda v: jnp.where(solved, jax.jvp(lambda z: conditions(z, data), (z,), (v,))[1], 0),
        jnp.where(solved, -rhs, 0),
        solve(transpose=False),
        solve(transpose=True),
    )

    def variables(z: Array, data: dict[int, Array]) -> Variables:
        return problem_with(data).unpack(z, system_with(data).fn(z))

    return jax.jvp(variables, (z, data), (jnp.where(solved, dz, 0), moving))[1]


def _guarded(problem: Problem, solved: Array) -> Problem:
    """Cut a failed instance off from the data by selection, which no NaN survives.

    Matrices are exempt, to keep a shared one's gradient a single product. They only ever multiply
    z, which is zero for such an instance.
    """

    def guard(leaf: Array) -> Array:
        exempt = not is_float(leaf) or (isinstance(problem, MatrixProblem) and leaf.ndim == 2)
        return leaf if exempt else jnp.where(solved, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(guard, problem)


def _square(system: System) -> System:
    """The system itself, or else the stationarity of ½‖G‖²."""
    if system.is_square:
        return system

    def gradient(z: Array) -> Array:
        value, pull_back = jax.vjp(system.fn, z)
        return pull_back(value)[0]

    return replace(system, fn=gradient, rows=system.size, least_squares=False)


class _Averaged(SmoothedMin):
    """min(a, b), with the mean of its two slopes where a and b are both zero to tolerance."""

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        tol = default_tolerance(a)
        degenerate = (jnp.abs(a) <= tol) & (jnp.abs(b) <= tol) & (w <= tol**2)
        return jnp.where(degenerate, (a + b) / 2, super()._phi(jnp.where(degenerate, 1, a), b, w))


class _Linearised(Node):
    """The equations (∂C/∂z) v = rhs of one instance, or their transpose."""

    task: Task
    z: Array
    solved: Array
    transpose: bool = static()

    @property
    def linear_solver(self) -> LinearSolver:
        square = self.task.problem.system().is_square
        return self.task.linear_solver if square else self.task.linear_solver.for_gradient()

    def model(self, system: System) -> tuple[Model, Jacobian]:
        system = _square(system)
        value, operator = system.fn(self.z), self.linear_solver.linearize(system, self.z)
        model = Model(system, _Averaged(), row_sizes(system, value, operator))
        return model, model.jacobian(model.point(self.z, value), operator)

    def refined(
        self, jacobian: Jacobian, solve: Solve, rhs: Array, most: int
    ) -> tuple[Array, Array]:
        """Solve by iterative refinement, and return what is left of the right-hand side."""
        product = jacobian.rmv if self.transpose else jacobian.mv
        if self.transpose:
            pull_back = jax.vjp(solve, rhs)[1]
            solve = lambda v: pull_back(v)[0]  # noqa: E731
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


def _solve_regular(inputs: tuple[_Linearised, Array]) -> tuple[Array, Array]:
    """The usual case: a quick factorisation, checked by its residual."""
    equations, rhs = inputs
    model, jacobian = equations.model(equations.task.system(equations.task.problem))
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


def _solve_singular(inputs: tuple[_Linearised, Array], _: Array) -> Array:
    """The least-squares solution of least norm, by iterated Tikhonov regularisation."""
    equations, rhs = inputs
    model, jacobian = equations.model(equations.task.system(equations.task.problem))
    units, eps, scale = model.system.units, epsilon(rhs), positive_or(largest(rhs), 1.0)
    solve = jacobian.factor(eps**1.25 / units**2, quick=False)
    v, rest = equations.refined(jacobian, solve, rhs / scale, most=12)
    if equations.linear_solver.is_direct:
        return jnp.where(largest(v) < jnp.inf, v * scale, 0)
    other = jacobian.mv if equations.transpose else jacobian.rmv
    converged = norm(other(rest)) <= eps**0.6 * norm(other(rhs / scale))
    return jnp.where(converged, v * scale, jnp.nan)


_TANGENT = Stages(_solve_regular, _solve_singular, lambda inputs: footprint(inputs[0].task))
