"""Sparse Jacobians, and sparse factors."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Pattern
from jaxlm.linalg.operators import Operator
from jaxlm.linalg.reading import as_pattern
from jaxlm.linalg.solvers.base import AnyProblem, Differentiable, LinearSolver
from jaxlm.linalg.solvers.colouring import misses_entries, sparse_jacobian
from jaxlm.linalg.solvers.matrix_free import MatrixFree
from jaxlm.linalg.structured.sparse import MAX_BYTES, SparseMatrix, suits_band
from jaxlm.support.parameters import count
from jaxlm.support.platforms import CPU, platform
from jaxlm.support.pytree import assign, replace, static


class _Settings(NamedTuple):
    fill: int = 100  # A dense row fills a fit's Hessian, so it may have this × J's entries,
    few_entries: int = 10**6  # or so many in any case.


settings = _Settings()


class Sparse(LinearSolver):
    """Form only the nonzeros of the Jacobian, and factor it in an order that keeps it sparse.

    The factors are LDLᵀ for a QP or a symmetric Jacobian, and LU otherwise. They are made on the
    host, by qdldl or SuperLU. A band is factored instead if the problem is small, or on an
    accelerator if that costs less.

    Args:
        pattern: Where the Jacobian of `fn` can be nonzero, as a `scipy.sparse`, BCOO or dense
            matrix. By default it is read from a matrix problem's data, or detected from `fn`,
            which needs the `sparse` extra. If it misses a nonzero, the status is `INVALID_DATA`.
        max_bytes: Refuse a pattern whose factors are larger than this, 2 GiB by default.

    Examples:
        >>> import scipy.sparse
        >>> M = scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
        >>> sol = jaxlm.solve(jaxlm.LCP(M, -np.ones(500)), linear_solver=jaxlm.Sparse())
        >>> print(sol.x[250].round(3))
        0.5
    """

    pattern: Any = static(default=None)
    max_bytes: int = count(MAX_BYTES)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pattern is not None:
            assign(self, pattern=as_pattern("pattern", self.pattern))

    def prepare(self, problem: AnyProblem) -> tuple[LinearSolver, AnyProblem]:
        problem, pattern = problem.sparsity(self.pattern)
        return replace(self, pattern=pattern), problem

    def for_gradient(self) -> LinearSolver:
        matrix = self.pattern.to_scipy()
        most = settings.fill * matrix.nnz + settings.few_entries
        if np.sum(np.diff(matrix.indptr) ** 2.0) > most:
            return MatrixFree()
        return replace(self, pattern=Pattern.of(matrix.T @ matrix))

    def linearize(self, system: Differentiable, x: Array) -> Operator:
        if self.pattern is not None:
            return SparseMatrix(sparse_jacobian(system.fn, x, self.pattern), self.max_bytes)
        matrix = system.matrix
        assert matrix is not None
        return SparseMatrix(matrix.coordinates(), self.max_bytes, matrix.negated, system.convex)

    def misses_entries(self, system: Differentiable, x: Array) -> Array | bool:
        return self.pattern is not None and misses_entries(system.fn, x, self.pattern)

    def factors_on_host(self, system: Differentiable) -> bool:
        order = 2 * max(system.rows, system.size)  # That of a damped step's augmented system.
        if order <= CPU.largest_banded_order:
            return False
        if order > platform().largest_banded_order:
            return True
        pattern = self.pattern or system.matrix.coordinates().pattern  # type: ignore[union-attr]
        return not suits_band(pattern, system.dtype, self.max_bytes)
