"""Derivatives of a solution by the implicit function theorem: one rule for every mode and order.

At a solution z of the conditions C(z, θ) = 0, the tangent solves (∂C/∂z) dz = −(∂C/∂θ) dθ. C uses
the smoothed minimum whichever method found z. It is the gradient of ½‖G‖² if G is not square.
"""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlm.derivatives.conditions import (
    conditions,
    degenerate_pairs,
    scaling_at_solution,
    with_own_levels,
)
from jaxlm.derivatives.linearised import Linearised
from jaxlm.derivatives.sealing import sealed_call
from jaxlm.derivatives.tangent import solve_tangent
from jaxlm.problems.base import Problem, Variables
from jaxlm.problems.matrices import MatrixProblem
from jaxlm.running.batch import Batch
from jaxlm.running.mapped import chunked
from jaxlm.running.request import Request, started_from, waits_for_host
from jaxlm.running.schedule import run_many, run_one
from jaxlm.running.solving import Outcome
from jaxlm.solution import Solution
from jaxlm.support.compiling import at_top_level, jitted
from jaxlm.support.interrupts import interruptible
from jaxlm.support.pytree import cast, is_float, is_inexact, replace
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import System

# The parts of a solution that have derivatives: its variables and its cost.
_Moving = tuple[Variables, Array | None]


def differentiable_solve(batch: Batch | None, request: Request) -> Solution:
    """Solve one instance, or a batch."""
    return _outcome(batch, request).solution


def _outcome(batch: Batch | None, request: Request) -> Outcome:
    if at_top_level():
        return _solve.fun(batch, request)
    return sealed_call(functools.partial(_solve, batch), request)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(batch: Batch | None, request: Request) -> Outcome:
    def run() -> Outcome:
        return run_one(request) if batch is None else run_many(request, batch)

    if not at_top_level():
        return run()
    # JAX reads a NumPy array in place, and the caller may overwrite it as soon as this returns.
    with jax.disable_jit(False), interruptible() if waits_for_host(request) else nullcontext():
        outcome = run()
        outcome.solution.status.block_until_ready()
        return outcome


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(batch: Batch | None, primals: tuple[Request], tangents: tuple[Request]) -> Any:
    (request,), (request_dot,) = primals, tangents
    # Calling the function itself, and not its body, is what gives the higher orders.
    outcome = _outcome(batch, request)
    solution = point = outcome.solution
    solved = solution.success
    if request.gradient_smoothing is not None:
        request, batch = _smoothed(batch, request, solution)
        point = differentiable_solve(batch, request)
        solved &= point.success

    dots = jax.tree.leaves(request_dot.problem)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}
    tangent = jax.tree.map(_zero_tangent, outcome)
    if moving:
        variables = Variables(point.x, point.s, point.y)
        # A published method may have scaled another form of the problem.
        scaling = None if request.method.published else outcome.scaling
        (x, s, y), cost = _tangents(batch, request, moving, variables, solved, scaling)
        tangent = tangent._replace(solution=replace(tangent.solution, x=x, s=s, y=y, cost=cost))
    return outcome, tangent


def _smoothed(
    batch: Batch | None, request: Request, exact: Solution
) -> tuple[Request, Batch | None]:
    """The request with raised weights. It starts at the exact solution, to stay on its branch."""
    start = lax.stop_gradient(Variables(exact.x, exact.s, exact.y))
    # The one leaf moves to the next field, so the batch's axes keep their order.
    request = replace(request, gradient_smoothing=None, added_weight=request.gradient_smoothing)
    request = replace(request, may_be_unweighted=False)
    return (
        (replace(request, start=start), None)
        if batch is None
        else started_from(start, request, batch)
    )


def _zero_tangent(array: Array) -> Any:
    return jnp.zeros_like(array) if is_float(array) else np.zeros(array.shape, jax.dtypes.float0)


@jitted(0)
def _tangents(
    batch: Batch | None, request: Request, moving: dict[int, Array], *point: Any
) -> _Moving:
    if batch is None:
        return _tangent(None, request, moving, *point)
    moving_axes = {i: 0 if batch.mapped[i] else None for i in moving}
    one = functools.partial(_tangent, batch.chunk_size)
    axes = batch.axes(request), moving_axes, *(0 for _ in point)
    return jax.vmap(one, axes)(request, moving, *point)


def _tangent(
    chunk_size: int | None,
    request: Request,
    moving: dict[int, Array],
    point: Variables,
    solved: Array,
    scaling: Scaling | None,
) -> _Moving:
    """The tangent of one instance, given those of the problem's leaves by their index."""
    request = request.in_own_precision()
    request = replace(request, problem=request.problem.with_finite_slopes())
    leaves, structure = jax.tree.flatten(request.problem)
    data = {i: leaves[i] for i in moving}
    moving = {i: cast(dot, data[i].dtype) for i, dot in moving.items()}

    def problem_with(data: dict[int, Array]) -> Problem:
        guarded = {i: _guarded(request.problem, leaf, solved) for i, leaf in data.items()}
        return jax.tree.unflatten(structure, [guarded.get(i, a) for i, a in enumerate(leaves)])

    def system_with(data: dict[int, Array]) -> System:
        system = request.system(problem_with(data))
        return replace(system, fn=lambda x: jnp.where(solved, system.fn(x), 0))

    system = system_with(data)
    x = problem_with(data).pack(point, jnp.ones(system.size, request.dtype))
    x = jnp.where(solved, problem_with(data).completed(x, system.box), 0)
    at_rest: tuple[Request, Array, Array] = lax.stop_gradient((request, x, solved))
    scaling, degenerate = sealed_call(
        chunked(_scaling_and_degeneracy, chunk_size), (*at_rest, lax.stop_gradient(scaling))
    )
    frozen = Linearised(*at_rest, scaling, degenerate, transpose=False)

    def residual(z: Array, data: dict[int, Array]) -> Array:
        return conditions(system_with(data), frozen.scaling, frozen.degenerate).evaluate(z).residual

    def solve(transpose: bool) -> Callable[[Any, Array], Array]:
        equations = replace(frozen, transpose=transpose)
        return lambda _, rhs: solve_tangent(equations, rhs, chunk_size)

    z = x * (1 / frozen.scaling.unknowns)  # The equations need that inverse too.
    _, rhs = jax.jvp(lambda data: residual(z, data), (data,), (moving,))
    dz = lax.custom_linear_solve(
        lambda v: jnp.where(solved, jax.jvp(lambda z: residual(z, data), (z,), (v,))[1], 0),
        jnp.where(solved, -rhs, 0),
        solve(transpose=False),
        solve(transpose=True),
    )

    def variables(x: Array, data: dict[int, Array]) -> _Moving:
        problem, value = problem_with(data), system_with(data).fn(x)
        return problem.unpack(x, value), problem.cost(x, value)

    dx = jnp.where(solved, dz, 0) * frozen.scaling.unknowns
    found = jax.jvp(variables, (x, data), (dx, moving))[1]
    known = solved & jnp.logical_not(at_rest[0].problem.hides_a_slope(at_rest[1], list(data)))
    return jax.tree.map(lambda dot: dot + _nan_unless(known, moving, dot), found)


def _nan_unless(known: Array, moving: dict[int, Array], like: Array) -> Array:
    """A linear map from the data's tangents that is zero if the derivative is known, and else NaN.

    Its transpose takes a cotangent of zeros to zeros in either case, so that an instance which the
    user has masked adds nothing. Only `custom_linear_solve` lets a transpose see its cotangent.
    """

    def nan_where(spoilt: Array, v: Array) -> Array:
        return jnp.where(spoilt, jnp.nan, jnp.zeros_like(v))

    total = sum(jnp.real(dot).sum().astype(like.dtype) for dot in moving.values())
    return lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(total, like.shape),
        lambda _, v: nan_where(~known, v),
        lambda _, cotangent: nan_where(~known & (cotangent != 0), cotangent),
    )


@jitted()
def _scaling_and_degeneracy(
    inputs: tuple[Request, Array, Array, Scaling | None],
) -> tuple[Scaling, Array]:
    request, x, solved, scaling = inputs
    system = request.system(request.problem)
    value, operator = system.fn(x), request.linear_solver.linearize(system, x)
    scaling = scaling or request.problem.scaling()
    scaling = scaling or scaling_at_solution(system, x, value, operator)
    scaling = with_own_levels(system, x, value, operator, scaling)
    scaling = jax.tree.map(lambda sizes: jnp.where(solved, sizes, 1), scaling)
    scaling = scaling.pooled(system.box.cones)
    return scaling, degenerate_pairs(system, x, value, operator, scaling)


def _guarded(problem: Problem, leaf: Array, solved: Array) -> Array:
    """Cut a failed instance off from the data by selection, which no NaN survives.

    Matrices are exempt, to keep a shared one's gradient a single product. They only ever multiply
    z, which is zero for such an instance.
    """
    exempt = not is_inexact(leaf) or (isinstance(problem, MatrixProblem) and leaf.ndim == 2)
    return leaf if exempt else jnp.where(solved, leaf, lax.stop_gradient(leaf))
