"""The interface between methods and linear algebra.

A `LinearSolver` turns G into an `Operator`, its derivative G′ at a point. Every reformulation
and scaling of G has a `Jacobian` of one shape around that operator, and methods factor that.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jax import Array

from jaxlm.numerics import safe_sqrt
from jaxlm.parameters import Tunable
from jaxlm.pytree import Node
from jaxlm.system import System

if TYPE_CHECKING:
    from jaxlm.problems.base import Problem

Solve = Callable[[Array], Array]


class Operator(Node):
    """The derivative G′, in whatever form a linear solver keeps it."""

    def mv(self, v: Array) -> Array:
        """G′v."""
        raise NotImplementedError

    def rmv(self, v: Array) -> Array:
        """G′ᵀv."""
        raise NotImplementedError

    def sums(self, left: Array, right: Array, power: int, axis: int) -> Array:
        """Σ |leftᵢ G′ᵢⱼ rightⱼ|^power along an axis. Power 0 counts the nonzero entries.

        The entries are scaled before the power is taken, which could otherwise overflow.
        """
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of a square G′."""
        raise NotImplementedError

    def factor(self, jacobian: "Jacobian", damping: Array, quick: bool) -> Solve:
        """F ↦ (JᵀJ + diag(damping))⁻¹JᵀF. If `quick`, the condition number may be squared."""
        raise NotImplementedError

    def factor_square(self, jacobian: "Jacobian", quick: bool) -> Solve:
        """F ↦ J⁻¹F. If `quick`, a few correct digits will do: the caller repeats the step."""
        raise NotImplementedError


class Jacobian(NamedTuple):
    """J = diag(shift) + diag(left) G′ diag(right). Only a square J has a shift."""

    operator: Operator
    shift: Array | None
    left: Array
    right: Array

    def mv(self, v: Array) -> Array:
        product = self.left * self.operator.mv(self.right * v)
        return product if self.shift is None else product + self.shift * v

    def rmv(self, v: Array) -> Array:
        product = self.right * self.operator.rmv(self.left * v)
        return product if self.shift is None else product + self.shift * v

    def shifted(self, amount: Array) -> "Jacobian":
        return self._replace(shift=amount if self.shift is None else self.shift + amount)

    def row_norms(self) -> Array:
        return self._norms(self.operator.sums(self.left, self.right, 2, axis=1))

    def column_norms(self) -> Array:
        return self._norms(self.operator.sums(self.left, self.right, 2, axis=0))

    def _norms(self, squares: Array) -> Array:
        if self.shift is not None:
            diagonal = self.left * self.operator.diagonal() * self.right
            squares += self.shift * (self.shift + 2 * diagonal)
        return safe_sqrt(squares)

    def factor(self, damping: Array, quick: bool = True) -> Solve:
        return self.operator.factor(self, damping, quick)

    def factor_square(self, quick: bool) -> Solve:
        return self.operator.factor_square(self, quick)


class LinearSolver(Tunable):
    """A way to form and factor Jacobians."""

    def prepare(self, problem: "Problem") -> tuple["LinearSolver", "Problem"]:
        """Do the work that needs concrete data, before anything is traced."""
        return self, problem

    def linearize(self, system: System, x: Array) -> Operator:
        """G′ at x."""
        raise NotImplementedError

    def for_gradient(self) -> "LinearSolver":
        """The solver to use on ∇½‖G‖² in place of G."""
        return self

    @property
    def is_direct(self) -> bool:
        """Whether solves come from a factorisation, and so cannot stop short."""
        return True
