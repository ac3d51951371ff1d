"""A fit that succeeds is at a minimum and has the right gradient, in float32 too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import slow_except

import jaxlm

PRECISIONS = pytest.mark.parametrize("dtype", slow_except([np.float32, np.float64], np.float32))


@pytest.mark.slow
def test_a_line_over_unix_time():
    k = np.arange(50.0)
    line = jaxlm.LeastSquares(lambda p: p[0] * (1.7e9 + k) + p[1] - (20 + 0.05 * k))
    assert jaxlm.solve(line, np.ones(2)).raise_for_status().x[0] == pytest.approx(0.05, rel=1e-6)


@pytest.mark.slow
@PRECISIONS
def test_a_line_too_far_out_for_the_precision_is_right_or_fails(dtype):
    k = np.arange(50)
    t = dtype(np.logspace(-4, 1.5, 12)[:, None] / np.finfo(dtype).eps + k)
    problem = jaxlm.LeastSquares(lambda p, t: p[0] * t + p[1] - dtype(20 + 0.05 * k), (t,))
    sols = jaxlm.solve_batch(problem, jaxlm.Shared(np.ones(2, dtype)))
    assert sols.success[:3].all()
    np.testing.assert_allclose(sols.x[sols.success, 0], 0.05, rtol=0.02)


@pytest.mark.slow
@PRECISIONS
def test_terms_that_cancel_along_an_asymptote_are_no_minimum(dtype):
    """From a height of the wrong sign, a decay tends to a line: huge terms and a rate near zero."""
    t, rng = dtype(T), np.random.default_rng(0)
    data = dtype(3 * np.exp(-T) + 0.5)
    problem = jaxlm.LeastSquares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - data)
    starts = rng.uniform([-600, 0, -99], [99, 0.3, 99], (30, 3))
    starts[::3, 1] /= 100  # In float32 these parameters look redundant from the start.
    sols = jaxlm.solve_batch(problem, dtype(starts))
    assert sols.success.sum() >= 3
    assert np.allclose(sols.x[sols.success], [3, 1, 0.5], rtol=1e-3)


# As p[0] = −p[2] grows, and p[1] nears the value that makes their shapes equal, each has a limit.
CANCELLING = {
    "decay": lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2],
    "two decays": lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-0.1 * t),
    "power": lambda p, t: p[0] * (1 + t) ** -p[1] + p[2],
    "bell": lambda p, t: p[0] * jnp.exp(-p[1] * t * t) + p[2],
}


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("name", CANCELLING)
def test_no_far_start_succeeds_on_an_asymptote(name, dtype):
    t, model, rng = np.linspace(0, 4, 40, dtype=dtype), CANCELLING[name], np.random.default_rng(0)
    data = model(dtype([3, 1, 0.5]), t)
    problem = jaxlm.LeastSquares(lambda p: model(p, t) - data)
    starts = rng.uniform([-600, 0, -99], [99, 0.3, 99], (120, 3))
    starts[::3, 1] /= 100  # In float32 these parameters look redundant from the start,
    starts[1::6] *= [30, 1e-3, 30]  # and these need not even grow.
    sols = jaxlm.solve_batch(problem, dtype(starts))
    assert np.sum(sols.cost < 1e-6) >= 30
    assert np.abs(sols.x[sols.success]).max() < 50


def emission_line(p, t, data, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] * t + p[4] - data


@pytest.mark.slow
def test_a_peak_on_a_slope_far_from_the_origin():
    t, truth = np.linspace(6553, 6573, 80, dtype="f4"), np.array([10, 6563.3, 1.5, 0.1, -636.3])
    noise = 0.2 * np.random.default_rng(0).normal(size=(50, 80))
    data = np.float32(emission_line(truth, t, 0, np) + noise)
    problem = jaxlm.LeastSquares(emission_line, (jaxlm.Shared(t), data))
    sols = jaxlm.solve_batch(problem, np.float32([8, 6563, 1, 0, 20]))
    assert sols.success.mean() > 0.9
    for p, row in zip(np.float64(sols.x[sols.success]), data[sols.success], strict=True):
        best = scipy.optimize.least_squares(emission_line, truth, args=(t, row, np), method="lm")
        assert np.sum(emission_line(p, t, row, np) ** 2) / 2 <= 1.02 * best.cost


@pytest.mark.parametrize(("rate", "expected"), [(1e-10, 1e-10), (1e-13, 1e-13), (-1e-11, 0)])
@pytest.mark.slow
def test_a_tiny_answer_beside_a_bound(rate, expected):
    b = np.linspace(0, 2e10, 12, dtype="f4")
    data = np.exp(-b * np.float32(rate))
    problem = jaxlm.LeastSquares(lambda D: jnp.exp(-b * D) - data, lower=0)
    x = jaxlm.solve(problem, np.float32(2e-10)).raise_for_status().x
    assert x == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.slow
@PRECISIONS
def test_the_gradient_of_a_power_law_through_zero(dtype):
    t = np.arange(4, dtype=dtype)

    def tau(data):
        return jaxlm.solve(jaxlm.LeastSquares(lambda tau: (t / tau) ** 1.5 - data), dtype(1.5)).x

    gradient = jax.grad(tau)((t / 2) ** 1.5)
    np.testing.assert_allclose(gradient, [0, -0.105, -0.296, -0.544], atol=6e-4)


DOSES = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
STEEP_AT_ZERO = {
    "Hill": lambda p, x: p[0] * (x / p[1]) ** p[2] / (1 + (x / p[1]) ** p[2]),
    "Hill, inverted": lambda p, x: p[0] / (1 + (p[1] / x) ** p[2]),
    "Weibull": lambda p, x: p[0] * jnp.exp(-((x / p[1]) ** p[2])),
    "diffusion": jax.jit(lambda p, x: p[0] + jnp.sqrt(p[1] * x) + p[2] * x),
}


@PRECISIONS
@pytest.mark.parametrize("name", slow_except(STEEP_AT_ZERO, "Hill"))
def test_a_model_that_is_steep_at_a_zero_in_its_data(name, dtype):
    model, doses, truth = STEEP_AT_ZERO[name], dtype(DOSES), np.array([5, 2, 0.7], dtype)
    data = model(jnp.asarray(truth), doses)
    problem = jaxlm.LeastSquares(lambda p: model(p, doses) - data, lower=0)
    x = jaxlm.solve(problem, np.array([4, 1, 1], dtype)).raise_for_status().x
    np.testing.assert_allclose(x, truth, rtol=1e-3)


@pytest.mark.slow
def test_a_fixed_parameter_has_no_part_in_the_covariance():
    t = np.linspace(0, 1, 12)
    data = 1 + 2 * t + 3 * t**2 + np.cos(20 * t)
    bounds = {"lower": [-np.inf, -np.inf, 3], "upper": [np.inf, np.inf, 3]}
    problem = jaxlm.LeastSquares(lambda p: p[0] * t + p[1] + p[2] * t**2 - data, **bounds)
    expected = np.pad(np.polyfit(t, data - 3 * t**2, 1, cov=True)[1], (0, 1))
    found = jaxlm.covariance(problem, jaxlm.solve(problem, np.ones(3)))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


T = np.linspace(0, 5, 30)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_start_far_from_the_data_is_no_minimum(dtype):
    t, data = dtype(T), dtype(3 * np.exp(-((T - 2) ** 2)) + 0.5)

    def misfit(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] - data

    starts = np.array([[1, centre, 1, 0] for centre in (1.5, 8, 12, 20, 40, 300, -25)], dtype)
    sols = jaxlm.solve_batch(jaxlm.LeastSquares(misfit), starts)
    assert sols.success[0] and np.all(np.abs(sols.x[sols.success]) < 1e3)
    # A peak that misses the data leaves the cost of a constant, which is no minimum.
    assert np.all(sols.cost[sols.success] < 0.99 * 15 * data.var())


@PRECISIONS
@pytest.mark.slow
def test_a_bound_at_a_pole(dtype):
    t = dtype(T)
    problem = jaxlm.LeastSquares(lambda p: p[0] / (t + p[1]) - 1 / (t + 0.01), lower=0)
    sols = jaxlm.solve_batch(problem, np.array([[1, 5], [1, 0], [0, 0]], dtype))
    np.testing.assert_allclose(sols.raise_for_status().x, [[1, 0.01]] * 3, rtol=1e-3)


@pytest.mark.slow
def test_a_start_for_each_curve_beside_a_shared_one():
    curves = np.arange(1.0, 5)[:, None] * np.exp(-T)
    problem = jaxlm.LeastSquares(lambda p, y: p["a"] * jnp.exp(-p["k"] * T) - y, (curves,))
    x = jaxlm.solve_batch(problem, {"a": 0.9 * curves[:, 0], "k": 0.5}).raise_for_status().x
    np.testing.assert_allclose([x["a"], x["k"]], [[1, 2, 3, 4], [1, 1, 1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_million_rows_from_a_start_at_zero(dtype, optimised):
    t = np.linspace(0, 5, 10**6, dtype=dtype)
    data = dtype(3 * np.exp(-t) + 1 + 0.1 * np.random.default_rng(0).normal(size=t.size))
    problem = jaxlm.LeastSquares(lambda p, t, y: p[0] * jnp.exp(-p[1] * t) + p[2] - y, (t, data))
    sol = jaxlm.solve(problem, np.zeros(3, dtype)).raise_for_status()
    assert sol.steps < 30 and np.allclose(sol.x, [3, 1, 1], rtol=1e-3)


@jax.jit
def fitted_with_gradient(basis, data, weights):
    def fit(data):
        problem = jaxlm.LeastSquares(lambda p, B, y: jnp.sinh(B @ p) - y, (basis, data))
        sol = jaxlm.solve_batch(problem, np.zeros(3, data.dtype))
        return jnp.sum(sol.x * weights), sol

    return jax.grad(fit, has_aux=True)(data)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_correlated_parameters_in_any_units(dtype, seed):
    """The misfit is made orthogonal to the Jacobian at the truth, which is thus the minimiser."""
    rng, eps, count = np.random.default_rng(seed), np.finfo(dtype).eps, 60
    condition = eps ** -rng.uniform(0, 0.75, (count, 1, 1))
    left, right = (np.linalg.qr(rng.normal(size=(count, rows, 3)))[0] for rows in (20, 3))
    units = 10 ** rng.uniform(-3, 3, (count, 3))
    basis = np.float64(dtype(left * condition ** -np.linspace(0, 1, 3) @ right / units[:, None]))
    truth = units * rng.normal(size=(count, 3))
    model = np.matvec(basis, truth)
    J = np.cosh(model)[..., None] * basis * units[:, None]
    q, r = np.linalg.qr(J)
    misfit = rng.normal(size=(count, 20)) * 0.01 / condition[:, 0]
    misfit -= np.matvec(q, np.vecmat(misfit, q))
    weights = rng.normal(size=(count, 3))
    curved = basis * units[:, None] @ np.linalg.inv(r)
    hessian = np.eye(3) + curved.mT @ ((misfit * np.sinh(model))[..., None] * curved)
    expected = np.matvec(q @ np.linalg.inv(r.mT @ hessian), weights)

    data = np.sinh(model) - misfit
    inputs = map(dtype, (basis, data, weights / units))
    gradient, sol = jax.tree.map(np.asarray, fitted_with_gradient(*inputs))
    solved, reach = np.asarray(sol.success), eps * condition.ravel()
    assert solved[reach < 1e-4].mean() > 0.97
    distance = np.abs((sol.x - truth) / units).max(axis=1) / np.abs(truth / units).max(axis=1)
    assert np.all(distance[solved] < (0.03 if dtype == np.float32 else 1e-3))
    assert np.all(distance[solved] < 30 * reach[solved] + eps**0.5)
    error = np.linalg.norm(gradient - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert np.all(error[solved] < 30 * reach[solved] + eps**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_amounts_that_are_all_zero_and_on_their_bound(dtype):
    spectra = np.random.default_rng(0).normal(size=(300, 6, 3)).astype(dtype)
    blank = jaxlm.LeastSquares(lambda amounts, spectra: spectra @ amounts, (spectra,), lower=0)
    sols = jaxlm.solve_batch(blank, jaxlm.Shared(np.ones(3, dtype)))
    np.testing.assert_allclose(sols.raise_for_status().x, 0, atol=1e-12)


DEGENERATE = {
    "an unused parameter": (lambda p, t: p[0] * t / (p[1] + t) + 0 * p[2], 2 * T / (1 + T), 1e-3),
    "a square that vanishes": (lambda p, t: p[0] * t + p[1] + (p[2] * t) ** 2, 1 + 2 * T, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_minima_in_float32(name):
    (model, curve, noise), t, rng = DEGENERATE[name], np.float32(T), np.random.default_rng(0)
    data = np.float32(curve + noise * rng.normal(size=(100, T.size)))
    starts = np.exp(rng.normal(size=(100, 3)))
    problem = jaxlm.LeastSquares(lambda p, y: model(p, t) - y, (data,))
    sols = jaxlm.solve_batch(problem, np.float32(starts))
    assert sols.success.mean() > 0.9
    for p, y in zip(np.float64(sols.x[sols.success]), data[sols.success], strict=True):
        best = scipy.optimize.least_squares(lambda p, y: model(p, T) - y, p, args=(y,))
        assert np.sum((model(p, T) - y) ** 2) / 2 <= 1.001 * best.cost + 1e-10
