"""What `linear_solver=None` does."""

from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.solvers.base import AnyProblem, Differentiable, LinearSolver
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.linalg.solvers.sparse import Sparse
from jaxlm.support.crossovers import crossovers
from jaxlm.support.pytree import replace


class Fastest(LinearSolver):
    """`Sparse` for a large sparse problem, a structured step for matrices, and else `Dense`."""

    def prepare(self, problem: AnyProblem) -> tuple[LinearSolver, AnyProblem]:
        if (pattern := problem.evident_sparsity()) is None:
            return self, problem.densified(crossovers.densified)
        return replace(Sparse(), pattern=pattern), problem

    def linearize(self, system: Differentiable, x: Array) -> Operator:
        if system.matrix is None:
            return Dense().linearize(system, x)
        return Sparse().linearize(system, x) if _is_sparse(system) else system.matrix.densified()

    def factors_on_host(self, system: Differentiable) -> bool:
        return _is_sparse(system) and Sparse().factors_on_host(system)


def _is_sparse(system: Differentiable) -> bool:
    large = system.size > crossovers.densified
    return large and system.matrix is not None and system.matrix.is_sparse
