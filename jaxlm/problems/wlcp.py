"""The weighted linear complementarity problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.blocks import split
from jaxlm.linalg.slack import SlackBlocks
from jaxlm.problems.base import Variables, concatenated
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.pytree import assign
from jaxlm.system import Box, System


class WLCP(MatrixProblem):
    """Find x, s ≥ 0 and y with Px + Qs + Ry = a and x∘s = w.

    Args:
        P: Shape (n + m, n).
        Q: Shape (n + m, n).
        R: Shape (n + m, m), or None if m = 0.
        a: Shape (n + m,).
        w: Non-negative weights: a scalar or shape (n,).

    Examples:
        >>> sol = jaxlm.solve(jaxlm.WLCP(P=[[1]], Q=[[-1]], R=None, a=[1], w=6))
        >>> print(sol.x.round(3), sol.s.round(3))
        [3.] [2.]
    """

    P: Any
    Q: Any
    R: Any
    a: Array
    w: Array

    def __init__(self, P: Any, Q: Any, R: Any, a: Any, w: Any) -> None:
        data = Data(P=P, Q=Q, R=R, a=a, w=w)
        rows, n = data.matrix("P")
        if rows < n:
            raise ValueError(f"P must have shape (n + m, n) with m >= 0, but has shape {rows, n}")
        data.matrix("Q", rows, n, " like P")
        data.matrix("R", rows, rows - n, f" to go with P of shape {rows, n}")
        data.finite_vector("a", rows)
        data.weights("w", n)
        assign(self, **data.fields())

    def matrices(self) -> tuple[str, ...]:
        return "P", "Q", "R"

    def sizes(self) -> Variables:
        return Variables(self.P.shape[-1], self.P.shape[-1], self.R.shape[-1])

    def system(self) -> System:
        n, _, m = self.sizes()
        matrix = SlackBlocks.of(self.P, self.Q, self.R)
        offset = jnp.pad(self.a, (n, 0))
        units = jnp.ones(2 * n + m, self.a.dtype)
        return System(
            lambda z: matrix.mv(z) - offset, Box(self.w), units, units.size, matrix, aligned=False
        )

    def pack(self, variables: Variables) -> Array:
        return pack_with_slack(variables, self.sizes(), self.a.dtype)

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        return Variables(*split(unknowns, self.sizes()))


def pack_with_slack(variables: Variables, sizes: Variables, dtype: Any) -> Array:
    """(x, s, y) as one vector, by default (1, 1, 0)."""
    return concatenated(dtype, *zip(variables, sizes, (1.0, 1.0, 0.0), strict=True))
