"""What `linear_solver=None` does."""

from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.solvers.base import Differentiable, LinearSolver
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.linalg.solvers.sparse import Sparse

# Sparse data are quicker to solve as dense up to the first size, or the second without a band.
_SMALL, _MEDIUM = 300, 5000


class Fastest(LinearSolver):
    """`Dense` for a function, a structured step for matrices, and `Sparse` if those are large."""

    def linearize(self, system: Differentiable, x: Array) -> Operator:
        matrix = system.matrix
        if matrix is None:
            return Dense().linearize(system, x)
        if matrix.is_sparse and system.size > _SMALL:
            has_band = Sparse(max_bytes=system.size**2 * x.dtype.itemsize).fits(system)
            if has_band or system.size > _MEDIUM:
                return Sparse().linearize(system, x)
        return matrix.densified()
