"""The forms of a derivative that methods work with.

An `Operator` is G′ at a point. Every reformulation and scaling of G has a `Jacobian` of one shape
around that operator, and methods factor that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.block_diagonal import BlockDiagonal
from jaxlm.linalg.kernels import Solve, lapack
from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.kernels.native.factors import Factoring
from jaxlm.linalg.kernels.native.library import factors_in_kernels
from jaxlm.linalg.products import Scales, scaled_sums
from jaxlm.support.crossovers import crossovers
from jaxlm.support.numerics import diagonal_of, safe_sqrt
from jaxlm.support.pytree import Node


class Operator(Node):
    """The derivative G′, in whatever form a linear solver keeps it."""

    def mv(self, v: Array) -> Array:
        """G′v."""
        raise NotImplementedError

    def rmv(self, v: Array) -> Array:
        """G′ᵀv."""
        raise NotImplementedError

    def sums(self, left: Scales, right: Scales, power: int, axis: int) -> Array:
        """Σ |leftᵢ G′ᵢⱼ rightⱼ|^power along an axis. Power 0 counts the nonzero entries.

        The entries are scaled before the power is taken, which could otherwise overflow.
        """
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of a square G′."""
        raise NotImplementedError

    def between(self, shift: BlockDiagonal, left: BlockDiagonal, right: Array) -> "Operator":
        """shift + left G′ diag(right), as one operator of the same kind."""
        raise NotImplementedError

    def factor(self, jacobian: "Jacobian", damping: Array, low_precision: bool) -> Solve:
        """F ↦ (JᵀJ + diag(damping))⁻¹JᵀF. In `low_precision`, cond(J) may be squared."""
        raise NotImplementedError

    def factor_square(self, jacobian: "Jacobian", low_precision: bool) -> Solve:
        """F ↦ J⁻¹F. In `low_precision` a few digits will do, as the caller repeats the step."""
        raise NotImplementedError


class Jacobian(NamedTuple):
    """J = diag(shift) + diag(left) G′ diag(right). Only a square J has a shift."""

    operator: Operator
    shift: Array | None
    left: Array
    right: Array

    def mv(self, v: Array) -> Array:
        """Jv."""
        product = self.left * self.operator.mv(self.right * v)
        return product if self.shift is None else product + self.shift * v

    def rmv(self, v: Array) -> Array:
        """Jᵀv."""
        product = self.right * self.operator.rmv(self.left * v)
        return product if self.shift is None else product + self.shift * v

    def around(self, entries: Array) -> Array:
        """J as a dense matrix, given G′ as one."""
        matrix = self.left[:, None] * entries * self.right
        return matrix if self.shift is None else add_diagonal(matrix, self.shift)

    def assembled(self) -> "Jacobian":
        """A dense J with its scales multiplied in, so that each product with it is one kernel."""
        if not isinstance(self.operator, Matrix):
            return self
        matrix = Matrix.of(self.around(self.operator.dense()))
        return Jacobian(matrix, None, jnp.ones_like(self.left), jnp.ones_like(self.right))

    def shifted(self, amount: Array) -> "Jacobian":
        return self._replace(shift=amount if self.shift is None else self.shift + amount)

    def terms(self, v: Array, transpose: bool) -> Array:
        """|J||v|, or |Jᵀ||v|."""
        scales = (self.left * v, self.right) if transpose else (self.left, self.right * v)
        sums = self.operator.sums(*scales, 1, axis=0 if transpose else 1)
        return sums if self.shift is None else sums + jnp.abs(self.shift * v)

    def row_norms(self) -> Array:
        return self._norms(self.operator.sums(self.left, self.right, 2, axis=1))

    def column_norms(self) -> Array:
        return self._norms(self.operator.sums(self.left, self.right, 2, axis=0))

    def _norms(self, squares: Array) -> Array:
        if self.shift is not None:
            diagonal = self.left * self.operator.diagonal() * self.right
            squares += self.shift * (self.shift + 2 * diagonal)
        return safe_sqrt(squares)

    def factor(self, damping: Array, low_precision: bool = True) -> Solve:
        """F ↦ (JᵀJ + diag(damping))⁻¹JᵀF, by the normal equations, or else by QR."""
        return self.operator.factor(self, damping, low_precision)

    def factor_square(self, low_precision: bool = False) -> Solve:
        """F ↦ J⁻¹F by LU. In `low_precision` it may have only a few correct digits."""
        return self.operator.factor_square(self, low_precision)


class Explicit(Operator):
    """An operator that can write itself out, and is factored as a dense matrix by default."""

    def dense(self) -> Array:
        raise NotImplementedError

    def between(self, shift: BlockDiagonal, left: BlockDiagonal, right: Array) -> Operator:
        return Matrix.of(shift.dense() + left.times_dense(self.dense()) * right)

    def factor(self, jacobian: Jacobian, damping: Array, low_precision: bool) -> Solve:
        return kernels.damped(jacobian.around(self.dense()), damping, low_precision)

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        return kernels.general(jacobian.around(self.dense()), low_precision)


class Matrix(Explicit):
    """G′ by its columns. Those of a fit are long and few, so that loops along them vectorise."""

    columns: Array

    @classmethod
    def of(cls, entries: Array) -> "Matrix":
        return cls(entries.T)

    def dense(self) -> Array:
        return self.columns.T

    def mv(self, v: Array) -> Array:
        return v @ self.columns

    def rmv(self, v: Array) -> Array:
        return self.columns @ v

    def sums(self, left: Scales, right: Scales, power: int, axis: int) -> Array:
        return scaled_sums(self.columns, right, left, power, 1 - axis, moderate=False)

    def diagonal(self) -> Array:
        return diagonal_of(self.columns)

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        """The kernel forms J as it factors, which spares XLA a transposition."""
        order, (_, shift, left, right) = len(self.columns), jacobian
        if not (low_precision and factors_in_kernels(order)):
            return super().factor_square(jacobian, low_precision)
        single = order >= crossovers.single_precision_as_formed
        parts = self.columns, jnp.zeros_like(left) if shift is None else shift, left, right
        return Factoring("columns", _lu_factors, kernels.by_lu, single=single).of(parts, True)


def _lu_factors(columns: Array, shift: Array, left: Array, right: Array) -> Sequence[Array]:
    return lapack.lu_with_places(add_diagonal(left[:, None] * columns.T * right, shift))


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    """matrix + diag(diagonal), as one pass that XLA fuses with its neighbours."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal, matrix)
