"""What a linear solver provides, and the little that it needs to know of a problem."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

from jax import Array

from jaxlm.linalg.coordinates import Pattern
from jaxlm.linalg.operators import Operator
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.support.parameters import Tunable


class Differentiable(Protocol):
    """A function from `size` unknowns to `rows` values, with its Jacobian if that is constant."""

    @property
    def fn(self) -> Callable[[Array], Array]: ...
    @property
    def size(self) -> int: ...
    @property
    def rows(self) -> int: ...
    @property
    def dtype(self) -> Any: ...
    @property
    def matrix(self) -> Blocks | None: ...
    @property
    def convex(self) -> bool: ...


class HasSparsity(Protocol):
    def sparsity(self, pattern: Pattern | None) -> tuple[Self, Pattern | None]: ...
    def evident_sparsity(self) -> Pattern | None: ...
    def densified(self, largest: int) -> Self: ...


AnyProblem = TypeVar("AnyProblem", bound=HasSparsity)


class LinearSolver(Tunable):
    """A way to form and factor Jacobians."""

    def prepare(self, problem: AnyProblem) -> tuple["LinearSolver", AnyProblem]:
        """Do the work that needs concrete data, before anything is traced."""
        return self, problem

    def linearize(self, system: Differentiable, x: Array) -> Operator:
        """G′ at x."""
        raise NotImplementedError

    def factors_on_host(self, system: Differentiable) -> bool:
        """Whether the factors are kept outside XLA, where instances must take turns."""
        return False

    def misses_entries(self, system: Differentiable, x: Array) -> Array | bool:
        """Whether G′ has a nonzero at x that this solver takes for a zero."""
        return False

    def for_gradient(self) -> "LinearSolver":
        """The solver to use on ∇½‖G‖² in place of G."""
        return self

    @property
    def is_direct(self) -> bool:
        """Whether solves come from a factorisation, and so cannot stop short."""
        return True
