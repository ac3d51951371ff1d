"""Newton's matrix K at a solution, for the termination test and for the derivative."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian
from jaxlm.support.control import repeat
from jaxlm.support.numerics import norm_inf, pad_to, positive_or
from jaxlm.systems.system import System
from jaxlm.termination.tolerances import tolerances


class Linearisation(NamedTuple):
    """v ↦ Kv, and a preconditioner: the inverse of K + δI, or a damped least-squares solve."""

    product: Solve
    approximate: Solve

    @classmethod
    def of(cls, jacobian: Jacobian, system: System, low_precision: bool) -> Self:
        tol = tolerances(jacobian.right)
        if not system.is_square:
            return cls.of_least_norm(jacobian, low_precision)
        shift = jnp.full(system.monotone_rows, tol.eps**tol.shift_power, jacobian.right.dtype)
        shifted = jacobian.shifted(pad_to(shift, system.size, 2 * tol.eps))
        return cls(jacobian.mv, shifted.factor_square(low_precision))

    @classmethod
    def of_least_norm(
        cls, jacobian: Jacobian, low_precision: bool = False, cutoff: Array | float = 0.0
    ) -> Self:
        """By Tikhonov regularisation, which damps the singular values below a cutoff."""
        tol = tolerances(jacobian.right)
        cutoff = jnp.maximum(cutoff, tol.eps**tol.cutoff_power)
        damping = jnp.full_like(jacobian.right, cutoff**2)
        return cls(jacobian.mv, jacobian.factor(damping, low_precision))

    def transposed(self, like: Array) -> "Linearisation":
        pull_backs = (jax.vjp(linear, like)[1] for linear in self)
        return Linearisation(*(lambda v, f=f: f(v)[0] for f in pull_backs))

    def solve(self, rhs: Array, accuracy: float, like: Array) -> tuple[Array, Array]:
        """K⁻¹rhs by iterative refinement, and its relative residual. `accuracy` will do.

        The residual is updated by each correction alone. It thus falls far below the rounding of
        Kv if K is regular, and stays at rhs's part along a left null vector if it is not.
        """
        scale, tol = norm_inf(rhs), tolerances(rhs)

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            v, rest, error, _ = state
            # The factors may be in float32, where a tiny right-hand side would underflow.
            size = positive_or(error, 1.0)
            correction = size * self.approximate(rest / size)
            new_error = norm_inf(rest := rest - self.product(correction))
            going = (new_error < tol.contraction * error) & (new_error > accuracy)
            return v + correction, rest, new_error, going

        # The first pass may raise the residual, as a least-squares one can.
        unit = rhs / positive_or(scale, 1.0)
        start: tuple[Array, ...] = jnp.zeros_like(like), unit, scale * jnp.inf, scale > 0
        v, _, error, _ = repeat(lambda state: state[3], refine, start, tol.refinements)
        return scale * v, jnp.where(scale == 0, 0, error)

    def leftover(self, rhs: Array) -> Array:
        """The part of rhs that no v removes, which lies along K's left null vectors."""
        return rhs - self.product(self.approximate(rhs))

    def filtered(self, v: Array, passes: int | None = None) -> Array:
        """v without its part along K's null vectors."""
        passes = passes or tolerances(v).filter_passes
        return lax.fori_loop(0, passes, lambda _, v: self.approximate(self.product(v)), v)
