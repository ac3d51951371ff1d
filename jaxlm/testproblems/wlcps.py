"""Random weighted linear complementarity problems. All can be drawn under `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.problems.base import Variables
from jaxlm.problems.centering import CenteringQP
from jaxlm.problems.wlcp import WLCP
from jaxlm.support.parameters import checked_count
from jaxlm.support.pytree import replace


def random_centering_qp(
    key: Array, n: int, m: int | None = None, *, zero_share: float = 0.0, dtype: Any = float
) -> tuple[CenteringQP, Variables]:
    """The problem that three of the papers test on, and its solution.

    A is normal and M = BBᵀ/‖BBᵀ‖₂; B, x and f are uniform on [0, 1]. Then b = Ax, s = Mx + f,
    y = 0 and w = x∘s.

    Args:
        key: A PRNG key.
        n: The length of x.
        m: The number of equations, n // 2 by default.
        zero_share: The fraction of the weights that are zero. There x or s is zero, by turns, and f
            is adjusted to match.
        dtype: The precision, JAX's default if not given.

    Returns:
        The problem, and its solution as a named tuple (x, s, y).

    Examples:
        >>> problem, known = jaxlm.testproblems.random_centering_qp(jax.random.key(0), n=8)
        >>> print(jnp.allclose(jaxlm.solve(problem).x, known.x, atol=1e-3))
        True
    """
    if not 0 <= zero_share <= 1:
        raise ValueError(f"zero_share must be in [0, 1], but is {zero_share}")
    key, own = jax.random.split(key)
    B = jax.random.uniform(own, (checked_count("n", n), n), dtype)
    gram = jnp.matmul(B, B.T, precision="highest")
    return _planted(key, gram / _spectral_norm(gram), m, round(zero_share * n))


def random_wlcp(
    key: Array,
    n: int,
    m: int | None = None,
    *,
    zero_share: float = 0.0,
    mixed: bool = False,
    dtype: Any = float,
) -> tuple[WLCP, Variables]:
    """`random_centering_qp` as a `WLCP`: family (i) of Tian, Yu and Yuan.

    Args:
        key: A PRNG key.
        n: The length of x.
        m: The length of y, n // 2 by default.
        zero_share: The fraction of the weights that are zero.
        mixed: Whether to multiply the equations by a random invertible matrix. P, Q and R become
            dense, and the solution stays.
        dtype: The precision, JAX's default if not given.

    Examples:
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> problems, known = jax.vmap(lambda key: jaxlm.testproblems.random_wlcp(key, 8))(keys)
        >>> problems.P.shape, known.x.shape
        ((100, 12, 8), (100, 8))
    """
    program, known = random_centering_qp(key, n, m, zero_share=zero_share, dtype=dtype)
    problem = program.to_wlcp()
    if not mixed:
        return problem, known
    rows = len(problem.a)
    noise = jax.random.normal(jax.random.fold_in(key, 2), (rows, rows), dtype)
    mixer = jnp.eye(rows, dtype=dtype) + (noise - noise.T) / rows**0.5  # No singular value below 1.
    parts = jax.tree.leaves((problem.P, problem.Q, problem.R, problem.a))
    P, Q, R, a = (jnp.matmul(mixer, part, precision="highest") for part in parts)
    return WLCP(P, Q, R, a, problem.w), known


def noisy_wlcp(
    key: Array, n: int, m: int | None = None, *, noise: float = 1e-4, dtype: Any = float
) -> tuple[WLCP, Variables]:
    """Family (ii) of Tian, Yu and Yuan: M is diagonal and uniform, and a is perturbed.

    Args:
        key: A PRNG key.
        n: The length of x.
        m: The length of y, n // 2 by default.
        noise: The first two entries of a are lowered by one uniform multiple of this.
        dtype: The precision, JAX's default if not given.

    Returns:
        The problem, and the solution that it has without the noise.

    Examples:
        >>> problem, near = jaxlm.testproblems.noisy_wlcp(jax.random.key(0), n=8)
        >>> print(jnp.allclose(jaxlm.solve(problem).x, near.x, atol=1e-2))
        True
    """
    key, own = jax.random.split(key)
    draws = jax.random.uniform(own, (checked_count("n", n) + 1,), dtype)
    program, known = _planted(key, jnp.diag(draws[:n]), m, zeros=0)
    problem = program.to_wlcp()
    return replace(problem, a=problem.a.at[:2].add(-noise * draws[n])), known


def _planted(key: Array, M: Array, m: int | None, zeros: int) -> tuple[CenteringQP, Variables]:
    n = len(M)
    m = n // 2 if m is None else checked_count("m", m, least=0)
    if m > n:
        raise ValueError(f"m must be at most n = {n}, but is {m}")
    for_matrix, for_vectors = jax.random.split(key)
    A = jax.random.normal(for_matrix, (m, n), M.dtype)
    x, f = jax.random.uniform(for_vectors, (2, n), M.dtype)
    index = jnp.arange(n)
    # At least m entries of x stay positive, so that y is unique.
    x_is_zero = (index < min(zeros, 2 * (n - m))) & (index % 2 == 1)
    x = jnp.where(x_is_zero, 0, x)
    curvature = jnp.matmul(M, x, precision="highest")
    s = jnp.where((index < zeros) & ~x_is_zero, 0, curvature + f)
    problem = CenteringQP(M, s - curvature, A, jnp.matmul(A, x, precision="highest"), x * s)
    return problem, Variables(x, s, jnp.zeros(m, M.dtype))


def _spectral_norm(gram: Array) -> Array:
    """By power iteration: a positive matrix's top eigenvalue stands well clear of the rest."""

    def multiply(_: Array, v: Array) -> Array:
        return jnp.matmul(gram, v / jnp.linalg.norm(v), precision="highest")

    return jnp.linalg.norm(lax.fori_loop(0, 30, multiply, jnp.ones_like(gram[0])))
