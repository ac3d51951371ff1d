"""Inexact steps from Jacobian products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxlm.linalg.block_diagonal import BlockDiagonal
from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.linalg.products import Scales
from jaxlm.linalg.solvers.base import Differentiable, LinearSolver
from jaxlm.support.numerics import epsilon, norm, positive_or
from jaxlm.support.parameters import count
from jaxlm.support.pytree import replace, static


class _Settings(NamedTuple):
    probes: int = 8  # Norms come from so many products. They only set scales, so that will do.
    # The forcing term of an inexact Newton step is clip(η‖F‖, least, η), which keeps convergence
    # quadratic. An exact step aims for ε to the last power.
    forcing: float = 1e-3
    least_forcing: float = 1e-6
    exact_power: float = 0.8


settings = _Settings()


class MatrixFree(LinearSolver):
    """Solve (JᵀJ + λI)d = −JᵀF by conjugate gradients, from Jacobian products alone.

    Memory is O(n). The inner tolerance tightens as ‖F‖ falls. An inner solve that stops short
    only gives a poorer step, but in a derivative it gives NaN rather than a wrong number.

    Args:
        preconditioner: A symmetric positive definite linear function of a flat vector of
            unknowns that approximates (JᵀJ)⁻¹.
        max_inner_steps: The limit of each inner solve; ten times the unknowns by default.

    Examples:
        >>> problem = jaxlm.Equations(lambda x: x**3 + jnp.roll(x, 1) / 10 - 8.2)
        >>> sol = jaxlm.solve(problem, jnp.ones(1000), linear_solver=jaxlm.MatrixFree())
        >>> print(sol.x[0].round(3))
        2.0
    """

    preconditioner: Callable[[Array], Array] | None = static(default=None)
    max_inner_steps: int | None = count(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.preconditioner is None or callable(self.preconditioner)):
            raise TypeError(f"preconditioner must be a function, but is {self.preconditioner!r}")

    @property
    def is_direct(self) -> bool:
        return False

    def linearize(self, system: Differentiable, x: Array) -> Operator:
        return Products(x, system.fn, system.rows, self)


class Products(Operator):
    """G′ at x through automatic differentiation."""

    x: Array
    fn: Callable[[Array], Array] = static()
    rows: int = static()
    options: MatrixFree = static()

    def mv(self, v: Array) -> Array:
        return jax.jvp(self.fn, (self.x,), (v,))[1]

    def rmv(self, v: Array) -> Array:
        return jax.vjp(self.fn, self.x)[1](v)[0]

    def sums(self, left: Scales, right: Scales, power: int, axis: int) -> Array:
        """An estimate: a product with random signs has the size of each row's 2-norm."""
        left, right = left * jnp.ones(self.rows, self.x.dtype), right * jnp.ones_like(self.x)
        product, outer, inner = (self.mv, left, right) if axis else (self.rmv, right, left)
        if power == 0:  # The pattern is unknown, so it counts as full.
            return jnp.full_like(outer, inner.size)
        return _expectation(lambda probe: jnp.abs(outer * product(inner * probe)) ** power, inner)

    def diagonal(self) -> Array:
        return _expectation(lambda probe: probe * self.mv(probe), self.x)

    def between(self, shift: BlockDiagonal, left: BlockDiagonal, right: Array) -> Operator:
        linear = jax.linearize(self.fn, self.x)[1]
        return replace(self, fn=lambda v: shift.mv(v) + left.mv(linear(right * v)))

    def factor_square(self, jacobian: Jacobian, low_precision: bool) -> Solve:
        return self.factor(jacobian, jnp.zeros((), self.x.dtype), low_precision)

    def factor(self, jacobian: Jacobian, damping: Array, low_precision: bool) -> Solve:
        linear = jax.linearize(self.fn, self.x)[1]
        jacobian = jacobian._replace(operator=replace(self, fn=linear))
        tightest = epsilon(self.x) ** settings.exact_power
        # The user's preconditioner acts on the unknowns in the user's units.
        given, columns = self.options.preconditioner, positive_or(jnp.abs(jacobian.right), 1.0)

        def solve(rhs: Array) -> Array:
            loose = jnp.clip(settings.forcing * norm(rhs), settings.least_forcing, settings.forcing)
            tolerance = jnp.where(low_precision, loose, tightest)
            return cg(
                lambda v: jacobian.rmv(jacobian.mv(v)) + damping * v,
                jacobian.rmv(rhs),
                tol=lax.stop_gradient(tolerance),
                maxiter=self.options.max_inner_steps,
                M=None if given is None else lambda v: given(v / columns) / columns,
            )[0]

        return solve


def _expectation(fn: Callable[[Array], Array], like: Array) -> Array:
    """The mean of fn over fixed random vectors of nearly ±1: exact ±1 could cancel."""
    shape = settings.probes, like.size
    uniform = jax.random.uniform(jax.random.key(0), shape, like.dtype, -0.2, 0.2)
    return jnp.mean(jax.vmap(fn)(uniform + jnp.copysign(0.9, uniform)), axis=0)
