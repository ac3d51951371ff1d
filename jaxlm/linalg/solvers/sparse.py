"""Sparse Jacobians from coloured forward passes, factored within a band."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg import coordinates
from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.linalg.kernels import Solve, banded
from jaxlm.linalg.operators import Jacobian, Operator
from jaxlm.linalg.reading import as_pattern
from jaxlm.linalg.solvers.base import AnyProblem, Differentiable, LinearSolver
from jaxlm.support.parameters import count
from jaxlm.support.pytree import assign, replace, static


class Sparse(LinearSolver):
    """Form only the nonzeros of the Jacobian, reorder them into a band, and factor that.

    With n unknowns and a band of width b, a step takes O(nb²) time and O(nb) memory.

    Args:
        pattern: Where the Jacobian of `fn` can be nonzero, as a `scipy.sparse`, BCOO or dense
            matrix. By default it is read from a matrix problem's data, or detected from `fn`,
            which needs the `sparse` extra.
        max_bytes: Refuse a pattern whose factors are larger than this, 2 GiB by default.

    Examples:
        >>> import scipy.sparse
        >>> M = scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
        >>> sol = jaxlm.solve(jaxlm.LCP(M, -np.ones(500)), linear_solver=jaxlm.Sparse())
        >>> print(sol.x[250].round(3))
        0.5
    """

    pattern: Any = static(default=None)
    max_bytes: int = count(2**31)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pattern is not None:
            assign(self, pattern=as_pattern("pattern", self.pattern))

    def prepare(self, problem: AnyProblem) -> tuple[LinearSolver, AnyProblem]:
        problem, pattern = problem.sparsity(self.pattern)
        return replace(self, pattern=pattern), problem

    def for_gradient(self) -> LinearSolver:
        matrix = self.pattern.to_scipy()
        return replace(self, pattern=Pattern.of(matrix.T @ matrix))

    def fits(self, system: Differentiable) -> bool:
        return self._bytes(system) <= self.max_bytes

    def linearize(self, system: Differentiable, x: Array) -> Operator:
        if not self.fits(system):
            raise ValueError(
                "This pattern fills in too much: its factors take "
                f"{self._bytes(system) / 2**30:.3g} GiB, over the limit of "
                f"{self.max_bytes / 2**30:.3g} GiB. Pass linear_solver=jaxlm.MatrixFree(), or "
                "raise the limit with jaxlm.Sparse(max_bytes=...)."
            )
        pattern = self._pattern(system)
        colours = _colour_columns(pattern)
        seeds = jax.nn.one_hot(colours, colours.max() + 1, dtype=x.dtype, axis=0)
        compressed = jax.vmap(lambda seed: jax.jvp(system.fn, (x,), (seed,))[1])(seeds)
        return SparseMatrix(
            Coordinates(compressed[colours[pattern.columns], pattern.rows], pattern)
        )

    def _pattern(self, system: Differentiable) -> Pattern:
        if self.pattern is not None:
            return self.pattern
        assert system.matrix is not None
        return Pattern.of(system.matrix.coordinates().pattern.to_scipy())

    def _bytes(self, system: Differentiable) -> int:
        return _band(self._pattern(system)).entries_held * system.dtype.itemsize


class SparseMatrix(Operator):
    entries: Coordinates

    def mv(self, v: Array) -> Array:
        return self.entries @ v

    def rmv(self, v: Array) -> Array:
        return self.entries.T @ v

    def sums(self, left: Array, right: Array, power: int, axis: int) -> Array:
        return coordinates.scaled_sums(self.entries, left, right, power, axis)

    def diagonal(self) -> Array:
        return self.entries.diagonal()

    def factor_square(self, jacobian: Jacobian, quick: bool) -> Solve:
        return banded.factor(self._assemble(jacobian))

    def factor(self, jacobian: Jacobian, damping: Array, quick: bool) -> Solve:
        # With K = JΛ^(−½), solve [I Kᵀ; K −I](u, r) = (0, F) and take Λ^(−½)u. That system has
        # J's sparsity, and the square root of the condition number of JᵀJ + Λ.
        tiny = jnp.finfo(self.entries.dtype).tiny ** 0.5
        matrix = self._assemble(jacobian)
        rows, size = matrix.shape
        scale = jnp.broadcast_to(1 / jnp.sqrt(jnp.maximum(damping, tiny)), (size,))
        scaled = matrix * scale[matrix.pattern.columns]
        parts = [
            (coordinates.identity(size, matrix.dtype), 0, 0),
            (scaled.T, 0, size),
            (scaled, size, 0),
            (-coordinates.identity(rows, matrix.dtype), size, size),
        ]
        solve = banded.factor(coordinates.gather(parts, (size + rows, size + rows)))
        return lambda rhs: scale * solve(jnp.pad(rhs, (size, 0)))[:size]

    def _assemble(self, jacobian: Jacobian) -> Coordinates:
        pattern = self.entries.pattern
        scale = jacobian.left[pattern.rows] * jacobian.right[pattern.columns]
        matrix = Coordinates(scale * self.entries.values, pattern)
        if jacobian.shift is None:
            return matrix
        return matrix + coordinates.identity(pattern.shape[0], matrix.dtype) * jacobian.shift


def _band(pattern: Pattern) -> banded.Band:
    """The band of a square pattern, or else of [0 Jᵀ; J 0]; the unknowns come first in both."""
    rows, size = pattern.shape
    if rows == size:
        return banded.find_band(pattern)
    return banded.find_band(Pattern(pattern.rows + size, pattern.columns, (rows + size,) * 2))


@functools.lru_cache(maxsize=8)
def _colour_columns(pattern: Pattern) -> np.ndarray:
    """Colour the columns so that no row meets a colour twice: cycle along the band."""
    rows, size = pattern.shape
    place = np.argsort(np.argsort(_band(pattern).position[:size]))
    first, last = np.full(rows, size), np.zeros(rows, int)
    np.minimum.at(first, pattern.rows, place[pattern.columns])
    np.maximum.at(last, pattern.rows, place[pattern.columns])
    return (place % (np.max(last - first, initial=0) + 1)).astype(np.int32)
