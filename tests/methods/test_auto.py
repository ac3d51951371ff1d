"""`Auto` solves degenerate, badly scaled and non-monotone problems, and never claims too much."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import (
    FAST,
    centering_violation,
    instance,
    lcp_violation,
    market_violation,
    pair_gap,
    qp_violation,
    times,
    wlcp_batch,
    wlcp_violation,
)

import jaxlm
from jaxlm import Status, testproblems


@pytest.mark.slow
def test_singular_root():
    problem = jaxlm.Equations(lambda v: ((v[0] - 1) ** 2, (v[1] - 2) ** 2))
    np.testing.assert_allclose(jaxlm.solve(problem, (2, 2)).raise_for_status().x, (1, 2), atol=1e-6)


@pytest.mark.slow
def test_local_minimum_of_the_merit_function():
    sol = jaxlm.solve(jaxlm.NCP(lambda x: (x - 1) ** 2 - 1.01), [0.0]).raise_for_status()
    assert sol.x[0] == pytest.approx(1 + 1.01**0.5)


@pytest.mark.slow
def test_function_undefined_on_and_beyond_its_bounds():
    problem = jaxlm.NCP(
        lambda p: jnp.array([jnp.log(p[0]) + 9, 2 - p[1] ** -0.5, jnp.sqrt(p[2]) + 1])
    )
    sol = jaxlm.solve_batch(problem, np.array([[0.0] * 3, [-1.0] * 3, [100.0] * 3]))
    np.testing.assert_allclose(sol.raise_for_status().x, [[np.exp(-9), 0.25, 0]] * 3, atol=1e-7)


@pytest.mark.slow
def test_qp_with_infinite_bounds():
    A = [[2, 1], [-1, 2], [1, 0], [0, 1]]
    problem = jaxlm.QP([[8, 2], [2, 10]], [1.5, -2], A, [2, -np.inf, 0, 0], [np.inf, 6, 20, np.inf])
    sol = jaxlm.solve(problem).raise_for_status()
    np.testing.assert_allclose(sol.x, [0.7625, 0.475], atol=1e-8)
    assert qp_violation(problem, sol) <= 1e-8


@pytest.mark.parametrize("A", [None, [], np.zeros((0, 1))])
def test_qp_without_rows(A):
    assert jaxlm.solve(jaxlm.QP([[5]], [-5], A, [], [])).raise_for_status().x[0] == pytest.approx(1)


@pytest.mark.slow
def test_qp_with_zero_redundant_and_free_rows():
    A = [[1, 1], [2, 2], [0, 0], [1, -1], [1, 0]]
    problem = jaxlm.QP(np.zeros((2, 2)), [1, 2], A, [1, 2, -1, -1e30, -np.inf], [1, 2, 1, 1e30, 3])
    np.testing.assert_allclose(jaxlm.solve(problem).raise_for_status().x, [3, -2], atol=1e-7)


def test_more_unknowns_than_equations_in_a_dict():
    start = dict.fromkeys("abcdefghij", 0.5)
    problem = jaxlm.Equations(lambda v: [sum(v.values()) - 3, v["a"] * v["b"] - 2])
    x = jaxlm.solve(problem, start).raise_for_status().x
    assert x.keys() == start.keys()
    assert (sum(x.values()), x["a"] * x["b"]) == pytest.approx((3, 2))


@pytest.mark.parametrize(
    ("problem", "x0"),
    [
        (jaxlm.Equations(lambda x: jnp.stack([x - 1, x - 2])), 0.0),
        (jaxlm.LCP([[-1]], [-1]), None),
        (jaxlm.QP([[0]], [1], [[1]], -np.inf, 0), None),
    ],
    ids=["inconsistent", "infeasible", "unbounded"],
)
@pytest.mark.slow
def test_unsolvable_problems_end_with_advice(problem, x0):
    sol = jaxlm.solve(problem, x0)
    assert (sol.success, sol.status) == (False, Status.STALLED)
    assert np.isfinite(sol.x).all()
    with pytest.raises(jaxlm.SolveError, match=r"may have none|is unbounded|is infeasible"):
        sol.raise_for_status()


@pytest.mark.slow
def test_statuses():
    root = jaxlm.Equations(lambda x, a: jnp.sqrt(x) - a, (np.array([2.0, 2.0, np.nan, 1e3]),))
    sol = jaxlm.solve_batch(root, np.array([4.0, -1.0, 1.0, 1.0]), max_steps=1)
    expected = [Status.SOLVED, Status.NON_FINITE, Status.INVALID_DATA, Status.STEP_LIMIT]
    assert sol.status.tolist() == expected
    assert sol.x[3] > 1
    assert all(status.message in sol.message for status in expected)


@pytest.mark.slow
def test_murty_and_fathi():
    triangle = np.eye(128) + 2 * np.tri(128, k=-1)
    problems = jaxlm.LCP(np.stack([triangle.T, triangle @ triangle.T]), -np.ones(128))
    np.testing.assert_allclose(jaxlm.solve_batch(problems).x, np.eye(128)[[-1, 0]], atol=1e-8)


@pytest.mark.slow
def test_bimatrix_games():
    losses = np.random.default_rng(0).uniform(1, 10, (40, 10, 10))
    losses[:, :5, :5] = losses[:, 5:, 5:] = 0
    problems = jaxlm.LCP(losses, -np.ones(10))
    assert lcp_violation(problems, jaxlm.solve_batch(problems)).max() <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("buyers", "goods", "count"), [(3, 5, 200), (20, 20, 10), (35, 35, 1)])
def test_fisher_markets_with_ties_and_zeros_clear(buyers, goods, count):
    rng = np.random.default_rng(0)
    utilities = rng.integers(0, 4, (count, buyers, goods))
    utilities[:, :, 0] += ~utilities[:, :, :-1].any(axis=2)
    utilities[::2, :, -1] = 0  # A good that nobody wants.
    problems = jaxlm.FisherMarket(utilities, rng.integers(1, 4, (count, buyers)))
    assert market_violation(problems, jaxlm.solve_batch(problems).raise_for_status()).max() <= 1e-6


def test_ill_conditioned_least_squares():
    t = np.linspace(0, 1, 40)
    basis = np.vander(t, 11)  # The condition number is 2e7.
    data = basis @ np.ones(11) + 1e-6 * np.sin(40 * t)
    sol = jaxlm.solve(jaxlm.LeastSquares(lambda c: basis @ c - data), np.zeros(11))
    np.testing.assert_allclose(sol.raise_for_status().x, np.linalg.lstsq(basis, data)[0], atol=1e-6)


@pytest.mark.slow
def test_least_squares_leaves_a_peak_and_ignores_an_idle_unknown():
    problem = jaxlm.LeastSquares(lambda v: jnp.stack([v[0] ** 2 - 2 * v[0], 0.5]))
    x = jaxlm.solve(problem, [1.0, 7.0]).raise_for_status().x
    assert min(abs(x[0]), abs(x[0] - 2)) < 1e-6


@pytest.mark.slow
def test_every_start_of_the_smoothing_paper():
    for number in (1, 2, 3):
        problem, starts = testproblems.smoothing_example(number)
        for start in starts:
            x = jaxlm.solve(problem, start).raise_for_status().x
            assert np.abs(np.minimum(x, problem.fn(x))).max() <= 1e-8


@pytest.mark.parametrize("name", testproblems.LUKSAN_SYSTEMS)
@pytest.mark.slow
def test_every_system_of_the_modulus_paper(name):
    problem, start = testproblems.luksan_ncp(name, 40)
    for x in jaxlm.solve_batch(problem, jnp.stack([start, start / 2])).raise_for_status().x:
        assert np.abs(np.minimum(x, problem.fn(x))).max() <= 1e-8


ROW_SCALES = np.array([[1e-10] * 9, [1e10] * 9, [1e10, 1e-10, 1] * 3])


@pytest.mark.slow
def test_row_scale_does_not_change_x():
    p, known = instance(wlcp_batch(1, 6, zero_share=0.5), 0)
    rows = ROW_SCALES[:, :, None]
    sol = jaxlm.solve_batch(jaxlm.WLCP(rows * p.P, rows * p.Q, rows * p.R, ROW_SCALES * p.a, p.w))
    np.testing.assert_allclose(sol.raise_for_status().x, [known.x] * 3, atol=1e-6)

    scaled = jaxlm.Equations(lambda x, scale: scale * (jnp.exp(x) - 3), (ROW_SCALES,))
    sol = jaxlm.solve_batch(scaled, np.full(9, 20.0)).raise_for_status()
    np.testing.assert_allclose(sol.x, np.log(3), atol=1e-7)

    fit = jaxlm.LeastSquares(lambda x, scale: scale * (x**2 - np.arange(3.0)), (ROW_SCALES[:2, 0],))
    np.testing.assert_allclose(jaxlm.solve_batch(fit, 3.0).raise_for_status().x, 1, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [1e-10, 1, 1e10])
def test_scale_of_a_quadratic_program_does_not_change_x(cost):
    p, known = instance(
        wlcp_batch(1, 6, generator=testproblems.random_centering_qp, zero_share=1), 0
    )
    A, b = ROW_SCALES[:, :3, None] * p.A, ROW_SCALES[:, :3] * p.b
    sol = jaxlm.solve_batch(jaxlm.CenteringQP(cost * p.M, cost * p.f, A, b))
    np.testing.assert_allclose(sol.raise_for_status().x, [known.x] * 3, atol=1e-5)

    rows = np.concatenate([A, np.broadcast_to(np.eye(6), (3, 6, 6))], axis=1)
    lower, upper = (np.pad(b, ((0, 0), (0, 6)), constant_values=bound) for bound in (0, np.inf))
    sol = jaxlm.solve_batch(jaxlm.QP(cost * p.M, cost * p.f, rows, lower, upper))
    np.testing.assert_allclose(sol.raise_for_status().x, [known.x] * 3, atol=1e-5)


@pytest.mark.slow
def test_rank_deficient_constraints():
    p, _ = wlcp_batch(50, 6, generator=testproblems.random_centering_qp, zero_share=0.5)
    problems = jaxlm.CenteringQP(p.M, p.f, jnp.tile(p.A, (1, 2, 1)), jnp.tile(p.b, 2), p.w)
    for form in (problems, problems.to_wlcp()):
        assert (
            centering_violation(problems, jaxlm.solve_batch(form).raise_for_status()).max() <= 2e-8
        )


def _random_data(seed, rank, exponents):
    rng = np.random.default_rng(seed)
    M = rng.integers(-2, 3, (4, rank)) @ rng.integers(-2, 3, (rank, 4))
    return M.astype(float), rng.normal(size=4), 10.0 ** np.array(exponents)


def _rough(x, M, q, scale, xp=jnp):
    """NaN where x < −1, and often without a root."""
    return scale * (M @ x + q + xp.sqrt(x + 1) + xp.sin(x) ** 2)


hostile = given(
    st.integers(0, 2**31),
    st.integers(0, 4),
    st.lists(st.sampled_from([-10, 0, 10]), min_size=4, max_size=4),
)


def _has_a_basic_solution(M, q):
    for basis in map(np.array, itertools.product([False, True], repeat=len(q))):
        columns = np.where(basis[None], -M, np.eye(len(q)))
        if abs(np.linalg.det(columns)) > 0.5 and np.all(np.linalg.solve(columns, q) >= 0):
            return True
    return False


@settings(max_examples=150)
@hostile
def test_lcps_succeed_if_they_can_and_never_falsely(seed, rank, exponents):
    M, q, scale = _random_data(seed, rank, exponents)
    sol = jaxlm.solve(jaxlm.LCP(scale[:, None] * M, scale * q))
    x = np.asarray(sol.x)
    assert np.isfinite(x).all()
    if sol.success or _has_a_basic_solution(M, q):
        assert sol.success and np.abs(pair_gap(x, M @ x + q, 0)).max() <= 1e-6


@settings(max_examples=100)
@hostile
def test_qps_succeed_if_they_can_and_never_falsely(seed, rank, exponents):
    A, q, scale = _random_data(seed, rank, exponents)
    P, lower, upper = np.diag([1.0, 0, 0, 1]), q[::-1], q[::-1] + np.array([0, 1, np.inf, 2])
    sol = jaxlm.solve(jaxlm.QP(P, q, scale[:, None] * A, scale * lower, scale * upper))
    x, y = np.asarray(sol.x), scale * np.asarray(sol.y)
    assert np.isfinite(x).all()
    # It has a minimum if it is feasible, and bounded in the unknowns that have no curvature.
    G, h = np.vstack([A[[0, 1, 3]], -A]), np.append(upper[[0, 1, 3]], -lower)
    feasible = scipy.optimize.linprog(0 * q, G, h, bounds=(None, None)).status == 0
    ray = scipy.optimize.linprog(q, G, 0 * h, bounds=[(0, 0), (-1, 1), (-1, 1), (0, 0)])
    assert sol.success == (feasible and ray.fun > -1e-9)
    if sol.success:
        assert np.abs(P @ x + q + A.T @ y).max() <= 1e-6
        assert np.abs(A @ x - np.clip(A @ x + y, lower, upper)).max() <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxlm.Equations, jaxlm.NCP])
def test_functions_with_nan_regions_succeed_if_they_can_and_never_falsely(kind):
    rng, found = np.random.default_rng(0), []
    for seed in range(120):
        M, q, scale = _random_data(seed, seed % 5, rng.choice([-10, 0, 10], 4))
        planted = seed % 2 == 0
        q = -_rough(rng.uniform(0, 2, 4), M, 0, 1, np) if planted else q
        sol = jaxlm.solve(kind(_rough, (M, q, scale)), np.ones(4))
        x = np.asarray(sol.x)
        assert np.isfinite(x).all()
        found += [sol.success] if planted else []
        if sol.success:
            value = _rough(x, M, q, 1, np)
            assert np.abs(np.minimum(x, value) if kind is jaxlm.NCP else value).max() <= 1e-5
    assert np.mean(found) >= 0.95


@pytest.mark.slow
def test_a_huge_iterate_earns_no_allowance_for_rounding():
    waves = jaxlm.Equations(lambda x, level: jnp.sin(x) + level, (np.array([2.0, -0.5]),))
    assert jaxlm.solve_batch(waves, np.array([np.pi / 2, 1])).success.tolist() == [False, True]
    problems = jaxlm.LCP([[1, -1], [-1, 1]], [[-1, -1], [1, 1]])
    assert jaxlm.solve_batch(problems, [1e17, 1e17]).success.tolist() == [False, True]


def _equilibrium(x, W, b):
    return x - jnp.tanh(W @ x + b)


@pytest.mark.slow
def test_equilibria_of_chaotic_networks():
    """Descent and restarts miss a third of these, and the homotopy finds them."""
    rng = np.random.default_rng(0)
    W, b = rng.normal(size=(20, 30, 30)) * 0.8, rng.normal(size=(20, 30))
    x = jaxlm.solve_batch(jaxlm.Equations(_equilibrium, (W, b)), np.zeros(30)).x
    np.testing.assert_allclose(x, np.tanh(times(W, x) + b), atol=1e-7)


@pytest.mark.slow
def test_fallbacks_run_under_jit_in_float32():
    problem = jaxlm.NCP(lambda x: (x - 1) ** 2 - 1.01)
    sol = jax.jit(lambda x0: jaxlm.solve(problem, x0))(np.zeros(1, np.float32))
    assert sol.x.dtype == np.float32
    assert sol.x[0] == pytest.approx(1 + 1.01**0.5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_sided_constraints_need_no_fallback(dtype):
    rng, rows = np.random.default_rng(0), np.vstack([np.ones(3), np.eye(3)])
    scores = rng.normal(size=(100, 3)) * rng.choice([0.1, 1, 3], (100, 1))
    data = np.eye(3), -scores, rows, [1, 0, 0, 0], [1, 0.7, 0.5, 0.6]
    problems = jaxlm.QP(*(np.array(array, dtype) for array in data))
    sol = jaxlm.solve_batch(problems, method=jaxlm.Auto(fallbacks=False))
    assert sol.success.all()
    assert qp_violation(problems, sol).max() < (2e-4 if dtype == np.float32 else 2e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_degenerate_wlcps_seldom_need_a_fallback(dtype):
    """About half have fewer positive x than equations, so that their s and y are not unique."""
    rng, (count, n, m) = np.random.default_rng(0), (200, 32, 16)
    A, root = rng.normal(size=(count, m, n)), rng.normal(size=(count, n, n))
    x = rng.normal(size=(count, n))
    P = np.hstack([A, root @ root.mT / n])
    Q, R = -np.eye(m + n, n, -m), np.hstack([np.zeros((count, m, m)), -A.mT])
    a = times(P, np.maximum(x, 0)) + times(Q, np.maximum(-x, 0))
    problems = jaxlm.WLCP(*(array.astype(dtype) for array in (P, Q, R, a)), w=0)
    sol = jaxlm.solve_batch(problems, method=FAST)
    assert sol.success.mean() >= 0.985
    errors = wlcp_violation(problems, sol)[np.asarray(sol.success)]
    assert errors.max() < (2e-4 if dtype == np.float32 else 2e-8)
