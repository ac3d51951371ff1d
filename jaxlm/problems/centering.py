"""Quadratic programming with weighted centering."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg import coordinates
from jaxlm.linalg.coordinates import AnyMatrix, Coordinates
from jaxlm.linalg.structured.saddle import SaddleBlocks
from jaxlm.problems.base import Problem, Variables, concatenated
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.problems.programs import Program
from jaxlm.problems.triangles import is_triangular, require_both_triangles
from jaxlm.problems.wlcp import WLCP
from jaxlm.solution import RowNames
from jaxlm.support.numerics import concatenate, split
from jaxlm.support.pytree import assign, exportable, replace
from jaxlm.systems.dual import Dual
from jaxlm.systems.polyhedron import Polyhedron
from jaxlm.systems.quadratic import Quadratic
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import Box, QuadraticProgram
from jaxlm.termination import certificates


@exportable
class CenteringQP(MatrixProblem):
    """Minimise ½xᵀMx + fᵀx − Σ wᵢ log xᵢ subject to Ax = b and x ≥ 0.

    The solution has s = Mx + f − Aᵀy ≥ 0 and x∘s = w.

    Args:
        M: Symmetric positive semidefinite, with shape (n, n).
        f: Shape (n,).
        A: Shape (m, n), or None if m = 0.
        b: Shape (m,), or None if m = 0.
        w: Non-negative weights: a scalar or shape (n,).

    Examples:
        >>> problem = jaxlm.CenteringQP(np.zeros((2, 2)), [0, 0], [[1, 1]], [1], w=[1, 3])
        >>> print(jaxlm.solve(problem).x.round(3))
        [0.25 0.75]
    """

    M: AnyMatrix
    f: Array
    A: AnyMatrix
    b: Array
    w: Array

    def __init__(self, M: Any, f: Any, A: Any, b: Any, w: Any = 0) -> None:
        data = Data(M=M, f=f, A=A, b=b, w=w)
        n = data.square_matrix("M")
        data.finite_vector("f", n)
        m, _ = data.matrix("A", None, n, " to go with M")
        data.finite_vector("b", m)
        data.weights("w", n)
        assign(self, **data.fields())
        require_both_triangles("M", self.M)

    def is_valid(self) -> Array:
        return ~is_triangular(self.M)

    def to_wlcp(self) -> WLCP:
        """The same conditions with P = [A; M], Q = [0; −I], R = [0; −Aᵀ] and a = [b; −f]."""
        m, n = self.A.shape[-2:]
        if isinstance(self.M, Coordinates) or isinstance(self.A, Coordinates):
            M, A = map(coordinates.as_coordinates, (self.M, self.A))
            P: Any = coordinates.gather([(A, 0, 0), (M, m, 0)], (m + n, n))
            Q: Any = coordinates.gather([(-coordinates.identity(n, M.dtype), m, 0)], (m + n, n))
            R: Any = coordinates.gather([(-A.T, m, 0)], (m + n, m))
        else:
            P = _stack(self.A, self.M, rank=2)
            Q = jnp.broadcast_to(-jnp.eye(m + n, n, -m, P.dtype), P.shape)
            R = _stack(jnp.zeros((m, m), P.dtype), -jnp.swapaxes(self.A, -1, -2), rank=2)
        w = self.w[:, None] if self._columns and self.w.ndim == 1 else self.w
        return WLCP(P, Q, R, _stack(self.b, -self.f, rank=1), w)

    def as_in_papers(self) -> Problem:
        return self.to_wlcp()

    def matrices(self) -> tuple[str, ...]:
        return "M", "A"

    def sizes(self) -> Variables:
        return Variables(self.f.shape[-1], self.f.shape[-1], self.b.shape[-1])

    def system(self) -> QuadraticProgram:
        matrix, offset = SaddleBlocks.of(self.M, self.A), concatenate([self.f, -self.b])
        return QuadraticProgram(
            lambda z: matrix.affine(z, offset),
            Box(self.w),
            *matrix.shape,
            matrix,
            quadratic=Quadratic(self.M, self.f, self.A, 0),
            with_objective_scale=self._with_objective_scale,
        )

    def _with_objective_scale(self, factor: Array) -> QuadraticProgram:
        return replace(self, M=self.M * factor, f=self.f * factor, w=self.w * factor).system()

    def has_dual(self) -> bool:
        return self._program().has_small_dual(bounded=True)

    def dual(self) -> Dual:
        return self._program().dual(Box(self.w), lambda x, y, _: concatenate([x, y]))

    def _program(self) -> Program:
        return Program(self.M, self.f, self.A, self.b, self.b, self.w)

    def scaling(self) -> Scaling:
        return self._program().scaling()

    def pack(self, variables: Variables, ones: Array) -> Array:
        x, y = ones[: self.f.size], jnp.zeros_like(self.b)
        return concatenated((variables.x, x), (variables.y, y))

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        n = self.f.size
        return Variables(unknowns[:n], value[:n], unknowns[n:])

    def cost(self, unknowns: Array, value: Array) -> Array:
        x, y = split(unknowns, (self.f.size, self.b.size))
        logarithms = jnp.log(jnp.where((self.w > 0) & (x > 0), x, 1))
        # G already holds Mx, and (x, y)ᵀG = xᵀMx + fᵀx − bᵀy.
        return (unknowns @ value + self.f @ x + self.b @ y) / 2 - self.w @ logarithms

    def row_names(self) -> RowNames:
        return ("the pair (x, s)", self.f.shape), ("(Ax - b)", self.b.shape)

    def region(self) -> Polyhedron:
        return Polyhedron.in_orthant(self.A, self.b, self.b)

    def infeasibility(self, unknowns: Array, scaling: Scaling) -> certificates.Farkas:
        n, sizes = self.f.size, scaling.unknowns
        x_sizes = jnp.maximum(sizes, jnp.abs(unknowns))[:n]
        return certificates.infeasibility(self.region(), -unknowns[n:], sizes[n:], x_sizes)

    def descent_ray(self, unknowns: Array, scaling: Scaling) -> Array:
        n, sizes = self.f.size, scaling.unknowns
        x, slopes = unknowns[:n], lambda d: self.f * d
        return certificates.descent_ray(self.region(), self.M, slopes, x, sizes[:n], sizes[n:])


def _stack(top: Array, bottom: Array, rank: int) -> Array:
    """One matrix or vector above another, when only one of them may have batch axes."""
    batch = jnp.broadcast_shapes(top.shape[:-rank], bottom.shape[:-rank])
    parts = [jnp.broadcast_to(part, batch + part.shape[-rank:]) for part in (top, bottom)]
    return concatenate(parts, axis=-rank)
