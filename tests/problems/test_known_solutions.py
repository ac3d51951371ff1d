"""The test problems' known solutions meet their conditions, and `Auto` finds them."""

import jax
import numpy as np
import pytest
from samples import lcp_violation, times

import jaxlm
from jaxlm import testproblems

KEYS = jax.random.split(jax.random.key(0), 20)
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("w", [0, 0.5])
def test_csizmadias_matrix(w):
    problem, known = testproblems.csizmadia_lcp(12, w)
    assert (
        np.array_equal(problem.M[2, :4], [-1, -1, 1, 0]) and lcp_violation(problem, known) < 1e-14
    )
    np.testing.assert_allclose(jaxlm.solve(problem).raise_for_status().x, known.x, atol=1e-7)


@PRECISIONS
def test_sufficient_matrices(dtype):
    draw = jax.vmap(lambda key: testproblems.random_sufficient_lcp(key, 8, spread=101, dtype=dtype))
    problems, known = draw(KEYS)
    M, moves = np.float64(problems.M), np.random.default_rng(0).normal(size=(2000, 1, 8))
    products = moves * times(M, moves)
    assert np.all(np.sum(products * np.where(products > 0, 1 + 4 * 25, 1), axis=-1) >= 0)
    assert np.mean(np.linalg.eigvalsh(M + M.mT)[:, 0] < 0) > 0.9
    assert lcp_violation(problems, jax.device_get(known)).max() < 1e3 * np.finfo(dtype).eps
    np.testing.assert_allclose(jaxlm.solve_batch(problems).raise_for_status().x, known.x, atol=1e-3)


@PRECISIONS
def test_cones(dtype):
    def draw(key, w):
        return testproblems.random_cone_wlcp(key, (4, jaxlm.PSD(4), 1), 2, w=w, dtype=dtype)

    weights = dtype([0, 2] * 10)
    problems, known = jax.vmap(draw)(KEYS, weights)
    X, S = (np.asarray(jaxlm.smat(v[:, 4:14])) for v in known[:2])
    np.testing.assert_allclose(X @ S, weights[:, None, None] * np.eye(4), atol=1e-4)
    assert np.linalg.eigvalsh([X, S]).min() > -1e-5
    np.testing.assert_allclose(jaxlm.solve_batch(problems).raise_for_status().x, known.x, atol=1e-3)


@pytest.mark.parametrize("shape", [(7, 3), (2, 6)])
def test_markets(shape):
    markets, prices = jax.vmap(lambda key: testproblems.random_market(key, *shape))(KEYS)
    np.testing.assert_allclose(jaxlm.solve_batch(markets).raise_for_status().prices, prices, 1e-6)
