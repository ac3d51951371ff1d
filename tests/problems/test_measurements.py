"""Fits to data with outliers, gaps, counts and complex values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from samples import FAST

import jaxlm

T, START, BOUNDS = np.linspace(0, 4, 30), np.array([2.5, 0.8, 0.4]), ([0, 0, 0], [9, 9, 0.45])
LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]
PRECISIONS = [np.float64, np.float32]


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def misfit(p, t, data, xp=jnp):
    return decay(p, t, xp) - data


def curves(count, seed=0):
    """Times and data with outliers, which are both NaN where the mask is false."""
    rng = np.random.default_rng(seed)
    data = decay([3, 1, 0.5], T, np) + 0.1 * rng.normal(size=(count, T.size))
    data += 3 * (rng.random(data.shape) < 0.1)
    mask = rng.random(data.shape) < 0.8
    return np.where(mask, T, np.nan), np.where(mask, data, np.nan), mask


def by_scipy(fn, start, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}
    return scipy.optimize.least_squares(fn, start, **(tight | options))


def slope(fn, at, direction, step=1e-4):
    return (fn(at + step * direction) - fn(at - step * direction)) / (2 * step)


def test_a_masked_robust_fit_matches_scipy():
    (t,), (data,), (mask,) = curves(1)
    first = np.argmin(mask)
    t[first], data[first] = 1, 2  # A dropped row need not be NaN.
    options = {"loss": "cauchy", "f_scale": 0.3}
    sol = jaxlm.solve(jaxlm.LeastSquares(misfit, (t, data), where=mask, **options), START)
    fit = by_scipy(misfit, START, args=(t[mask], data[mask], np), **options)
    np.testing.assert_allclose(np.append(sol.x, sol.cost), np.append(fit.x, fit.cost), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "dtype"), [(loss, PRECISIONS[i % 2]) for i, loss in enumerate(LOSSES)]
)
def test_masked_robust_fits_and_their_gradients_match_scipy(loss, dtype):
    (t, data, mask), scales = curves(6), np.linspace(0.2, 0.5, 6)

    def total(data, scales):
        options = {"lower": BOUNDS[0], "upper": BOUNDS[1], "loss": loss, "f_scale": scales}
        problem = jaxlm.LeastSquares(misfit, (dtype(t), data), where=mask, **options)
        sols = jaxlm.solve_batch(problem, dtype(START))
        return jnp.sum(sols.x) + jnp.sum(sols.cost), sols

    def reference(i, data, scale):
        args = t[i, mask[i]], data[mask[i]], np
        fit = by_scipy(misfit, START, args=args, bounds=BOUNDS, loss=loss, f_scale=scale)
        return np.append(fit.x, fit.cost)

    gradients, sols = jax.jit(jax.grad(total, (0, 1), has_aux=True))(dtype(data), dtype(scales))
    (of_data, of_scales), sols = jax.tree.map(np.asarray, (gradients, sols.raise_for_status()))
    assert sols.x.dtype == dtype and not of_data[~mask].any()
    atol, move = 1e-5 if dtype == np.float64 else 3e-3, np.append(np.cos(7 * T), 0.1)
    for i in range(6):
        expected = reference(i, data[i], scales[i])
        np.testing.assert_allclose(np.append(sols.x[i], sols.cost[i]), expected, atol=atol)
        at = np.append(data[i], scales[i])
        change = slope(lambda v, i=i: reference(i, v[:-1], v[-1]).sum(), at, move)
        assert np.append(of_data[i], of_scales[i]) @ move == pytest.approx(change, abs=5e-3)


@pytest.mark.slow
def test_padding_that_is_not_finite_spoils_no_shared_gradient():
    basis, sigma = np.vander(T, 2), np.where(T < 3, 0.5, 0)
    padded, kept = np.where(T[:, None] < 3, basis, np.nan), T < 3

    def intercept(offset):
        def fn(p):
            return (padded @ p + offset * jnp.log(3 - T) - np.sin(T)) / sigma

        return jaxlm.solve(jaxlm.LeastSquares(fn, where=kept), np.ones(2)).x[1]

    expected = -np.linalg.lstsq(basis[kept], np.log(3 - T[kept]))[0][1]
    assert jax.grad(intercept)(0.3) == pytest.approx(expected)


OMEGA = np.logspace(-1, 2, 25)


def impedance(p, data=0.0, xp=jnp):
    with jax.numpy_dtype_promotion("standard"):
        return p[0] + p[1] / (1 + 1j * OMEGA.astype(p.real.dtype) * p[2]) - data


def spectra(count):
    noise = 0.05 * np.random.default_rng(0).normal(size=(count, OMEGA.size, 2)) @ [1, 1j]
    return impedance(np.array([1, 4, 0.3])) + noise


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_complex_row_is_two_real_ones(dtype):
    data, mask = spectra(3), OMEGA < 50

    def fitted(data):
        problem = jaxlm.LeastSquares(impedance, (data,), lower=0, where=mask)
        sols = jaxlm.solve_batch(problem, np.ones(3, dtype), method=FAST)
        return sols.x[0, 2], sols

    def reference(row):
        return by_scipy(lambda p: impedance(p, row)[mask].view(float), np.ones(3), jac="3-point")

    given = data.astype(np.result_type(dtype, np.complex64))
    gradient, sols = jax.jit(jax.grad(fitted, has_aux=True))(given)
    assert sols.raise_for_status().x.dtype == dtype
    np.testing.assert_allclose(sols.x, [reference(row).x for row in data], rtol=1e-4)
    np.testing.assert_allclose(sols.cost, [reference(row).cost for row in data], rtol=1e-4)
    move = np.exp(1j * OMEGA)
    expected = slope(lambda row: reference(row).x[2], data[0], move, 1e-3)
    assert (np.asarray(gradient[0]) @ move).real == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_poisson_residuals_and_their_slopes(dtype):
    counts = np.array([0, 0, 3, 3, 3, 3, 3, 1e6])
    mean = np.float64(dtype([0.5, 7, 3, 3.001, 2.8, 1e-6, 50, 1.001e6]))
    wide = np.longdouble(mean)
    deviance = 2 * (wide - counts + counts * np.log(np.maximum(counts, 1) / wide))
    expected = np.sign(mean - counts) * np.sqrt(np.float64(deviance))
    slopes = np.where(mean == counts, mean**-0.5, (1 - counts / mean) / (expected + 1e-300))
    ones = np.ones(8, dtype)
    with_slopes = jax.jit(
        lambda mean, n: jax.jvp(lambda m: jaxlm.poisson_residuals(m, n), (mean,), (ones,))
    )
    found = with_slopes(dtype(mean), dtype(counts))
    np.testing.assert_allclose(
        found, [expected, slopes], rtol=1e-9 if dtype == np.float64 else 1e-4
    )


def deviances(p, counts):
    return jaxlm.poisson_residuals(decay(p, T.astype(p.dtype)), counts)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_poisson_fit_maximises_the_likelihood(dtype):
    counts = np.random.default_rng(0).poisson(decay([20, 1.5, 0.3], T, np), (8, T.size))

    def reference(n):
        def cost(p):
            mean = decay(p, T, np)
            return np.sum(mean - n + scipy.special.xlogy(n, n / mean))

        options = {"bounds": [(1e-9, None)] * 3, "jac": "3-point", "tol": 1e-15}
        return scipy.optimize.minimize(cost, [20, 1.5, 0.3], **options)

    def fitted(counts):
        problem = jaxlm.LeastSquares(deviances, (counts,), lower=0)
        sols = jaxlm.solve_batch(problem, np.array([10, 1, 1], dtype), method=FAST)
        return sols.x[0, 1], sols

    gradient, sols = jax.jit(jax.grad(fitted, has_aux=True))(dtype(counts))
    fits = [reference(n) for n in counts]
    np.testing.assert_allclose(sols.raise_for_status().x, [fit.x for fit in fits], 1e-3, 1e-3)
    np.testing.assert_allclose(sols.cost, [fit.fun for fit in fits], rtol=1e-4)
    expected = slope(lambda n: reference(n).x[1], counts[0], counts[0] * T, 1e-3)
    assert np.asarray(gradient[0]) @ (counts[0] * T) == pytest.approx(expected, rel=1e-2)


def simulated(kind, count=1500):
    rng = np.random.default_rng(1)
    if kind == "complex":
        return jaxlm.LeastSquares(impedance, (spectra(count),))
    if kind == "Poisson":
        counts = rng.poisson(decay([60, 1.5, 3], T, np), (count, T.size))
        return jaxlm.LeastSquares(deviances, (counts,), lower=0)
    noise = rng.standard_t(3 if kind == "robust" else 1000, (count, T.size))
    data, mask = decay([3, 1, 0.5], T, np) + 0.05 * noise, np.arange(T.size) % 3 != 1
    options = {"loss": "soft_l1", "f_scale": 0.05} if kind == "robust" else {}
    args = jaxlm.Shared(T), np.where(mask, data, np.nan)
    return jaxlm.LeastSquares(misfit, args, where=mask, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["masked", "robust", "complex", "Poisson"])
def test_error_bars_match_the_scatter_of_simulated_fits(kind):
    problem = simulated(kind)
    sols = jaxlm.solve_batch(problem, START).raise_for_status()
    matrices = jaxlm.covariance(problem, sols, absolute_sigma=kind == "Poisson")
    errors = np.sqrt(np.diag(np.mean(matrices, axis=0)))
    np.testing.assert_allclose(
        errors, np.std(sols.x, axis=0), rtol=0.15 if kind == "robust" else 0.06
    )


def test_bad_options_are_named():
    with pytest.raises(ValueError, match=r"loss must be one of 'linear'.*'l1'"):
        jaxlm.LeastSquares(jnp.sin, loss="l1")
    with pytest.raises(ValueError, match="f_scale must be finite and positive"):
        jaxlm.LeastSquares(jnp.sin, loss="huber", f_scale=0)
    with pytest.raises(ValueError, match="counts must be non-negative"):
        jaxlm.solve(jaxlm.LeastSquares(lambda x: jaxlm.poisson_residuals(x, [1, -1])), 1.0)
    with pytest.raises(ValueError, match=r"where must have the shape of fn's result, \(3,\)"):
        jaxlm.solve(jaxlm.LeastSquares(jnp.sin, where=[True, False]), np.ones(3))
    with pytest.raises(TypeError, match="where must hold booleans"):
        jaxlm.solve(jaxlm.LeastSquares(jnp.sin, where=np.arange(3)), np.ones(3))


@pytest.mark.slow
def test_a_bad_scale_count_or_mask_fails_alone():
    @jax.jit
    def solved(counts, scales, mask):
        options = {"loss": "huber", "f_scale": scales, "where": mask}
        problem = jaxlm.LeastSquares(jaxlm.poisson_residuals, (counts,), **options)
        return jaxlm.solve_batch(problem, 1.0, method=FAST)

    counts = np.array([[2, 3], [2, -3], [2, 3], [2, 3], [2, -3]])
    mask = np.array([[1, 1], [1, 1], [1, 1], [0, 0], [1, 0]], bool)
    sols = solved(counts, np.array([1.0, 1, -1, 1, 1]), mask)
    assert sols.success.tolist() == [True, False, False, False, True]
    np.testing.assert_allclose(sols.x[sols.success], [2.5, 2])
