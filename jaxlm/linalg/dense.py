"""`jax.jacfwd` and a dense factorisation."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg import kernels
from jaxlm.linalg.base import Jacobian, LinearSolver, Operator, Solve
from jaxlm.linalg.coordinates import scaled_sums
from jaxlm.parameters import count
from jaxlm.system import System


class Explicit(Operator):
    """An operator that can write itself out, and is factored as a dense matrix by default."""

    def dense(self) -> Array:
        raise NotImplementedError

    def factor(self, jacobian: Jacobian, damping: Array, quick: bool) -> Solve:
        return kernels.damped(self._assemble(jacobian), damping, quick)

    def factor_square(self, jacobian: Jacobian, quick: bool) -> Solve:
        return kernels.general(self._assemble(jacobian), quick)

    def _assemble(self, jacobian: Jacobian) -> Array:
        matrix = jacobian.left[:, None] * self.dense() * jacobian.right
        return matrix if jacobian.shift is None else add_diagonal(matrix, jacobian.shift)


class Matrix(Explicit):
    entries: Array

    def dense(self) -> Array:
        return self.entries

    def mv(self, v: Array) -> Array:
        return self.entries @ v

    def rmv(self, v: Array) -> Array:
        return v @ self.entries

    def sums(self, left: Array, right: Array, power: int, axis: int) -> Array:
        return scaled_sums(self.entries, left, right, power, axis)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)


class Dense(LinearSolver):
    """Form the Jacobian with `jax.jacfwd` and factor it as a dense matrix.

    Args:
        max_bytes: Refuse a problem whose Jacobian alone is larger than this, 2 GiB by default
            (16,384 unknowns in float64). A solve needs about four times as much.

    Examples:
        >>> problem = jaxlm.LCP([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(jaxlm.solve(problem, linear_solver=jaxlm.Dense()).x.round(3))
        [1. 2.]
    """

    max_bytes: int = count(2**31)

    def fits(self, system: System) -> bool:
        return _bytes(system) <= self.max_bytes

    def linearize(self, system: System, x: Array) -> Operator:
        if not self.fits(system):
            raise ValueError(
                f"A dense {system.rows} × {system.size} Jacobian takes "
                f"{_bytes(system) / 2**30:.3g} GiB of memory, over the limit of "
                f"{self.max_bytes / 2**30:.3g} GiB. Pass linear_solver=jaxlm.Sparse() or "
                "jaxlm.MatrixFree(), or raise the limit with jaxlm.Dense(max_bytes=...)."
            )
        return Matrix(jax.jacfwd(system.fn)(x))


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    """matrix + diag(diagonal), as one pass that XLA fuses with its neighbours."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal, matrix)


def _bytes(system: System) -> int:
    return max(system.rows, system.size) * system.size * system.dtype.itemsize
