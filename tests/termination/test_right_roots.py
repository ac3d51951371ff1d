"""Equations and complementarity problems whose residual is small at points that solve nothing."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxlm

pytestmark = pytest.mark.slow
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@PRECISIONS
def test_a_linear_program_with_costs_of_any_size(dtype):
    programs = [
        ([1, 2, 4], 8, [1, 4, 7]),
        ([8, 9, 1], 7, [7, 8, 4]),
        ([1, 8, 7], 7, [4, 1, 5]),
    ]
    a, b, c = (np.repeat(np.array(part, float), 7, axis=0) for part in zip(*programs, strict=True))
    c *= np.tile([1e-18, 1e-10, 1e-4, 1, 1e4, 1e7, 1e15], 3)[:, None]
    P, R = np.pad(a[:, None], ((0, 0), (0, 3), (0, 0))), np.pad(-a, ((0, 0), (1, 0)))[..., None]
    data = P, -np.eye(4, 3, -1), R, np.column_stack([b, -c])
    sols = jaxlm.solve_batch(jaxlm.WLCP(*map(dtype, data), 0)).raise_for_status()
    cheapest = c / a == np.min(c / a, axis=1, keepdims=True)
    np.testing.assert_allclose(sols.x, cheapest * b[:, None] / a, rtol=1e-5, atol=0)


@PRECISIONS
@pytest.mark.parametrize("as_wlcp", [False, True])
def test_every_weighted_problem_of_order_two_with_entries_of_size_one(as_wlcp, dtype):
    entries = np.array(list(itertools.product([-1, 0, 1], repeat=6)), dtype)
    M, q = entries[:, :4].reshape(-1, 2, 2), entries[:, 4:]
    problem = jaxlm.WLCP(M, -np.eye(2, dtype=dtype), None, -q, 1) if as_wlcp else jaxlm.LCP(M, q, 1)
    sols = jaxlm.solve_batch(problem, max_steps=150)
    x, solved = np.float64(sols.x), np.asarray(sols.success)
    np.testing.assert_allclose((x * (np.matvec(M, x) + q))[solved], 1, rtol=1e-3)
    assert np.all(x[solved] > 0) and np.all(x[solved] < 100)
    assert solved[(M[:, 0, 0] == 1) & (M[:, 1, 1] == 1) & (np.linalg.det(M) > 0)].all()


@PRECISIONS
def test_a_skew_matrix_has_no_weighted_solution_along_its_null_vector(dtype):
    M, starts = 16 * dtype([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]), np.logspace(0, 12, 40)
    problem = jaxlm.LCP(M, np.zeros(3, dtype), 2.0**-4)
    assert not jaxlm.solve_batch(
        problem, dtype(np.outer(starts, [1, 1, 1])), max_steps=50
    ).success.any()


@PRECISIONS
def test_a_weighted_pair_from_far_away(dtype):
    problem = jaxlm.NCP(lambda x: x**5 - 2, w=1.0)
    sols = jaxlm.solve_batch(problem, dtype([[1e4], [1e2], [1e6], [0.1]])).raise_for_status()
    root = scipy.optimize.brentq(lambda x: x**6 - 2 * x - 1, 1, 2)
    np.testing.assert_allclose(sols.x, root, rtol=1e-5)
    np.testing.assert_allclose(sols.x * sols.s, 1, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "gap"), [(np.float32, 2.0**-7), (np.float64, 2.0**-25)])
def test_rows_that_contradict_each_other_are_not_solved_at_huge_iterates(dtype, gap):
    rng = np.random.default_rng(0)
    M, q = rng.integers(-3, 4, (100, 8, 8)), rng.integers(-3, 4, (100, 8)) * 1.0
    M[:, 1], q[:, 1] = -M[:, 0], -q[:, 0] - gap
    assert not jaxlm.solve_batch(jaxlm.LCP(dtype(M), dtype(q)), max_steps=600).success.any()


ROOTLESS = [
    (lambda x: x - 1 + jnp.where(x > 1, 1, -1), 1e6),
    (lambda x: x - 1 + jnp.where(x > 1, 0.01, -0.01), 1e9),
    (lambda x: jnp.exp(-x), 800),
    (lambda x: jnp.exp(-x) * (x**6 + 1), 2.6e6),  # Further out, float32 makes this 0 × ∞.
    (lambda x: jnp.exp(-((x - 1000) ** 2)), 0),
    (lambda x: jax.scipy.special.erf(x) - 1, 7),
    (lambda x: x / (1 + jnp.abs(x)) - 1, 1),
    (lambda x: 1 / jnp.cos(x), np.pi / 2),
    (lambda x: jnp.sin(x) + 2, 1e17),
    (lambda x: jnp.cbrt(jnp.abs(x)) + 1, 1e-35),
    (lambda x: 1e-3 / x, 1e-19),
    (lambda x: 1e-9 * (jnp.sin(x) + 2), 1e9),
]


@PRECISIONS
def test_jumps_poles_and_plateaus_are_no_roots(dtype):
    functions, starts = zip(*ROOTLESS, strict=True)
    problem = jaxlm.Equations(
        lambda x, k: jax.lax.switch(k, functions, x), (np.arange(len(starts)),)
    )
    assert not jaxlm.solve_batch(problem, dtype(starts)[:, None]).success.any()


@PRECISIONS
def test_a_root_at_the_edge_of_its_domain(dtype):
    problem = jaxlm.Equations(lambda x: (1 - x) ** 1.5)
    assert jaxlm.solve(problem, dtype(1)).raise_for_status().x == 1


@PRECISIONS
def test_prices_under_logit_demand_do_not_escape_by_underflow(dtype):
    def margins(p):
        shares = jax.nn.softmax(jnp.append(dtype([1, 5]) - 3 * p, dtype(0)))[:2]
        return shares * (1 - 3 * (p - dtype([1, 2])) * (1 - shares))

    starts = dtype([[1, 1], [1.3, 2.3], [3, 3], [0, 0], [400, 400]])
    sols = jaxlm.solve_batch(jaxlm.Equations(margins), starts)
    assert sols.success[1]
    assert np.allclose(sols.x[sols.success], [1.3475, 2.3717], atol=1e-4)


@PRECISIONS
def test_a_price_is_within_its_bounds_exactly(dtype):
    rng = np.random.default_rng(0)
    supply, income = dtype(10 ** rng.uniform(-3, 3, (2, 100, 3)))
    problem = jaxlm.MCP(lambda p, supply, income: supply - income / p, 0, np.inf, (supply, income))
    sols = jaxlm.solve_batch(problem, dtype(10 ** rng.uniform(-3, 3, (100, 3))))
    assert sols.success.mean() > 0.95
    np.testing.assert_allclose(sols.x[sols.success], (income / supply)[sols.success], rtol=1e-3)


@PRECISIONS
def test_a_slope_from_beside_a_pole_excuses_nothing(dtype):
    rng, count = np.random.default_rng(0), 2000
    x, s = rng.uniform(0.5, 2, (count, 2)), 10 ** rng.uniform(-6, -2, (count, 2))
    x[:, 0], s[:, 0] = s[:, 0].copy(), x[:, 0].copy()
    M, income = dtype([[2, 1], [1, 2]]), dtype([0, 0.3])
    q, w = dtype(s - x @ M + income / x), dtype(x * s)
    problem = jaxlm.NCP(lambda x, q: M @ x + q - income / x, (q,), w=w)
    sols = jaxlm.solve_batch(problem, dtype(10 ** rng.uniform(-9, 4, (count, 2))), max_steps=100)
    assert sols.success.mean() > 0.5
    np.testing.assert_allclose(sols.x[sols.success], x[sols.success], rtol=1e-2)


@PRECISIONS
def test_a_fixed_unknown_drops_its_row(dtype):
    problem = jaxlm.MCP(lambda p: [2 - 4 / p[0], -1 / p[1]], 0, [np.inf, 0])
    np.testing.assert_allclose(
        jaxlm.solve(problem, dtype([1, 1])).raise_for_status().x, [2, 0], 1e-6
    )


def salt(z, c, sodium, Ka):
    HA, A, H, OH = z
    return jnp.stack([HA + A - c, H + sodium - OH - A, H * OH - 1e-14, Ka * HA - A * H])


@PRECISIONS
def test_the_acidity_of_a_salt(dtype):
    c, Ka = dtype(np.array(list(itertools.product([0.05, 1e-3, 0.3], [1.4e-5, 6e-10, 1e-7]))).T)
    start = dtype([[0, amount, 1e-7, 1e-7] for amount in c])
    sols = jaxlm.solve_batch(jaxlm.Equations(salt, (c, c, Ka), lower=0), start).raise_for_status()
    for H, amount, K in zip(sols.x[:, 2], np.float64(c), np.float64(Ka), strict=True):
        roots = np.roots([1, K + amount, -1e-14, -1e-14 * K])
        np.testing.assert_allclose(H, roots.real.max(), rtol=3e-3)


@pytest.mark.parametrize(("dtype", "e"), [(np.float32, 2.0**-13), (np.float64, 1e-9)])
def test_a_sparse_program_with_weak_curvature(dtype, e):
    P = scipy.sparse.kron(scipy.sparse.eye_array(200), [[1, 1 - e], [1 - e, 1]], "csr")
    x = np.tile([3.0, 1.0], 200)
    sol = jaxlm.solve(jaxlm.QP(P.astype(dtype), dtype(-P @ x), x_lower=0)).raise_for_status()
    np.testing.assert_allclose(sol.x, x, atol=0.01)


@PRECISIONS
def test_a_sparse_program_is_not_solved_at_a_saddle_point(dtype):
    n, row = 400, scipy.sparse.csr_array(np.ones((1, 400), dtype))
    # Along Σx = n, one negative entry makes P indefinite only if it is below −1/(n − 1).
    for first, rest, convex in (-1, -1, False), (-0.01, 1, False), (-0.001, 1, True):
        diagonal = dtype(np.append(first, np.full(n - 1, rest)))
        P = scipy.sparse.diags_array(diagonal, format="csr")
        sol = jaxlm.solve(jaxlm.QP(P, np.zeros(n, dtype), row, n, n))
        assert sol.success if convex else "not convex" in sol.message


@PRECISIONS
def test_a_large_unknown_excuses_no_conflict_between_small_ones(dtype):
    P, gaps = dtype([[1, 0.5], [0.5, 1]]), dtype([[1e-5], [1e-7], [-1e-5]])
    lower, A = np.pad(gaps, ((0, 0), (0, 1)), constant_values=-np.inf), dtype([[0, 1], [0, 1]])
    for matrix in np.eye(2, dtype=dtype), P:
        problem = jaxlm.QP(matrix, -matrix @ dtype([1000, 0]), A, lower, [np.inf, 0])
        assert jaxlm.solve_batch(problem).success.tolist() == [False, False, True]


@PRECISIONS
@pytest.mark.parametrize("kind", ["LCP", "NCP", "Equations"])
def test_a_solution_that_decays_below_the_smallest_float(kind, dtype):
    n = 280
    M, q = dtype(20 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)), dtype(-np.eye(n)[0])
    problem = jaxlm.LCP(M, q) if kind == "LCP" else getattr(jaxlm, kind)(lambda x: M @ x + q)
    sol = jaxlm.solve(problem, np.ones(n, dtype)).raise_for_status()
    assert sol.stage == jaxlm.Stage.FIRST
    np.testing.assert_allclose(sol.x, np.linalg.solve(M, -q), rtol=1e-3, atol=1e-14)


@PRECISIONS
def test_the_steps_of_an_american_put(dtype):
    prices = np.linspace(0, 400, 201)[1:]
    diffusion, drift = 0.02 * (prices / 2) ** 2 / 100, 0.05 * prices / 4 / 100
    M = np.diag(1.0005 + 2 * diffusion) - np.diag((diffusion + drift)[:-1], 1)
    M -= np.diag((diffusion - drift)[1:], -1)
    payoff, premium = np.maximum(100 - prices, 0), 0 * prices
    for _ in range(5):
        q = M @ payoff - payoff - premium
        sol = jaxlm.solve(jaxlm.LCP(dtype(M), dtype(q))).raise_for_status()
        premium = np.float64(sol.x)
        assert sol.stage == jaxlm.Stage.FIRST
        assert np.abs(np.minimum(premium, M @ premium + q)).max() < 1e-4
