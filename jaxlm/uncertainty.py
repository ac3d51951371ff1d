"""The covariance of a fit's parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.kernels import lapack
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.problems.base import Variables
from jaxlm.problems.fits import LeastSquares
from jaxlm.problems.tracing.rewriting import as_call
from jaxlm.running.batch import Batch, in_chunks
from jaxlm.solution import Solution
from jaxlm.support.compiling import jitted
from jaxlm.support.numerics import epsilon, positive_or, safe_norm, safe_sqrt
from jaxlm.support.pytree import replace
from jaxlm.systems.system import System


def covariance(problem: LeastSquares, sol: Solution, *, absolute_sigma: bool = False) -> Array:
    """The covariance s²(JᵀJ)⁻¹ of a fit's n parameters, as SciPy's `curve_fit` gives it.

    J is the Jacobian of the m residuals at the solution, and s² = 2 cost / (m − n). A parameter
    that equal bounds fix does not count, and has zeros in its row and column. Other bounds play no
    part. A parameter that the data do not determine has infinity there, and the others keep their
    finite values. An instance that was not solved is all NaN. Rows that `where` drops do not
    count. With a robust loss, s² is Huber's estimate, which allows for the outliers. For
    `poisson_residuals`, JᵀJ is Fisher's information and s² is Pearson's χ² / (m − n).

    Args:
        problem: The problem that was solved.
        sol: Its solution, from `solve` or `solve_batch`.
        absolute_sigma: Whether the residuals are already divided by their true σ. Then s² = 1,
            unless the loss is robust: σ says nothing of the outliers.

    Returns:
        Shape (n, n), or (batch, n, n). A pytree's parameters are in the order of
        `jax.tree.leaves`, which sorts the keys of a dict.

    Examples:
        >>> mean = jaxlm.LeastSquares(lambda x: x - np.array([1.0, 2.0, 6.0]))
        >>> print(jaxlm.covariance(mean, jaxlm.solve(mean, 0.0)).round(2))
        [[2.33]]
    """
    if not isinstance(problem, LeastSquares):
        raise TypeError(f"problem must be a LeastSquares, but is a {type(problem).__name__}")
    if not isinstance(sol, Solution):
        raise TypeError(f"sol must be the Solution of the fit, but is a {type(sol).__name__}")
    if sol.success.ndim > 1:
        raise ValueError("sol has several batch axes. Use jax.vmap for all but one.")
    traced, point, ranks, _ = problem.prepare(sol, batch=sol.success.ndim == 1)
    inputs, one = (traced, point, sol.success), _WITH_SIGMA[bool(absolute_sigma)]
    pairs = zip(jax.tree.leaves(inputs), [*ranks, 0], strict=True)
    mapped = tuple(jnp.ndim(leaf) > rank for leaf, rank in pairs)
    if not any(mapped):
        return one(inputs)
    lengths = {
        len(a) for a, has_axis in zip(jax.tree.leaves(inputs), mapped, strict=True) if has_axis
    }
    if len(lengths) > 1 or not mapped[-1]:
        raise ValueError("problem and sol must hold the same instances, but differ in length")
    return in_chunks(one, Batch(mapped, len(sol)), len(sol), inputs)


def _of_instance(absolute_sigma: bool, inputs: tuple[LeastSquares, Variables, Array]) -> Array:
    problem, point, solved = inputs
    problem = problem.in_precision(problem.fn.dtype)
    # With μ expected counts, 2√μ has the slope μ′/√μ whose square is Fisher's information.
    system = _with_counts_as(lambda mean, _: 2 * safe_sqrt(mean), problem)
    x = problem.pack(point, jnp.ones(system.size))
    jacobian = Dense().linearize(system, x).dense()  # type: ignore[attr-defined]
    free = jnp.ones(x.shape, bool)
    if (domain := system.domain) is not None:
        free = domain.lower < domain.upper
    inverse, undetermined = _inverse_gram(jnp.where(solved & free, jacobian, 0))
    if not absolute_sigma or problem.loss != "linear":
        value = _with_counts_as(
            lambda mean, n: (mean - n) / positive_or(safe_sqrt(mean), 1.0), problem
        ).fn(x)
        spare = jnp.sum(problem.present()) - jnp.sum(free)
        scatter = _scatter(problem, jnp.where(solved, value, 0))
        inverse *= scatter / jnp.maximum(spare, 1).astype(x.dtype)
        undetermined |= spare <= 0
    inverse = jnp.where(undetermined | undetermined[:, None], jnp.inf, inverse)
    inverse = jnp.where(free & free[:, None], inverse, 0)
    return jnp.where(solved, inverse, jnp.nan)


def _with_counts_as(residuals: Callable[[Array, Array], Array], problem: LeastSquares) -> System:
    """The fit without its loss, and with these residuals of (μ, n) in place of the deviance."""

    def rewrite(equation: Any) -> Any:
        is_deviance = equation.params.get("name") == "poisson_deviance"
        return as_call(residuals, equation) if is_deviance else equation

    return replace(problem, loss="linear", fn=problem.fn.changed(rewrite)).system()


def _scatter(problem: LeastSquares, residuals: Array) -> Array:
    """Huber's Σψ² / (mean ψ′)², where ψ is the slope of the loss. Without one, this is ‖F‖²."""
    slope = jax.grad(lambda r: jnp.sum(problem.tempered(r) ** 2) / 2)
    pulls, curvatures = jax.jvp(slope, (residuals,), (problem.present().astype(residuals.dtype),))
    return pulls @ pulls / jnp.mean(curvatures, where=problem.present()) ** 2


_WITH_SIGMA = {flag: jitted()(functools.partial(_of_instance, flag)) for flag in (False, True)}


def _inverse_gram(jacobian: Array) -> tuple[Array, Array]:
    """(JᵀJ)⁻¹ on the directions that J determines, and the parameters with a part in others."""
    (rows, size), frozen, eps = jacobian.shape, lax.stop_gradient(jacobian), epsilon(jacobian)
    lengths = positive_or(jax.vmap(safe_norm, 1)(frozen), 1.0)
    # A GPU decomposes a batch at once only if its matrices are small, as J's triangle is.
    _, triangle = lapack.qr(jnp.pad(frozen / lengths, ((0, max(size - rows, 0)), (0, 0))))
    values, vectors = lapack.singular_vectors(triangle)
    known = values > 4 * eps * max(rows, size) ** 0.5 * values[0]
    # A null vector is only known to within rounding, magnified by the least of the other values.
    noise = 100 * eps * values[0] / jnp.min(jnp.where(known, values, jnp.inf))
    undetermined = jnp.any(~known[:, None] & (jnp.abs(vectors) > jnp.minimum(noise, 0.01)), axis=0)

    # The SVD has no derivative where its values coincide, so it only supplies a basis T in which
    # (JT)ᵀJT = I − E with E = 0. The series I + E + E² is then exact to second derivatives.
    basis = vectors.T * jnp.where(known, 1 / values, 0) / lengths[:, None]
    white, eye = jacobian @ basis, jnp.diag(known.astype(values.dtype))
    error = eye - white.T @ white
    return basis @ (eye + error + error @ error) @ basis.T, undetermined
