"""The linear complementarity problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.blocks import Blocks
from jaxlm.linalg.coordinates import Pattern
from jaxlm.problems.base import Problem, Variables, concatenated
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.pytree import assign
from jaxlm.system import Box, System


class LCP(MatrixProblem):
    """Find x, s ≥ 0 with s = Mx + q and x∘s = w.

    Args:
        M: Any matrix of shape (n, n), dense or sparse.
        q: Shape (n,).
        w: Non-negative weights: a scalar or shape (n,).

    Examples:
        >>> sol = jaxlm.solve(jaxlm.LCP([[2, 1], [1, 2]], [-4, 1]))
        >>> print(abs(sol.x).round(3), abs(sol.s).round(3))
        [2. 0.] [0. 3.]
    """

    M: Any
    q: Array
    w: Array

    def __init__(self, M: Any, q: Any, w: Any = 0) -> None:
        data = Data(M=M, q=q, w=w)
        n = data.square_matrix("M")
        data.finite_vector("q", n)
        data.weights("w", n)
        assign(self, **data.fields())

    def matrices(self) -> tuple[str, ...]:
        return ("M",)

    def sizes(self) -> Variables:
        return Variables(self.q.shape[-1], self.q.shape[-1])

    def system(self) -> System:
        n = self.q.size
        matrix = Blocks({(0, 0): self.M}, heights=(n,), widths=(n,))
        return System(lambda x: self.M @ x + self.q, Box(self.w), jnp.ones_like(self.q), n, matrix)

    def pack(self, variables: Variables) -> Array:
        return concatenated(self.q.dtype, (variables.x, self.q.size, 1.0))

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        return Variables(unknowns, value)

    def sparsity(self, pattern: Pattern | None) -> tuple[Problem, Pattern | None]:
        if pattern is None:
            return super().sparsity(None)
        return self, pattern.checked(self.M.shape[-2:])
