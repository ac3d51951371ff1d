"""`solve` and `solve_batch`."""

import functools
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxlm.derivatives.rule import differentiable_solve
from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.methods.base import BaseMethod
from jaxlm.problems.base import Problem
from jaxlm.problems.functions import SHARED_ADVICE, FunctionProblem
from jaxlm.problems.inputs import common_length
from jaxlm.problems.tracing.blocks import named
from jaxlm.running.batch import Batch
from jaxlm.running.devices import solve_in_parts, solve_on_mesh, solve_where_placed
from jaxlm.running.options import make_request
from jaxlm.running.request import Request
from jaxlm.solution import Solution
from jaxlm.support.parameters import Number, checked_count


def solve(
    problem: Problem,
    x0: Any = None,
    *,
    method: BaseMethod | None = None,
    linear_solver: LinearSolver | None = None,
    tol: Number | None = None,
    max_steps: int | None = None,
    history: bool | Literal["iterates"] = False,
    gradient_smoothing: Number | None = None,
    verbose: bool = False,
) -> Solution:
    """Solve one problem. This works inside `jit`, `vmap`, `grad`, `jvp` and `scan`.

    A numerical failure never raises: the best point found is returned, with `success` false.

    Args:
        problem: What to solve.
        x0: A start in the problem's own variables, or an earlier `Solution`. It is optional if
            the data fix the size. A `WCP` or a problem given by matrices also takes a tuple
            (x, s, y), with None for any part that is not known.
        method: `Auto()` by default.
        linear_solver: By default the fastest for the problem.
        tol: Success means `residual <= tol`. By default the conditions must hold to 1e-8 of
            their terms (1e-4 in float32), and x must be at rest: see the manual's page on accuracy.
        max_steps: The limit on outer iterations: 5,000 for `Auto`, fallbacks included, and 200
            for the published methods.
        history: Whether to record `history.norm` and `history.residual`, with `max_steps + 1`
            entries each. "iterates" also records `x`, `damping` and `step_length`.
        gradient_smoothing: If given, the solution is exact but its derivatives are those of the
            problem with this amount added to every weight w.
        verbose: Whether to print a line for each step, under `jit` too.

    Returns:
        The solution, differentiable in the problem's data.

    Raises:
        ValueError: If a shape or value is wrong.
        TypeError: If an argument is of the wrong kind.

    Examples:
        >>> root = lambda a: jaxlm.solve(jaxlm.Equations(lambda x: x**2 - a), 1.0).x
        >>> print(root(4.0).round(3), jax.grad(root)(4.0).round(3))
        2.0 0.25
    """
    options = method, linear_solver, tol, max_steps, history, gradient_smoothing, verbose
    request, ranks = make_request(problem, x0, False, *options)
    leaves, structure = jax.tree.flatten(request)
    if [getattr(leaf, "ndim", 0) for leaf in leaves] != ranks:
        leaves, lengths = _without_unit_axes(leaves, ranks)
        if axes := _axes_by_name(request, lengths):
            name, length = axes.popitem()
            raise ValueError(
                f"solve takes one instance, but {name} has a leading axis of {length}. "
                "Use solve_batch."
            )
        request = jax.tree.unflatten(structure, leaves)
    return solve_where_placed(differentiable_solve, None, request)


def solve_batch(
    problem: Problem,
    x0: Any = None,
    *,
    method: BaseMethod | None = None,
    linear_solver: LinearSolver | None = None,
    tol: Number | None = None,
    max_steps: int | None = None,
    history: bool | Literal["iterates"] = False,
    gradient_smoothing: Number | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve a batch of problems, laid out along the first axis. One bad instance harms no other.

    An array with the rank it has in one instance is shared by all. In `args`, every array has the
    axis unless it is wrapped in `Shared`. A batch of starts alone is a multi-start.

    Args:
        problem: What to solve.
        x0: As for `solve`, shared or with the batch axis.
        method: As for `solve`. A parameter may be a vector, with one value for each instance.
        linear_solver: As for `solve`.
        tol: As for `solve`.
        max_steps: As for `solve`.
        history: As for `solve`.
        gradient_smoothing: As for `solve`.
        chunk_size: How many instances run side by side; working memory grows with it. By default
            it suits the size of the problem and the platform.
        mesh: A `jax.sharding.Mesh`, over all of whose devices the batch is split.
        progress: Whether to show a progress bar. There is none under a JAX transformation.
        verbose: As for `solve`. The instances then run one after another.

    Returns:
        A solution whose arrays all have the batch axis.

    Examples:
        >>> problems = jaxlm.LCP(M=[[2.0]], q=[[-2.0], [-4.0], [-6.0]])
        >>> print(jaxlm.solve_batch(problems).x.ravel().round(3))
        [1. 2. 3.]
    """
    options = method, linear_solver, tol, max_steps, history, gradient_smoothing, verbose
    request, ranks = make_request(problem, x0, True, *options)
    if chunk_size is not None:
        chunk_size = checked_count("chunk_size", chunk_size)
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is {mesh!r}")

    leaves, structure = jax.tree.flatten(request)
    lengths = _batch_lengths(request, leaves, ranks)
    if set(lengths) - {None, 1}:
        leaves, lengths = _without_unit_axes(leaves, ranks)
    sizes = {length for length in lengths if length is not None}
    if not sizes:
        raise ValueError("solve_batch needs an array with a leading batch axis. Use solve for one.")
    if len(sizes) > 1:
        axes = _axes_by_name(request, lengths)
        if isinstance(problem, FunctionProblem):  # The request has its `args` as a flat list.
            own = {name: n for name, n in axes.items() if not name.startswith("args")}
            common_length(problem.batch_axes() | own, SHARED_ADVICE)
        common_length(axes)

    batch = Batch(tuple(length is not None for length in lengths), sizes.pop(), chunk_size)
    request.require_room_for_history(batch.size)  # Parts would each pass on their own.
    run = functools.partial(solve_where_placed, differentiable_solve)
    if mesh is not None:
        run = functools.partial(solve_on_mesh, differentiable_solve, mesh)
    return solve_in_parts(run, batch, jax.tree.unflatten(structure, leaves), progress)


def _batch_lengths(request: Request, leaves: list[Any], ranks: list[int]) -> list[int | None]:
    """The length of each leaf's batch axis, or None if it has none."""
    for index, (leaf, rank) in enumerate(zip(leaves, ranks, strict=True)):
        if np.ndim(leaf) > rank + 1:
            raise ValueError(
                f"{_names(request)[index]} has shape {leaf.shape}, but there can be only one batch "
                "axis. Reshape it, or use jax.vmap for the others."
            )
    return [len(a) if np.ndim(a) > rank else None for a, rank in zip(leaves, ranks, strict=True)]


def _without_unit_axes(leaves: list[Any], ranks: list[int]) -> tuple[list[Any], list[int | None]]:
    """Read a leading axis of length 1 as none: that is how MATLAB stores a row or a scalar."""
    pairs = list(zip(leaves, ranks, strict=True))
    leaves = [a[0] if np.ndim(a) > rank and len(a) == 1 else a for a, rank in pairs]
    return leaves, [
        len(a) if np.ndim(a) > rank else None for a, rank in zip(leaves, ranks, strict=True)
    ]


def _names(request: Request) -> list[str]:
    """What the user calls each leaf."""
    start = [path for path, _ in named(request.start)]
    if isinstance(request.problem, FunctionProblem) and isinstance(request.start.x, list):
        layout = request.problem.fn.layout
        (x,) = layout.structure.unflatten(range(len(layout.shapes)))
        start = [path for path, _ in named(x)] * (1 if request.start.s is None else 2)
    else:
        start = [path.replace(".x", "").replace(".", "'s ") for path in start]
    paths, parts = (path for path, _ in named(request)), iter(start)
    return [
        f"x0{next(parts)}" if a.startswith(".start") else a.removeprefix(".problem")[1:]
        for a in paths
    ]


def _axes_by_name(request: Request, lengths: list[int | None]) -> dict[str, int]:
    return {name: n for name, n in zip(_names(request), lengths, strict=True) if n is not None}
