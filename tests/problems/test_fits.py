"""Bounds on fits and equations, and the covariance of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import FAST

import jaxlm

T = np.linspace(-4, 4, 40)


def peak(t, height, centre, width, *, xp=np):
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2)


def misfit(p, data):
    return peak(T, *p, xp=jnp) - data


def linear(x, A, b):
    return A @ x - b


@pytest.mark.slow
def test_a_bounded_fit_goes_downhill():
    sol = jaxlm.solve(jaxlm.LeastSquares(lambda x: jnp.cos(x) + 2, lower=-4, upper=4), 0.5)
    assert abs(sol.raise_for_status().x) == pytest.approx(np.pi, abs=1e-4)
    assert sol.cost == pytest.approx(0.5)


@pytest.mark.slow
def test_a_bound_relaxes_no_equation():
    problem = jaxlm.Equations(lambda x: x**2 - 4, lower=[-9, -1.0], upper=[0, 1.0])
    sols = jaxlm.solve_batch(problem, -0.1)
    assert sols.success.tolist() == [True, False]
    np.testing.assert_allclose(sols.x, [-2, -1])
    assert "The worst row is fn(x), which is off by -3." in sols[1].message


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(-6, 6))
def test_linear_fits_match_scipy_in_any_units(seed, decade):
    rng = np.random.default_rng(seed)
    A, b, units = rng.normal(size=(9, 5)), rng.normal(size=9), 10 ** (decade * rng.random(5))
    lower = np.where(rng.random(5) < 0.3, -np.inf, rng.choice([0, -0.2, 0.1], 5))
    upper = np.where(rng.random(5) < 0.3, np.inf, 0.3)
    best = scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls").x
    problem = jaxlm.LeastSquares(linear, (A / units, b), lower=lower * units, upper=upper * units)
    x = jaxlm.solve(problem, units * rng.normal(size=5)).raise_for_status().x
    np.testing.assert_allclose(x / units, best, atol=1e-6)


@pytest.mark.slow
def test_fn_is_never_evaluated_outside_and_may_be_steep_on_a_bound():
    seen = []

    def fn(p):
        jax.debug.callback(lambda a, b: seen.append([np.min(a), np.max(b)]), p["a"], p["b"])
        return jnp.stack([jnp.sqrt(p["a"]) + 1, p["b"] - 5, p["a"] * p["b"]])

    problem = jaxlm.LeastSquares(fn, lower={"a": 0, "b": -np.inf}, upper={"a": 9, "b": 2})
    assert jaxlm.solve(problem, {"a": 3.0, "b": 7.0}).raise_for_status().x == {"a": 0, "b": 2}
    assert np.min(seen, axis=0)[0] >= 0 and np.max(seen, axis=0)[1] <= 2


@pytest.mark.slow
def test_a_peak_that_is_absent_is_solved_and_undetermined():
    problem = jaxlm.LeastSquares(misfit, (-np.ones(40),), lower=[0, -3, 0.3], upper=[9, 3, 2])
    sol = jaxlm.solve(problem, np.array([1.0, 0.2, 1.0])).raise_for_status()
    assert sol.x[0] == 0 and sol.cost == pytest.approx(20)


@pytest.mark.slow
def test_gradients_respect_active_bounds_and_reach_them():
    data = peak(T, 2, 0.5, 1.4) + 0.05 * np.sin(7 * T)

    def outputs(inputs):
        upper = jnp.stack([np.inf, np.inf, inputs[0]])
        problem = jaxlm.LeastSquares(misfit, (inputs[1] * data,), lower=0.1, upper=upper)
        sol = jaxlm.solve(problem, np.ones(3), method=FAST, tol=1e-12)
        return jnp.append(sol.x, sol.cost)

    at, steps = np.array([1.1, 1.0]), 1e-5 * np.eye(2)
    expected = np.transpose([(outputs(at + h) - outputs(at - h)) / 2e-5 for h in steps])
    np.testing.assert_allclose(expected[2], [1, 0], atol=1e-9)
    np.testing.assert_allclose(jax.jacrev(outputs)(at), expected, atol=1e-6)


def test_an_mcp_takes_pytrees():
    def fn(z):
        return {"price": z["price"] - 3, "stock": z["stock"] - jnp.array([-1, 0.5])}

    problem = jaxlm.MCP(fn, {"price": 0, "stock": np.zeros(2)}, {"price": 2, "stock": 1})
    x = jaxlm.solve(problem).x
    np.testing.assert_allclose(np.append(x["price"], x["stock"]), [2, 0, 0.5], atol=1e-9)


def test_bad_bounds_are_named():
    with pytest.raises(ValueError, match="lower <= upper"):
        jaxlm.LeastSquares(jnp.sin, lower=1, upper=0)
    with pytest.raises(ValueError, match="lower has the blocks"):
        jaxlm.solve(jaxlm.Equations(lambda x: x["a"], lower={"b": 0}), {"a": 1.0})
    with pytest.raises(ValueError, match="TwoStepLM cannot keep x within"):
        jaxlm.solve(jaxlm.Equations(jnp.sin, lower=0), 1.0, method=jaxlm.TwoStepLM())


def test_covariances_match_curve_fit():
    data = peak(T, 2, 0.5, 1.4) + 0.1 * np.random.default_rng(0).normal(size=(4, 40))
    data[3, 0] = np.nan
    problem = jaxlm.LeastSquares(misfit, (data,))
    sols = jaxlm.solve_batch(problem, np.ones(3))
    for absolute in (False, True):
        found = jaxlm.covariance(problem, sols, absolute_sigma=absolute)
        fits = [
            scipy.optimize.curve_fit(peak, T, y, [1, 1, 1], absolute_sigma=absolute)
            for y in data[:3]
        ]
        np.testing.assert_allclose(found[:3], [fit[1] for fit in fits], rtol=2e-3, atol=1e-7)
        assert np.isnan(found[3]).all()


@pytest.mark.slow
def test_an_undetermined_parameter_has_infinite_variance():
    y = 2 * T + 1 + np.cos(9 * T)
    problem = jaxlm.LeastSquares(lambda p: p[0] * p[1] * T + p[2] - y + 0 * p[3])
    variances = np.diag(jaxlm.covariance(problem, jaxlm.solve(problem, np.ones(4))))
    assert np.isinf(variances[[0, 1, 3]]).all()
    of_line = np.polyfit(T, y, 1, cov=True)[1][1, 1]
    assert variances[2] == pytest.approx(of_line * 38 / 36)


@pytest.mark.slow
def test_covariance_is_differentiable_under_jit():
    @jax.jit
    def spread(height):
        problem = jaxlm.LeastSquares(misfit, (height * peak(T, 1, 0.5, 1.4) + 0.1 * np.sin(7 * T),))
        return jaxlm.covariance(problem, jaxlm.solve(problem, np.ones(3), method=FAST))[1, 1]

    expected = (spread(2 + 1e-4) - spread(2 - 1e-4)) / 2e-4
    assert jax.grad(spread)(2.0) == pytest.approx(float(expected), rel=1e-4)
