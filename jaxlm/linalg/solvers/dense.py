"""`jax.jacfwd` and a dense factorisation."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Matrix, Operator
from jaxlm.linalg.solvers.base import Differentiable, LinearSolver
from jaxlm.support.memory import fits_side_by_side, in_parts
from jaxlm.support.parameters import count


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

    def fits(self, system: Differentiable) -> bool:
        return _bytes(system) <= self.max_bytes

    def linearize(self, system: Differentiable, x: Array) -> Operator:
        if not self.fits(system):
            raise ValueError(
                f"A dense {system.rows} × {system.size} Jacobian takes "
                f"{_bytes(system) / 2**30:.3g} GiB of memory, over the limit of "
                f"{self.max_bytes / 2**30:.3g} GiB. Pass linear_solver=jaxlm.Sparse() or "
                "jaxlm.MatrixFree(), or raise the limit with jaxlm.Dense(max_bytes=...)."
            )
        if fits_side_by_side(system.fn, x, system.size):
            return Matrix.of(jax.jacfwd(system.fn)(x))
        columns = in_parts(
            lambda seed: jax.jvp(system.fn, (x,), (seed,))[1], jnp.eye(x.size, dtype=x.dtype)
        )
        return Matrix.of(columns.T)


def _bytes(system: Differentiable) -> int:
    return max(system.rows, system.size) * system.size * system.dtype.itemsize
