"""Newton's matrix K at a solution, for the termination test and for the derivative."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian
from jaxlm.support.control import repeat
from jaxlm.support.numerics import epsilon, largest, pad_to, positive_or
from jaxlm.systems.system import System
from jaxlm.verdict.tolerances import tolerances

# ε to this power is the shift δ of rows that are monotone in their unknowns: ten ulps in float32.
# Any other row gets so many ulps, which only keep a pivot from being exactly zero.
_SHIFT_POWER, _SHIFT_ULPS = 0.85, 2
# ε to this power is the damping of least squares, which must be far above a singular value that
# rounding made of zero.
_CUTOFF_POWER = 0.75
# At the slowest contraction that counts, this many passes gain six digits.
_MOST_PASSES = 40
# Each pass of the filter shrinks a null vector by ε/δ.
_FILTER_PASSES = 2


class Linearisation(NamedTuple):
    """v ↦ Kv, and a preconditioner: the inverse of K + δI, or a damped least-squares solve."""

    product: Solve
    approximate: Solve

    @classmethod
    def of(cls, jacobian: Jacobian, system: System, quick: bool) -> Self:
        eps = epsilon(jacobian.right)
        if not system.is_square:
            return cls.of_least_norm(jacobian, quick)
        monotone = system.size if system.convex else system.box.size
        shift = jnp.full(monotone, eps**_SHIFT_POWER, jacobian.right.dtype)
        shifted = jacobian.shifted(pad_to(shift, system.size, _SHIFT_ULPS * eps))
        return cls(jacobian.mv, shifted.factor_square(quick))

    @classmethod
    def of_least_norm(
        cls, jacobian: Jacobian, quick: bool = False, cutoff: Array | float = 0.0
    ) -> Self:
        """By Tikhonov regularisation, which damps the singular values below a cutoff."""
        cutoff = jnp.maximum(cutoff, epsilon(jacobian.right) ** _CUTOFF_POWER)
        damping = jnp.full_like(jacobian.right, cutoff**2)
        return cls(jacobian.mv, jacobian.factor(damping, quick))

    def transposed(self, like: Array) -> "Linearisation":
        pull_backs = (jax.vjp(linear, like)[1] for linear in self)
        return Linearisation(*(lambda v, f=f: f(v)[0] for f in pull_backs))

    def solve(self, rhs: Array, accuracy: float, like: Array) -> tuple[Array, Array]:
        """K⁻¹rhs by iterative refinement, and its relative residual. `accuracy` will do.

        The residual is updated by each correction alone. It thus falls far below the rounding of
        Kv if K is regular, and stays at rhs's part along a left null vector if it is not.
        """
        scale, contraction = largest(rhs), tolerances(rhs).contraction

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            v, rest, error, _ = state
            # Rough factors are in float32, where a tiny right-hand side would underflow.
            size = positive_or(error, 1.0)
            correction = size * self.approximate(rest / size)
            new_error = largest(rest := rest - self.product(correction))
            going = (new_error < contraction * error) & (new_error > accuracy)
            return v + correction, rest, new_error, going

        # The first pass may raise the residual, as a least-squares one can.
        unit = rhs / positive_or(scale, 1.0)
        start: tuple[Array, ...] = jnp.zeros_like(like), unit, scale * jnp.inf, scale > 0
        v, _, error, _ = repeat(lambda state: state[3], refine, start, _MOST_PASSES)
        return scale * v, jnp.where(scale == 0, 0, error)

    def leftover(self, rhs: Array) -> Array:
        """The part of rhs that no v removes, which lies along K's left null vectors."""
        return rhs - self.product(self.approximate(rhs))

    def filtered(self, v: Array, passes: int = _FILTER_PASSES) -> Array:
        """v without its part along K's null vectors."""
        return lax.fori_loop(0, passes, lambda _, v: self.approximate(self.product(v)), v)
