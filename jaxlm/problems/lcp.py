"""The linear complementarity problem."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix, Pattern, as_dense
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.problems.base import Variables, concatenated
from jaxlm.problems.cones import along_axes, checked_cones, cone_box
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.solution import RowNames
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import all_of, diagonal_of, epsilon, positive_or
from jaxlm.support.pytree import assign, exportable, static
from jaxlm.systems.cones.product import Stated
from jaxlm.systems.dual import Dual
from jaxlm.systems.polyhedron import Polyhedron
from jaxlm.systems.scaling import Scaling, levelled, own_or_balanced, typical
from jaxlm.systems.system import Box, Roots, System
from jaxlm.termination import certificates


@exportable
class LCP(MatrixProblem):
    """Find x, s ≥ 0 with s = Mx + q and x∘s = w.

    Args:
        M: Any matrix of shape (n, n), dense or sparse.
        q: Shape (n,).
        w: Non-negative weights: a scalar or shape (n,).
        cones: The cones that consecutive parts of x and s lie in, instead of being non-negative.
            Each is `PSD(k)`, or the size of a second-order cone, in which x₀ ≥ ‖x̄‖ and
            x∘s = (xᵀs, x₀s̄ + s₀x̄). A vector w must lie in the cones too. A scalar stands for
            (w, 0, …) in a second-order cone, and for wI in a semidefinite one.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.LCP([[2, 1], [1, 2]], [-4, 1]))
        >>> print(abs(sol.x).round(3), abs(sol.s).round(3))
        [2. 0.] [0. 3.]
        >>> print(jaxlm.solve(jaxlm.LCP(np.eye(3), [0, -6, -8], cones=(3,))).x.round(3))
        [5. 3. 4.]
    """

    M: AnyMatrix
    q: Array
    w: Array
    cones: Stated | None = static(default=None)

    def __init__(self, M: Any, q: Any, w: Any = 0, cones: Any = None) -> None:
        data = Data(M=M, q=q, w=w)
        n = data.square_matrix("M")
        data.finite_vector("q", n)
        data.weights("w", n, sizes := checked_cones(cones, n))
        assign(self, cones=sizes, **data.fields())

    def matrices(self) -> tuple[str, ...]:
        return ("M",)

    def sizes(self) -> Variables:
        return Variables(self.q.shape[-1], self.q.shape[-1])

    def system(self) -> System:
        n, box = self.q.size, cone_box(self.w, self.cones)
        return Roots(lambda x: self.M @ x + self.q, box, n, n, self._matrix())

    def has_dual(self) -> bool:
        return self.q.size <= crossovers.active_set and not self.has_cones

    def dual(self) -> Dual:
        M, box = as_dense(self.M), Box(self.w)
        sizes = jnp.sqrt(diagonal_of(M) * epsilon(M) ** 0.5)
        usable = all_of((jnp.abs(M - M.T) < sizes[:, None] * sizes) & (self.w == 0))
        return Dual(M, self.q, box.lower, box.upper, usable, lambda a, b: a)

    def _matrix(self) -> Blocks:
        return Blocks({(0, 0): self.M}, heights=self.q.shape, widths=self.q.shape)

    def scaling(self) -> Scaling:
        return own_or_balanced(self._matrix(), self._pushes, self._balanced_scaling, self.q.size)

    def _pushes(self, rows: Array) -> Array:
        return jnp.maximum(jnp.abs(self.q) / rows, jnp.sqrt(jnp.abs(self.w) / rows))

    def _balanced_scaling(self, scales: Scaling) -> Scaling:
        q, w = self.q / scales.rows, jnp.abs(self.w) / scales.rows / scales.unknowns
        # Only a negative q, a weight or a cone's tail pushes x away from zero.
        push = jnp.maximum(-q, 0) + w / (jnp.abs(q) + jnp.sqrt(w) + jnp.finfo(q.dtype).tiny)
        pushed, level = typical(push + jnp.abs(q - along_axes(q, self.cones)), q)
        return levelled(scales, positive_or(pushed, positive_or(level, 1.0)))

    def pack(self, variables: Variables, ones: Array) -> Array:
        return concatenated((variables.x, along_axes(ones, self.cones)))

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        return Variables(unknowns, value)

    def row_names(self) -> RowNames:
        return (("the pair (x, s)", self.q.shape),)

    def region(self) -> Polyhedron | None:
        if self.has_cones:
            return None
        return Polyhedron.in_orthant(self.M, -self.q, jnp.full_like(self.q, jnp.inf))

    def infeasibility(self, unknowns: Array, scaling: Scaling) -> certificates.Farkas | None:
        # For a monotone M, the ray of the iterates is itself the vector of multipliers.
        region, sizes = self.region(), scaling.unknowns
        return region and certificates.infeasibility(region, -unknowns, sizes, sizes)

    def sparsity(self, pattern: Pattern | None) -> tuple[Self, Pattern | None]:
        if pattern is None:
            return super().sparsity(None)
        return self, pattern.checked(self.M.shape[-2:])
