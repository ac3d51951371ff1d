"""Sufficient matrices, cones and markets, each with its solution. All can be drawn under `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.problems.base import Variables
from jaxlm.problems.cones import checked_cones
from jaxlm.problems.fisher import FisherMarket
from jaxlm.problems.lcp import LCP
from jaxlm.problems.wlcp import WLCP
from jaxlm.support.compiling import own_settings
from jaxlm.support.parameters import checked_count
from jaxlm.systems.cones.product import product_of


def csizmadia_lcp(n: int, w: float = 0.0, *, dtype: Any = float) -> tuple[LCP, Variables]:
    """The LCP with Csizmadia's matrix: 1 on the diagonal, and −1 below it.

    M is a P-matrix whose handicap κ is at least 2²ⁿ⁻⁸ − ¼. At w = 0, q = e − Me as in the
    literature, so that x = s = e is feasible, and the solution is x = 0. With a weight, q is chosen
    so that x = s = √w e, and M's condition number of about 2ⁿ limits what can be recovered.

    Args:
        n: The order of M.
        w: The weight of every pair.
        dtype: The precision, JAX's default if not given.

    Returns:
        The problem, and its only solution as a named tuple (x, s, y).

    Examples:
        >>> problem, known = jaxlm.testproblems.csizmadia_lcp(4)
        >>> print(known.s, jaxlm.solve(problem).x.max())
        [0. 1. 2. 3.] 0.0
    """
    M = jnp.asarray(np.eye(checked_count("n", n)) - np.tri(n, k=-1), dtype)
    x, counts = jnp.sqrt(jnp.full(n, w, dtype)), jnp.arange(n, dtype=dtype)
    q = jnp.where(x > 0, x * counts, counts)
    return LCP(M, q, x * x), Variables(x, jnp.where(x > 0, x, q))


@own_settings()
def random_sufficient_lcp(
    key: Array, n: int, *, spread: float = 10.0, dtype: Any = float
) -> tuple[LCP, Variables]:
    """A weighted LCP with a sufficient, or P*(κ), matrix that is seldom monotone.

    M = DA, where A is positive definite but not symmetric, and D is diagonal with entries between
    1 and `spread`. So κ ≤ (spread − 1)/4. x and s are uniform on [0.1, 1.1], and w = x∘s.

    Args:
        key: A PRNG key.
        n: The order of M.
        spread: The largest ratio of two of D's entries.
        dtype: The precision, JAX's default if not given.

    Examples:
        >>> problem, known = jaxlm.testproblems.random_sufficient_lcp(jax.random.key(0), 6)
        >>> print(jnp.allclose(jaxlm.solve(problem).x, known.x, atol=1e-3))
        True
    """
    own, key = jax.random.split(key)
    powers, x, s = jax.random.uniform(own, (3, checked_count("n", n)), dtype)
    M, x, s = spread ** powers[:, None] * _monotone(key, n, dtype), x + 0.1, s + 0.1
    return LCP(M, s - M @ x, x * s), Variables(x, s)


@own_settings()
def random_cone_wlcp(
    key: Array, cones: Any, m: int = 0, *, w: float = 1.0, dtype: Any = float
) -> tuple[WLCP, Variables]:
    """The monotone problem Ax = b, s = Mx + f − Aᵀy and x∘s = we over any cones.

    A and y are normal, and M is positive definite but not symmetric. With a normal z, x and s are
    (√(z² + 4we) ± z)/2. At w = 0 they are thus complementary, and strictly so.

    Args:
        key: A PRNG key.
        cones: Sizes of second-order cones, and `PSD(k)`.
        m: The number of equations. At w = 0, too many leave y undetermined.
        w: The weight, a multiple of the identity e.
        dtype: The precision, JAX's default if not given.

    Examples:
        >>> cones = 3, jaxlm.PSD(3)
        >>> problem, known = jaxlm.testproblems.random_cone_wlcp(jax.random.key(0), cones, m=2)
        >>> print(jnp.allclose(jaxlm.solve(problem).x, known.x, atol=1e-3))
        True
    """
    product = product_of(checked_cones(cones) or (1,) * len(cones))
    n, m, keys = sum(product.sizes), checked_count("m", m, least=0), jax.random.split(key, 4)
    if m > n:
        raise ValueError(f"m must be at most the cones' {n} unknowns, but is {m}")
    A, z, y = (
        jax.random.normal(k, shape, dtype)
        for k, shape in zip(keys[1:], [(m, n), (n,), (m,)], strict=True)
    )
    M, weights = _monotone(keys[0], n, dtype), w * jnp.asarray(product.identity, dtype)
    s = -product.fischer_burmeister(z, 0 * z, weights, 0.0) / 2
    P, Q = jnp.vstack([A, M]), -jnp.eye(n + m, n, -m, dtype)
    R = jnp.vstack([jnp.zeros((m, m), dtype), -A.T])
    return WLCP(P, Q, R, P @ (s + z) + Q @ s + R @ y, weights, cones), Variables(s + z, s, y)


@own_settings()
def random_market(
    key: Array, buyers: int, goods: int, *, dtype: Any = float
) -> tuple[FisherMarket, Array]:
    """A Fisher market, and its equilibrium prices, which are unique.

    Prices and purchases are drawn first. A buyer then values what they buy in proportion to its
    price, and every other good less.

    Args:
        key: A PRNG key.
        buyers: The number of buyers.
        goods: The number of goods, with a supply of 1 each.
        dtype: The precision, JAX's default if not given.

    Examples:
        >>> market, prices = jaxlm.testproblems.random_market(jax.random.key(0), 5, 3)
        >>> print(jnp.allclose(jaxlm.solve(market).prices, prices, atol=1e-3))
        True
    """
    buyer, good = np.indices((checked_count("buyers", buyers), checked_count("goods", goods)))
    shares, values, levels = jax.random.uniform(key, (3, buyers, goods), dtype, 0.1, 0.9)
    # Each buyer has a good, each good a buyer, and some have a second.
    buys = (buyer % goods == good) | (good % buyers == buyer) | (values > 0.9 - 0.8 / goods)
    shares, prices = jnp.where(buys, shares, 0), 1 + levels[0]
    budgets = shares / shares.sum(0) @ prices
    return FisherMarket(jnp.where(buys, 1, values) * prices, budgets), prices


def _monotone(key: Array, n: int, dtype: Any) -> Array:
    B, C = jax.random.normal(key, (2, n, n), dtype) / n**0.5
    return B @ B.T + C - C.T + 0.1 * jnp.eye(n, dtype=dtype)
