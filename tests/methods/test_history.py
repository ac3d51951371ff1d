"""What a paper's tables are made of: histories and counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import PAPER_METHODS, pair_gap, slow_except

import jaxlm

M, Q = np.array([[2.0, 1], [-1, 3]]), np.array([[-4.0, 1], [30, -20], [0, 0.5]])


@pytest.mark.parametrize("method", slow_except([*PAPER_METHODS, jaxlm.Auto], jaxlm.LineSearchLM))
def test_the_residual_is_the_problems_own_at_each_iterate(method):
    options = {"method": method(), "history": "iterates", "max_steps": 40, "tol": 1e-9}
    for q, sol in zip(Q, jaxlm.solve_batch(jaxlm.LCP(M, Q, 0.1), **options), strict=True):
        history, steps = jax.tree.map(np.asarray, sol.history), int(sol.steps)
        expected = np.abs(pair_gap(history.x, history.x @ M.T + q, 0.1)).max(axis=1)
        np.testing.assert_allclose(history.residual, expected, atol=1e-13)
        np.testing.assert_allclose(history.x[steps], sol.x, atol=1e-13)
        assert np.array_equal(np.isfinite(history.residual), np.arange(41) <= steps)
        reported = (np.arange(41) <= steps) & (np.arange(41) > 0) & (method is not jaxlm.Auto)
        assert np.array_equal(history.damping > 0, reported)
        assert np.array_equal(history.step_length <= 1, reported)
        assert int(sol.stats.jacobians) == steps - np.sum(history.step_length == 0) > 1


@pytest.mark.slow
def test_the_damping_and_the_step_length_rebuild_the_iterates():
    problem, method = jaxlm.Equations(jnp.arctan), jaxlm.LineSearchLM(damping=1e-6, memory=0)
    sol = jaxlm.solve(problem, 5.0, method=method, history="iterates", tol=1e-10)
    x, damping, t = (np.asarray(a)[: sol.steps + 1] for a in sol.history[2:])
    F, J = np.arctan(x[:-1]), 1 / (1 + x[:-1] ** 2)
    np.testing.assert_allclose(damping[1:], 1e-6 * F**2)
    np.testing.assert_allclose(x[1:], x[:-1] - t[1:] * J * F / (J**2 + damping[1:]), atol=1e-12)
    assert t[1] < 1 and t[-1] == 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_named_unknowns_through_the_fallbacks_and_under_grad(dtype):
    def root(c):
        problem = jaxlm.Equations(lambda z: {"a": z["a"] ** 2 - 2 * z["a"], "b": z["b"] - c})
        sol = jaxlm.solve(problem, {"a": dtype(1), "b": np.zeros(2, dtype)}, history="iterates")
        return sol.x["b"].sum(), sol

    slope, sol = jax.jit(jax.grad(root, has_aux=True))(dtype(3))
    a, b = (np.asarray(sol.history.x[name])[: sol.steps + 1] for name in "ab")
    assert slope == pytest.approx(2) and sol.stage > jaxlm.Stage.FIRST and a[0] == 1
    expected = np.maximum(np.abs(a**2 - 2 * a), np.abs(b - 3).max(axis=1))
    np.testing.assert_allclose(sol.history.residual[: sol.steps + 1], expected, 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "x0"),
    [
        (jaxlm.QP(np.eye(2), [1, -3], [[1, 1]], upper=1), None),
        (jaxlm.FisherMarket([[2, 1], [1, 2]], [3, 2]), None),
        (jaxlm.LeastSquares(lambda p: jnp.exp(p * np.arange(3.0)) - np.array([1, 2, 5.0])), 0.0),
    ],
)
@pytest.mark.parametrize("method", [jaxlm.Auto(), jaxlm.TrustRegionLM()])
def test_the_last_entry_is_the_solution(problem, x0, method):
    sol = jaxlm.solve(problem, x0, method=method, history="iterates", max_steps=99, tol=1e-7)
    np.testing.assert_allclose(sol.history.x[sol.steps], sol.raise_for_status().x, atol=1e-6)
    assert sol.history.residual[0] > 1e-2 > 1e-7 >= sol.history.residual[sol.steps]


def test_another_word_and_too_many_iterates_are_refused():
    with pytest.raises(ValueError, match='True, False or "iterates"'):
        jaxlm.solve(jaxlm.LCP(M, Q[0]), history="all")
    with pytest.raises(ValueError, match=r"3\.88 GiB"):
        jaxlm.solve_batch(jaxlm.LCP(np.eye(100), np.ones((1000, 100))), history="iterates")
