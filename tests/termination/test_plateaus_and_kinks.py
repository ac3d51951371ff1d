"""Fits whose cost is flat or has kinks, and losses that level off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm

pytestmark = pytest.mark.slow
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def bell(t, centre, width):
    return jnp.exp(-(((t - centre) / width) ** 2) / 2)


# The model, its true parameters, and starts from which it misses the data on [500, 600].
PLATEAUS = {
    "peak": (lambda p, t: p[0] * bell(t, p[1], p[2]), [3, 550, 8], [[0, 0, 1], [1, 0, 1]]),
    "peak on a floor": (
        lambda p, t: p[0] * bell(t, p[1], p[2]) + p[3],
        [3, 550, 8, 1],
        [[0, 0, 1, 0], [0, 5000, 1, 1]],
    ),
    "peak of known width": (
        lambda p, t: p[0] * bell(t, p[1], 8) + p[2],
        [3, 550, 1],
        [[0, 0, 0], [1, 1, 0], [1, 400, 0], [0, -70, 1]],
    ),
    "narrow peak": (
        lambda p, t: p[0] * bell(t, p[1], 0.8) + p[2],
        [3, 550, 1],
        [[0, 0, 0], [1, 17, 0], [1, -300, 1], [0, 3333, 1]],
    ),
    "narrow peak through a linear solve": (
        lambda p, t: jnp.linalg.solve(np.eye(101, dtype=t.dtype), p[0] * bell(t, p[1], 0.8) + p[2]),
        [3, 550, 1],
        [[1, 17, 0], [0, 3333, 1]],
    ),
    "narrow pulse": (
        lambda p, t: p[0] / jnp.cosh(jnp.clip(t - p[1], -40, 40)) ** 2 + p[2],
        [3, 550, 1],
        [[0, 0, 0], [1, 17, 0], [0, 3333, 1]],
    ),
    "narrow peak in decibels": (
        lambda p, t: p[0] * 10 ** (-((t - p[1]) ** 2) / 9) + p[2],
        [3, 550, 1],
        [[0, 0, 0], [1, 17, 0], [0, 3333, 1]],
    ),
    "narrow tent": (
        lambda p, t: p[0] * jax.nn.relu(4 - jnp.abs(t - p[1])) + p[2],
        [3, 550.3, 1],
        [[0, 0, 0], [1, 17, 0], [0, 3333, 1]],
    ),
    "hinge by where": (
        lambda p, t: jnp.where(t > p[1], p[0] * (t - p[1]), 0) + p[2],
        [0.1, 550.5, 1],
        [[0, 700, 0], [1, 1e5, 0]],
    ),
    "step": (
        lambda p, t: p[0] * (1 + jnp.tanh((t - p[1]) / p[2])),
        [3, 550, 8],
        [[0, 3000, 1], [0, 0, 1], [1, 3000, 1]],
    ),
    "hinge": (
        lambda p, t: p[0] * jnp.maximum(t - p[1], 0) + p[2],
        [0.1, 550.5, 1],
        [[0, 700, 0], [1, 1e5, 0]],
    ),
    "decay": (lambda p, t: p[0] * jnp.exp(-p[1] * t), [300, 0.01], [[0, 5], [1, 5], [0, 0.15]]),
}


@PRECISIONS
@pytest.mark.parametrize("name", PLATEAUS)
def test_a_fit_from_a_plateau_is_right_or_fails(name, dtype):
    (model, truth, starts), t = PLATEAUS[name], np.linspace(500, 600, 101, dtype=dtype)
    data = model(dtype(truth), t)
    problem = jaxlm.LeastSquares(lambda p: model(p, t) - data)
    near = np.multiply(truth, 1.001 if name.startswith("narrow") else 1.01)
    sols = jaxlm.solve_batch(problem, dtype([near, *starts]))
    assert sols.success[0]
    for x in sols.x[sols.success]:
        np.testing.assert_allclose(model(x, t), data, atol=1e-3)


@PRECISIONS
def test_an_exact_fit_by_underflow_fails(dtype):
    problem = jaxlm.LeastSquares(lambda x: jnp.exp(-x))
    assert not jaxlm.solve_batch(problem, dtype([[0], [90], [800], [1e6]])).success.any()


@PRECISIONS
def test_a_column_of_zeros_is_no_plateau(dtype):
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(2, 9, 3)) * [1, 0, 1], np.array([1, 5, -2])
    b = A @ x + [[0], [1]] * rng.normal(size=(2, 9))
    problem = jaxlm.LeastSquares(lambda x, A, b: A @ x - b, (dtype(A), dtype(b)))
    found = jaxlm.solve_batch(problem, jaxlm.Shared(np.ones(3, dtype))).raise_for_status().x
    expected = np.matvec(np.linalg.pinv(A), b)
    np.testing.assert_allclose(found[:, ::2], expected[:, ::2], rtol=1e-3)


# Models in which the data leave p[2] without effect: a column of zeros, or a peak of no height.
UNUSED = {
    "rate": lambda p, t: jnp.exp(jnp.stack([t**0, t, 0 * t], axis=1) @ p),
    "share": lambda p, t: jax.nn.softplus(p[0] + jnp.clip(p[1] * t + p[2] * (0 * t), 0, jnp.inf)),
    "knot beyond the data": lambda p, t: p[0] + p[1] * t + p[2] * jnp.maximum(t - 5, 0),
    "absent peak": lambda p, t: p[0] + p[1] * bell(t, -p[2], 1),
}


@PRECISIONS
@pytest.mark.parametrize("name", UNUSED)
def test_a_parameter_without_effect_is_no_plateau(name, dtype):
    t, model = np.linspace(0, 1, 20, dtype=dtype), UNUSED[name]
    data = 2 + t + np.cos(40 * t) / 10
    problem = jaxlm.LeastSquares(lambda p: model(p, t) - data, lower=0)
    sol = jaxlm.solve(problem, dtype([1, 1, 0.5])).raise_for_status()
    peer = scipy.optimize.least_squares(
        lambda p: model(np.r_[p, 0.5], np.float64(t)) - np.float64(data), [1, 1], bounds=(0, np.inf)
    )
    np.testing.assert_allclose(sol.cost, peer.cost, rtol=1e-4)


T = np.linspace(0, 10, 50)
# The model, its true parameters, and a start.
KINKS = {
    "broken line": (
        lambda p, t, xp: p[0] + p[1] * t + p[2] * xp.maximum(t - p[3], 0),
        [1, 0.5, 2, 5],
        [0, 1, 1, 4],
    ),
    "vee": (lambda p, t, xp: p[0] + p[1] * xp.abs(t - p[2]), [1, 1, 5], [0, 2, 4]),
    "two lines": (
        lambda p, t, xp: xp.maximum(p[0] + p[1] * t, p[2] + p[3] * t),
        [5, -1, -5, 1],
        [4, -0.5, -4, 0.8],
    ),
    "clipped growth": (
        lambda p, t, xp: xp.minimum(p[0] * xp.exp(p[1] * t), p[2]),
        [2, 0.3, 10],
        [1.5, 0.35, 9],
    ),
    "delayed rise": (
        lambda p, t, xp: p[0] * (1 - xp.exp(-p[1] * xp.maximum(t - p[2], 0))),
        [10, 0.5, 3],
        [8, 0.4, 2.5],
    ),
    "tent": (
        lambda p, t, xp: p[0] * xp.maximum(1 - xp.abs(t - p[1]) / 3.1, 0),
        [6, 5],
        [4, 4.5],
    ),
}


@PRECISIONS
@pytest.mark.parametrize("name", KINKS)
def test_a_minimum_on_a_kink_succeeds(name, dtype):
    (model, truth, start), rng = KINKS[name], np.random.default_rng(0)
    data, t = dtype(model(truth, T, np) + rng.normal(size=(200, 50))), dtype(T)
    problem = jaxlm.LeastSquares(lambda p, y: model(p, t, jnp) - y, (data,))
    sols = jaxlm.solve_batch(problem, dtype(start))
    assert sols.success.mean() >= 0.99

    # No small move gains more than rounding. A longer one might cross a ridge.
    x, data = np.float64(sols.x[sols.success]), data[sols.success]
    moves = 1e-5 * rng.normal(size=(300, 1, len(start))) * rng.random((300, 1, 1))
    points = np.moveaxis(np.concatenate([x[None], x * (1 + moves)]), -1, 0)[..., None]
    costs = np.sum((model(points, T, np) - data) ** 2, axis=-1)
    gains = 1 - costs.min(axis=0) / costs[0]
    assert gains.max() < 100 * np.finfo(dtype).eps


@PRECISIONS
def test_a_kink_that_is_no_minimum_fails(dtype):
    """On the kink x₀ = x₁ the cost rises both ways across it, and falls along it to (3, 3)."""
    problem = jaxlm.LeastSquares(lambda x: jnp.stack([9 + jnp.abs(x[0] - x[1]), x[0] + x[1] - 6]))
    starts = dtype([[1, 1], [2.9, 2.9], [4, 3], [3, 3]])
    assert jaxlm.solve_batch(problem, starts, max_steps=0).success.tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(
        jaxlm.solve_batch(problem, starts).raise_for_status().x, 3, rtol=1e-3
    )


# The model, the range of its true parameters, and a start.
WITH_OUTLIERS = {
    "decay": (lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2], [1, 0.2, 0], [5, 1, 1], [1, 1, 0]),
    "line": (lambda p, t, xp: p[0] + p[1] * t, [-3, -1], [3, 1], [0.1, 0.1]),
    "saturation": (lambda p, t, xp: p[0] * t / (p[1] + t), [2, 0.5], [8, 3], [1, 1]),
    "peak": (
        lambda p, t, xp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)),
        [2, 4, 1],
        [5, 6, 2],
        [1, 5, 1],
    ),
    "wave": (lambda p, t, xp: p[0] * xp.sin(p[1] * t), [1, 0.9], [4, 1.1], [1, 1]),
    "power": (lambda p, t, xp: p[0] * (1 + t) ** p[1], [1, 0.2], [3, 0.8], [1, 1]),
}


@pytest.mark.parametrize(
    ("name", "loss", "dtype"),
    [("decay", "cauchy", np.float64), ("decay", "arctan", np.float32)]
    + [(name, "arctan", (np.float64, np.float32)[k % 2]) for k, name in enumerate(WITH_OUTLIERS)],
)
def test_a_loss_that_levels_off_ends_no_higher_than_scipy(name, loss, dtype):
    (model, low, high, start), rng = WITH_OUTLIERS[name], np.random.default_rng(0)
    truths = rng.uniform(low, high, (40, len(start)))
    noise = rng.normal(size=(40, 50)) * np.where(rng.random((40, 50)) < 0.1, 3, 0.05)
    data, t = dtype(model(truths.T[..., None], T, np) + noise), dtype(T)
    options = {"loss": loss, "f_scale": 0.1}
    problem = jaxlm.LeastSquares(lambda p, y: model(p, t, jnp) - y, (data,), **options)
    costs = jaxlm.solve_batch(problem, dtype(start)).raise_for_status().cost
    with np.errstate(all="ignore"):
        peers = [
            scipy.optimize.least_squares(lambda p, y=y: model(p, T, np) - y, start, **options).cost
            for y in data
        ]
    ratios = np.float64(costs) / peers
    assert np.sum(ratios > 1.001) <= min(np.sum(ratios < 0.999), 2)
