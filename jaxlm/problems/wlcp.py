"""The weighted linear complementarity problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.slack import SlackBlocks
from jaxlm.problems.base import Variables, concatenated
from jaxlm.problems.cones import along_axes, checked_cones, cone_box
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.solution import RowNames
from jaxlm.support.numerics import concatenate, pad_to, positive_or, split
from jaxlm.support.pytree import assign, exportable, static
from jaxlm.systems.cones.product import Stated
from jaxlm.systems.polyhedron import Polyhedron
from jaxlm.systems.scaling import Scaling, levelled, own_or_balanced, typical
from jaxlm.systems.system import SlackRoots, System


@exportable
class WLCP(MatrixProblem):
    """Find x, s ≥ 0 and y with Px + Qs + Ry = a and x∘s = w.

    Args:
        P: Shape (n + m, n).
        Q: Shape (n + m, n).
        R: Shape (n + m, m), or None if m = 0.
        a: Shape (n + m,).
        w: Non-negative weights: a scalar or shape (n,).
        cones: The cones that x and s lie in, as for `LCP`.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.WLCP(P=[[1]], Q=[[-1]], R=None, a=[1], w=6))
        >>> print(sol.x.round(3), sol.s.round(3))
        [3.] [2.]
    """

    P: AnyMatrix
    Q: AnyMatrix
    R: AnyMatrix
    a: Array
    w: Array
    cones: Stated | None = static(default=None)

    def __init__(self, P: Any, Q: Any, R: Any, a: Any, w: Any, cones: Any = None) -> None:
        data = Data(P=P, Q=Q, R=R, a=a, w=w)
        rows, n = data.matrix("P")
        if rows < n:
            raise ValueError(f"P must have shape (n + m, n) with m >= 0, but has shape {rows, n}")
        data.matrix("Q", rows, n, " like P")
        data.matrix("R", rows, rows - n, f" to go with P of shape {rows, n}")
        data.finite_vector("a", rows)
        data.weights("w", n, sizes := checked_cones(cones, n))
        assign(self, cones=sizes, **data.fields())

    def matrices(self) -> tuple[str, ...]:
        return "P", "Q", "R"

    def sizes(self) -> Variables:
        return Variables(self.P.shape[-1], self.P.shape[-1], self.R.shape[-1])

    def unknown_count(self) -> int:
        return sum(self.sizes())

    def system(self) -> System:
        n, _, m = self.sizes()
        matrix = SlackBlocks.of(self.P, self.Q, self.R)
        offset = jnp.pad(-self.a, (n, 0))
        size, box = 2 * n + m, cone_box(self.w, self.cones)
        return SlackRoots(lambda x: matrix.affine(x, offset), box, size, size, matrix)

    def _equations(self) -> Blocks:
        return SlackBlocks.of(self.P, self.Q, self.R).equations

    def scaling(self) -> Scaling:
        def pushes(rows: Array) -> Array:
            return jnp.maximum(jnp.abs(self.a) / rows, pad_to(jnp.sqrt(jnp.abs(self.w)), rows.size))

        def balance(scales: Scaling) -> Scaling:
            x, s, _ = split(scales.unknowns, self.sizes())
            offsets, weights = typical(self.a / scales.rows, jnp.sqrt(jnp.abs(self.w) / x / s))
            return levelled(scales, positive_or(offsets + weights, 1.0))

        unknowns, rows = own_or_balanced(self._equations(), pushes, balance, sum(self.sizes()))
        return Scaling(unknowns, concatenate([split(unknowns, self.sizes())[1], rows]))

    def pack(self, variables: Variables, ones: Array) -> Array:
        return pack_with_slack(variables, self.sizes(), ones, self.cones)

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        return Variables(*split(unknowns, self.sizes()))

    def row_names(self) -> RowNames:
        return ("the pair (x, s)", self.w.shape), ("(Px + Qs + Ry - a)", self.a.shape)

    def region(self) -> Polyhedron | None:
        if self.has_cones:
            return None
        equations = self._equations()
        matrix = equations.coordinates() if equations.is_sparse else equations.dense()
        return Polyhedron.in_orthant(matrix, self.a, self.a, free=self.sizes().y)


def pack_with_slack(
    variables: Variables, sizes: Variables, ones: Array, cones: Stated | None
) -> Array:
    """(x, s, y) as one vector, by default (e, e, 0)."""
    x, s, y = split(ones, sizes)
    default = along_axes(x, cones), along_axes(s, cones), jnp.zeros_like(y)
    return concatenated(*zip(variables, default, strict=True))
