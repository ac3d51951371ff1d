"""The answer, its status and the gradient do not depend on a problem's units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from samples import FAST, slow_except

import jaxlm
from jaxlm import Status


def solved(problem, x0=None):
    return np.asarray(jaxlm.solve(problem, x0).raise_for_status().x)


def growth(p, t):
    return p[0] * jnp.exp(p[1] * t) - 2 * jnp.exp(t / 50)


@pytest.mark.parametrize(("end", "start"), [(100, (1, 1)), (100, (1, 3)), (300, (5, 0.7))])
@pytest.mark.slow
def test_a_fit_from_far_up_an_exponential_is_right_or_fails(end, start):
    problem = jaxlm.LeastSquares(growth, (np.linspace(0, end, 11),))
    sol = jaxlm.solve(problem, np.array(start, float))
    assert not sol.success or np.allclose(sol.x, [2, 0.02], rtol=1e-6)
    np.testing.assert_allclose(solved(problem, np.array([1, 0.03])), [2, 0.02], rtol=1e-6)


T = np.linspace(1, 5, 9)
ASYMPTOTES = {
    "exact fit": (jaxlm.LeastSquares(lambda x: jnp.exp(-x)), 0.0),
    "decay to a floor": (jaxlm.LeastSquares(lambda k: jnp.exp(-k * T) + 0.1), 1.0),
    "saturation on a line": (
        jaxlm.LeastSquares(lambda p: p[0] * T / (p[1] + T) - T - 0.01 * T**2),
        np.ones(2),
    ),
}


@pytest.mark.parametrize("name", slow_except(ASYMPTOTES, "saturation on a line"))
def test_an_asymptote_is_no_solution(name):
    sol = jaxlm.solve(*ASYMPTOTES[name])
    assert not sol.success
    assert "running away" in sol.message


@pytest.mark.slow
def test_a_minimum_without_a_slope():
    assert solved(jaxlm.LeastSquares(lambda x: jnp.cosh(x - 2)), 3.0) == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
def test_a_valley_of_minimisers_counts():
    product = jaxlm.LeastSquares(lambda p: p[0] * p[1] * T - 1e12 * (T + np.cos(T)))
    slope = 1e12 * T @ (T + np.cos(T)) / (T @ T)
    assert solved(product, np.ones(2)).prod() == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-20, 1e25])
def test_norms_neither_underflow_nor_overflow(scale):
    problem = jaxlm.LeastSquares(lambda x, c: c * (x - np.float32([2, 4])), (np.float32(scale),))
    x = solved(problem, np.float32(0))
    assert (x, x.dtype) == (pytest.approx(3, rel=1e-4), np.float32)


@pytest.mark.slow
def test_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    A, b = rng.random((12, 4)) * 1e10, rng.standard_normal(12) + 0.5
    x = solved(jaxlm.LCP(A.T @ A, -A.T @ b))
    np.testing.assert_allclose(x, scipy.optimize.nnls(A, b)[0], rtol=1e-6, atol=0)


def diode(z, resistance):
    i, v = z
    return i - 1e-12 * jnp.expm1(v / 0.025), v + resistance * i - 5


@pytest.mark.parametrize("resistance", [1e3, 1e9, 1e15])
def test_diode(resistance):
    def voltage_left(v):
        return v + resistance * 1e-12 * np.expm1(v / 0.025) - 5

    v = solved(jaxlm.Equations(diode, (resistance,)), np.ones(2))[1]
    assert v == pytest.approx(scipy.optimize.brentq(voltage_left, 0, 1, xtol=1e-16), rel=1e-6)


@pytest.mark.slow
def test_large_multipliers_do_not_hide_a_wrong_objective():
    # The nearest convex sequence to a concave one is the straight line that fits it best.
    n = 1500
    t = np.linspace(0, 1, n)
    target, line = np.sin(3 * t), np.polyval(np.polyfit(t, np.sin(3 * t), 1), t)
    bends = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    x = solved(jaxlm.QP(scipy.sparse.eye_array(n), -target, bends, 0, np.inf))
    assert np.sum((x - target) ** 2) == pytest.approx(np.sum((line - target) ** 2), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e9), (np.float32, 1e4)])
def test_gradient_of_a_line_fit(dtype, unit):
    t = unit * np.array([1, 2, 3], dtype)

    def intercept(y):
        return jaxlm.solve(jaxlm.LeastSquares(lambda p: p[0] + p[1] * t - y), np.zeros(2, dtype)).x[
            0
        ]

    gradient = jax.grad(intercept)(np.array([1, 2, 4], dtype))
    np.testing.assert_allclose(gradient, np.array([4, 1, -2]) / 3, rtol=1e-4)


@pytest.mark.parametrize(
    ("q", "slopes"), [([-5e-5], [-1]), ([-1, -5e-5, 5e-5, 0], [-1, -1, 0, -0.5])]
)
@pytest.mark.slow
def test_a_small_solution_is_no_kink(q, slopes):
    def total(q):
        return jaxlm.solve(jaxlm.LCP(np.eye(len(q), dtype="f4"), q)).x.sum()

    np.testing.assert_allclose(jax.grad(total)(np.float32(q)), slopes, atol=1e-4)


@pytest.mark.slow
def test_gradient_of_a_trend_in_seconds_since_1970():
    t = 1.7e9 + 3600 * np.arange(20.0)

    def slope(y):
        return jaxlm.solve(jaxlm.LeastSquares(lambda p: p[0] + p[1] * t - y), np.zeros(2)).x[1]

    centred = t - t.mean()
    gradient = jax.grad(slope)(2e-5 * centred + np.cos(t))
    np.testing.assert_allclose(gradient, centred / (centred @ centred), rtol=1e-4)


@pytest.mark.slow
def test_tiny_rows_that_contradict_each_other_have_no_root_far_out():
    problem = jaxlm.Equations(lambda x: 1e-12 * (x[0] - x[1] - np.array([1.0, 2.0])))
    assert not jaxlm.solve(problem, np.ones(2)).success


@pytest.mark.slow
def test_a_solution_that_decays_through_a_hundred_decades():
    M, q = 4 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1), -np.eye(200)[0]
    for linear_solver, most_steps in (None, 30), (jaxlm.Dense(), 10):
        sol = jaxlm.solve(jaxlm.LCP(M, q), linear_solver=linear_solver).raise_for_status()
        assert sol.steps < most_steps
        np.testing.assert_allclose(sol.x, np.linalg.solve(M, -q), atol=1e-8)


@pytest.mark.slow
def test_trade_in_millions_of_tonnes():
    rng = np.random.default_rng(0)
    supply, demand = rng.uniform(5, 20, (12, 1)), rng.uniform(60, 100, (1, 12))
    cost, (up, down) = rng.uniform(1, 15, (12, 12)), rng.uniform(0.5, 2, (2, 12)) / 1e6

    def loss_per_tonne(x):
        return supply + (up * x.sum(1))[:, None] + cost - demand + (down * x.sum(0))[None, :]

    x = solved(jaxlm.NCP(loss_per_tonne), np.ones((12, 12)))
    assert np.abs(np.minimum(x, loss_per_tonne(x))).max() <= 1e-6


@pytest.mark.slow
def test_obstacle_on_a_long_chain():
    n = 1000
    M = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    q = -np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
    sol = jaxlm.solve(jaxlm.LCP(M, q)).raise_for_status()
    assert np.abs(np.minimum(sol.x, M @ np.asarray(sol.x) + q)).max() <= 1e-8
    assert sol.steps < 200


@pytest.mark.slow
def test_brown_dennis():
    t = np.arange(1, 21) / 5

    def misfit(p):
        return (p[0] + t * p[1] - np.exp(t)) ** 2 + (p[2] + p[3] * np.sin(t) - np.cos(t)) ** 2

    p = solved(jaxlm.LeastSquares(misfit), np.array([25.0, 5, -5, -1]))
    assert np.sum(misfit(p) ** 2) == pytest.approx(85822.2016, rel=1e-8)


@pytest.mark.slow
def test_peaks_in_very_noisy_data():
    t, start = np.linspace(-5, 5, 60), np.array([1.0, 0.0, 1.0])

    def misfit(p, data, xp=jnp):
        return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - data

    data = misfit(start, 0, np) + 0.5 * np.random.default_rng(0).normal(size=(200, 60))
    sols = jaxlm.solve_batch(jaxlm.LeastSquares(misfit, (data,)), start)
    assert sols.success.mean() >= 0.99
    for p, row in zip(np.asarray(sols.x)[sols.success], data[sols.success], strict=True):
        polished = scipy.optimize.least_squares(misfit, p, args=(row, np))
        assert np.sum(misfit(p, row, np) ** 2) / 2 <= polished.cost * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "unit"), [((1.0, 1.0), 1), ((0.0, 0.0), 1), ((1.0, 0.0), 1e6)])
def test_an_exact_fit_at_the_origin(start, unit):
    t = np.linspace(0, 1, 10)
    problem = jaxlm.LeastSquares(lambda p: unit * (jnp.exp(t + p[0]) + p[1] * t - np.exp(t)))
    np.testing.assert_allclose(solved(problem, np.array(start)), 0, atol=1e-12)


def test_a_given_tolerance_is_on_the_residual_as_stated():
    sol = jaxlm.solve(jaxlm.Equations(lambda x: 1e-12 * (x - 5)), 0.0, tol=1e-8)
    assert (sol.status, sol.steps) == (Status.SOLVED, 0)


@pytest.mark.parametrize(
    "options",
    slow_except([{"method": FAST}, {"linear_solver": jaxlm.Dense()}, {}], {"method": FAST}),
)
def test_no_option_excuses_a_small_row_by_a_large_one(options):
    """After no step at all, the second row is off by 1e-9 of the first, and half of itself."""
    problem = jaxlm.LCP(np.eye(2), [[-1, -2e-9], [-1, -1e-9]])
    sols = jaxlm.solve_batch(problem, [1, 1e-9], max_steps=0, **options)
    assert sols.success.tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("order", "resolved"), [(3, True), (9, False)])
def test_float32_does_not_claim_a_root_that_its_rounding_hides(order, resolved):
    matrix = np.float32(1e5 / (np.arange(order) + np.arange(1, order + 1)[:, None]))
    rhs = np.float32(matrix.astype(float) @ np.cos(np.arange(order)))
    sol = jaxlm.solve(jaxlm.Equations(lambda x: matrix @ x - rhs), np.ones(order, "f4"))
    assert sol.success == resolved and (resolved or "float64" in sol.message)
    assert not resolved or np.allclose(sol.x, np.cos(np.arange(order)), atol=1e-3)


@pytest.mark.parametrize(("gap", "resolved"), [(1.0, True), (2.0**-20, False)])
def test_float32_does_not_trust_a_residual_that_rounds_to_zero(gap, resolved):
    # The root is (1, 1). If the gap is tiny, the start has the same rounded residual of zero.
    matrix = 2**17 * np.float32([[1, 1], [1, 1 + gap]])
    problem = jaxlm.Equations(lambda x, A, b: A @ x - b, (matrix, matrix.sum(axis=1)))
    sol = jaxlm.solve(problem, np.float32([0.9375, 1.0625]), method=FAST)
    assert sol.success == resolved
    assert not resolved or np.abs(sol.x - 1).max() < 1e-5
