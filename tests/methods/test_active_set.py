"""Problems with w = 0 end exactly, and usually in one step."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import (
    FAST,
    centering_violation,
    confirm_infeasible,
    lcp_violation,
    qp_violation,
    times,
)

import jaxlm


def definite(rng, count, n):
    root = rng.normal(size=(count, n, n))
    return root @ root.mT / n + 0.1 * np.eye(n)


@settings(max_examples=10)
@given(st.integers(0, 2**31))
@pytest.mark.slow
def test_qps_with_equations_ranges_and_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(20, 14, 6))
    A[:, 1], A[:, 5], A[:, 6] = A[:, 0], A[:, 4], 0
    middle, equation = times(A, rng.normal(size=(20, 6))), np.arange(14) < 3
    lower, upper = (middle + sign * rng.random((20, 14)) * ~equation for sign in (-1, 1))
    problems = jaxlm.QP(definite(rng, 20, 6), rng.normal(size=(20, 6)), A, lower, upper)
    sol = jaxlm.solve_batch(problems, method=FAST, tol=1e-9).raise_for_status()
    assert qp_violation(problems, sol).max() <= 1e-9
    v = times(A, sol.x)
    assert not np.asarray(sol.y)[(v > lower + 1e-6) & (v < upper - 1e-6)].any()


@pytest.mark.parametrize(
    ("tol", "asymmetry"),
    [(None, 0), (None, 0.25), (1e-8, 0.25)],
)
@pytest.mark.slow
def test_lcps_are_exactly_complementary(tol, asymmetry):
    rng = np.random.default_rng(0)
    skew = rng.normal(size=(50, 12, 12)) * asymmetry
    problems = jaxlm.LCP(definite(rng, 50, 12) + skew - skew.mT, rng.normal(size=(50, 12)))
    sol = jaxlm.solve_batch(problems, method=FAST, tol=tol).raise_for_status()
    # Only a symmetric matrix gets the active-set start, which is exact to rounding.
    assert lcp_violation(problems, sol).max() <= (1e-8 if asymmetry else 1e-11)
    assert not np.minimum(sol.x, sol.s).any()


@pytest.mark.parametrize("curvature", [1, 0], ids=["quadratic", "linear"])
@pytest.mark.slow
def test_a_portfolio_holds_exactly_nothing_of_most_assets(curvature):
    rng = np.random.default_rng(1)
    M, f = curvature * definite(rng, 9, 10), rng.normal(size=(9, 10))
    problems = jaxlm.CenteringQP(M, f, np.ones((1, 10)), [1])
    sol = jaxlm.solve_batch(problems, method=FAST, tol=1e-8).raise_for_status()
    assert centering_violation(problems, sol).max() <= 1e-8
    assert not np.minimum(sol.x, sol.s).any()


@pytest.mark.slow
def test_a_warm_start_takes_one_step_or_none():
    rng = np.random.default_rng(2)
    P, q, A = definite(rng, 1, 30)[0], 3 * rng.normal(size=30), rng.normal(size=(60, 30))
    cold = jaxlm.solve(jaxlm.QP(P, q, A, upper=1), method=FAST)
    problem = jaxlm.QP(P, q + 1e-3 * rng.normal(size=30), A, upper=1)
    warm = jaxlm.solve(problem, cold, method=FAST)
    assert qp_violation(problem, warm) <= 1e-10
    assert warm.steps == cold.steps == 1
    assert jaxlm.solve(problem, warm, method=FAST).steps == 0


@pytest.mark.slow
def test_an_empty_row_with_a_rounded_bound_needs_no_fallback():
    problem = jaxlm.QP(np.eye(2), [-1, -2], [[0, 0], [1, 1]], upper=[-7e-18, 2])
    sol = jaxlm.solve(problem, method=FAST).raise_for_status()
    np.testing.assert_allclose(sol.x, [0.5, 1.5])
    assert sol.steps == 1


@pytest.mark.slow
def test_weighted_and_unweighted_instances_share_a_batch():
    rng = np.random.default_rng(3)
    problems = jaxlm.LCP(definite(rng, 4, 5), rng.normal(size=(4, 5)), [[0], [0.5], [0], [2]])
    sol = jax.jit(lambda problems: jaxlm.solve_batch(problems, method=FAST))(problems)
    assert lcp_violation(problems, sol).max() <= 1e-8


@pytest.mark.slow
def test_ill_conditioned_rows_beside_a_contradiction_seldom_delay_its_proof():
    """Rows 0 and 1 are nearly parallel equations. Rows 3 to 5 sum to 0 ≤ −1."""
    rng = np.random.default_rng(0)
    A, q = rng.normal(size=(1024, 6, 6)), rng.normal(size=(1024, 6))
    A[:, 1] = A[:, 0] + 1e-4 * A[:, 1]
    A[:, 5] = -A[:, 3] - A[:, 4]
    bounds = [0, 0, 0, *3 * [-np.inf]], [0, 0, 0, 0, 0, -1]
    sol = jaxlm.solve_batch(jaxlm.QP(np.eye(6), q, A, *bounds), method=FAST)
    prompt = np.asarray(sol.infeasible & (sol.steps <= 6))
    assert prompt.mean() >= 0.975
    y = np.asarray(sol.certificate.y)[prompt]
    for rows, proof in zip(A[prompt], y, strict=True):
        confirm_infeasible(rows, *bounds, proof)
    assert np.all(y[:, 3:] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [1e-6, 1e-7, 1e-8, 1e-9])
def test_a_barely_definite_program_gets_no_misleading_start(ridge):
    rng, (count, n) = np.random.default_rng(0), (200, 32)
    root, A = rng.normal(size=(count, n, n // 4)), rng.normal(size=(count, n, n))
    P, (lower, upper) = root @ root.mT / n + ridge * np.eye(n), rng.random((2, count, n))
    problems = jaxlm.QP(P, rng.normal(size=(count, n)), A, -lower, upper)
    sol = jaxlm.solve_batch(problems, method=FAST)
    assert sol.success.mean() >= 0.99 and sol.steps.mean() < 8
    assert qp_violation(problems, sol)[np.asarray(sol.success)].max() < 1e-7
