"""The arguments of a solve, checked and reduced to arrays."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Coordinates
from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.linalg.solvers.default import Fastest
from jaxlm.linalg.solvers.sparse import Sparse
from jaxlm.methods.base import BaseMethod
from jaxlm.problems.base import Problem, Variables
from jaxlm.problems.matrices import MatrixProblem
from jaxlm.running.batch import Batch, Footprint
from jaxlm.support.compiling import jitted
from jaxlm.support.crossovers import crossovers
from jaxlm.support.pytree import Node, cast, replace, static
from jaxlm.systems.system import System

# A solve holds a few copies of its histories, which are nearly all padding.
_MOST_HISTORY_BYTES = 2**31


class Request(Node):
    """What `solve` or `solve_batch` was asked to do, for one instance or a whole batch.

    Attributes:
        added_weight: An amount by which the problem's weights are raised, for a smoothed gradient.
        history_length: None if no history is kept.
        avoids_nan: Whether JAX raises on any NaN, so that the history must be padded otherwise.
        may_be_unweighted: False if no instance has w = 0, which spares the code for that case.
    """

    problem: Problem
    start: Variables
    method: BaseMethod
    linear_solver: LinearSolver
    tol: Array | None
    gradient_smoothing: Array | None
    added_weight: Array | None
    max_steps: Array
    history_length: int | None = static()
    dtype: np.dtype = static()
    may_be_unweighted: bool = static()
    verbose: bool = static(default=False)
    avoids_nan: bool = static(default=False)
    records_iterates: bool = static(default=False)

    @property
    def form(self) -> Problem:
        """The problem as the method iterates on it. The papers state a program as a wLCP."""
        return self.problem.as_in_papers() if self.method.published else self.problem

    def in_own_precision(self) -> "Request":
        rest = cast(replace(self, problem=None), self.dtype)
        return replace(rest, problem=self.problem.in_precision(self.dtype))

    @property
    def history_bytes(self) -> int:
        """About what one instance's history takes."""
        columns = 4 + self.problem.unknown_count() if self.records_iterates else 2
        return (self.history_length or 0) * columns * np.dtype(self.dtype).itemsize

    def require_room_for_history(self, count: int) -> None:
        needed = count * self.history_bytes
        if needed > _MOST_HISTORY_BYTES:
            raise ValueError(
                f"The history of {count:,} instances with max_steps + 1 = {self.history_length:,} "
                f"entries each takes {needed / 2**30:.3g} GiB of memory, over the limit of "
                f"{_MOST_HISTORY_BYTES / 2**30:.3g} GiB. Lower max_steps, or split the batch."
            )

    def system(self, problem: Problem) -> System:
        """The system of `problem` or of `form`, with any added weight."""
        system = problem.system()
        if self.added_weight is None:
            return system
        return replace(system, box=system.box.raised(self.added_weight))


def footprint(batch: Batch, inputs: Any) -> Footprint:
    """That of one instance of a request, or of a tuple that begins with a request."""
    one = batch.take(inputs, lambda leaf: leaf[0])
    return _footprint(one if isinstance(one, Request) else one[0])


@jitted()
def _footprint(request: Request) -> Footprint:
    """The rows and columns of an instance's Jacobian, without the rows that a step eliminates."""
    request = request.in_own_precision()
    system = request.problem.system()
    eliminated = 0 if system.matrix is None else system.matrix.eliminated
    lapack = request.problem.calls_lapack()
    takes_turns = request.verbose or request.linear_solver.factors_on_host(system)
    # x, s and y, the unknowns and the two scales, a certificate, and the history.
    result = 5 * system.size * system.dtype.itemsize + request.history_bytes
    return Footprint(
        system.rows - eliminated, system.size - eliminated, lapack, takes_turns, result
    )


def waits_for_host(request: Request) -> bool:
    """Whether the problem is large and sparse, or prints. It is told without tracing anything."""
    patterns = [a.pattern for a in vars(request.problem).values() if isinstance(a, Coordinates)]
    patterns += filter(None, [getattr(request.linear_solver, "pattern", None)])
    large = any(sum(pattern.shape) > 2 * crossovers.densified for pattern in patterns)
    return request.verbose or (large and isinstance(request.linear_solver, Fastest | Sparse))


def shares_matrices(request: Request, batch: Batch) -> bool:
    """Whether the instances differ only in their vectors."""
    problem, axes = request.problem, batch.axes(request).problem
    if not isinstance(problem, MatrixProblem):
        return False
    return not jax.tree.leaves([getattr(axes, name) for name in problem.matrices()])


def started_from(start: Variables, request: Request, batch: Batch) -> tuple[Request, Batch]:
    """The request with a start for each instance."""
    flags = jax.tree.unflatten(jax.tree.structure(request), batch.mapped)
    flags = replace(flags, start=jax.tree.map(lambda _: True, start))
    return replace(request, start=start), batch._replace(mapped=tuple(jax.tree.leaves(flags)))
