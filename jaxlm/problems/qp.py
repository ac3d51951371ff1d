"""Convex quadratic programs with two-sided constraints."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.inputs import require_bounds
from jaxlm.linalg.blocks import split
from jaxlm.linalg.saddle import RangeBlocks
from jaxlm.numerics import positive_or
from jaxlm.problems.base import Variables, bounded_box, concatenated
from jaxlm.problems.matrices import Data, MatrixProblem, gradient_size, row_norms
from jaxlm.pytree import assign
from jaxlm.system import System


class QP(MatrixProblem):
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper.

    The multipliers satisfy Px + q + Aᵀy = 0, with y ≤ 0 at a lower and y ≥ 0 at an upper bound.

    Args:
        P: Positive semidefinite, with shape (n, n). Give both triangles: as in the objective,
            only its symmetric part counts. If it is indefinite, x is a KKT point.
        q: Shape (n,).
        A: Shape (m, n), or None if m = 0. Rows may be zero or redundant.
        lower: A scalar or shape (m,). Bounds may be infinite or equal.
        upper: Likewise.
        w: The weight of a logarithmic barrier on each inequality, which smooths the solution as
            a function of the data: a scalar or shape (m,).

    Examples:
        >>> sol = jaxlm.solve(jaxlm.QP(np.eye(2), [-1, -2], [[1, 1]], -np.inf, 2))
        >>> print(sol.x.round(3), sol.y.round(3))
        [0.5 1.5] [0.5]
    """

    P: Any
    q: Array
    A: Any
    lower: Array
    upper: Array
    w: Array

    def __init__(self, P: Any, q: Any, A: Any, lower: Any, upper: Any, *, w: Any = 0) -> None:
        data = Data(P=P, q=q, A=A, lower=lower, upper=upper, w=w)
        n = data.square_matrix("P")
        data.finite_vector("q", n)
        m, _ = data.matrix("A", None, n, " to go with P")
        require_bounds(data.vector("lower", m, scalar=True), data.vector("upper", m, scalar=True))
        data.weights("w", m)
        assign(self, **data.fields())

    def matrices(self) -> tuple[str, ...]:
        return "P", "A"

    def sizes(self) -> Variables:
        return Variables(self.q.shape[-1], None, self.lower.shape[-1])

    def system(self) -> System:
        """The unknowns are (v, x, y): v stands for Ax, and is paired with −y."""
        n, _, m = self.sizes()
        matrix = RangeBlocks.of((self.P + self.P.T) * 0.5, self.A)
        offset = jnp.pad(self.q, (m, m))
        v_units = positive_or(row_norms(self.A), 1.0)
        y_units = gradient_size(self.P, self.q) / v_units
        units = jnp.concatenate([v_units, jnp.ones_like(self.q), y_units])

        def with_exact_v(z: Array, value: Array) -> tuple[Array, Array]:
            return z.at[:m].add(-value[m + n :]), value.at[m + n :].set(0)

        box = bounded_box(self.lower, self.upper, self.w)
        return System(
            lambda z: matrix.mv(z) + offset,
            box,
            units,
            units.size,
            matrix,
            convex=True,
            report=with_exact_v,
        )

    def pack(self, variables: Variables) -> Array:
        n, _, m = self.sizes()
        x_and_y = concatenated(self.q.dtype, (variables.x, n, 1.0), (variables.y, m, 0.0))
        return jnp.concatenate([self.A @ x_and_y[:n], x_and_y])

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        n, _, m = self.sizes()
        _, x, y = split(unknowns, (m, n, m))
        return Variables(x, None, y)
