"""Convex quadratic programs with two-sided constraints."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.structured.saddle import RangeBlocks
from jaxlm.problems.base import Variables, bounded_box, concatenated
from jaxlm.problems.inputs import require_bounds
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.problems.programs import Program, warn_if_triangular
from jaxlm.support.numerics import power_of_two, split
from jaxlm.support.pytree import assign, exportable
from jaxlm.systems.system import System
from jaxlm.systems.units import Units


@exportable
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
        warn_if_triangular("P", self.P)

    def matrices(self) -> tuple[str, ...]:
        return "P", "A"

    def sizes(self) -> Variables:
        return Variables(self.q.shape[-1], None, self.lower.shape[-1])

    def system(self) -> System:
        """The unknowns are (v, x, y): v stands for Ax, and is paired with −y."""
        n, _, m = self.sizes()
        matrix = RangeBlocks.of((self.P + self.P.T) * 0.5, self.A)
        offset = jnp.pad(self.q, (m, m))

        def with_exact_v(z: Array, value: Array) -> tuple[Array, Array]:
            return z.at[:m].add(-value[m + n :]), value.at[m + n :].set(0)

        box = bounded_box(self.lower, self.upper, self.w)
        return System(
            lambda z: matrix.mv(z) + offset,
            box,
            offset.size,
            offset.size,
            matrix,
            convex=True,
            report=with_exact_v,
        )

    def _program(self) -> Program:
        box = bounded_box(self.lower, self.upper, self.w)
        return Program((self.P + self.P.T) * 0.5, self.q, self.A, box.lower, box.upper, self.w)

    def _with_v(self, units: Units) -> Units:
        n = self.q.size
        v, y = power_of_two(units.rows[n:]), units.unknowns[n:]
        return Units(jnp.concatenate([v, units.unknowns]), jnp.concatenate([y, units.rows]))

    def own_units(self) -> tuple[Units, Array]:
        units, suitable = self._program().own_units()
        return self._with_v(units), suitable

    def balanced_units(self, own: Units) -> Units:
        without_v = Units(*(sizes[self.lower.size :] for sizes in own))
        return self._with_v(self._program().balanced_units(without_v))

    def pack(self, variables: Variables, ones: Array) -> Array:
        n, _, m = self.sizes()
        x_and_y = concatenated((variables.x, ones[m : m + n]), (variables.y, 0 * ones[:m]))
        return jnp.concatenate([self.A @ x_and_y[:n], x_and_y])

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        n, _, m = self.sizes()
        _, x, y = split(unknowns, (m, n, m))
        return Variables(x, None, y)
