"""A small instance of every problem type, with its conditions written out again in NumPy."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import testproblems

FIRST = np.array([True, False, False])
FAST = jaxlm.Auto(fallbacks=False)
PAPER_METHODS = [
    jaxlm.TrustRegionLM,
    jaxlm.TwoStepLM,
    jaxlm.LineSearchLM,
    jaxlm.ShamanskiiLM,
    jaxlm.SmoothingLM,
]


def slow_except(values, *quick):
    """Parameters that are all marked slow, but for those named. A tuple is one row of several."""

    def slow(value):
        row = value if isinstance(value, tuple) else (value,)
        return pytest.param(*row, marks=pytest.mark.slow)

    return [value if value in quick else slow(value) for value in values]


def times(matrix, vector):
    return np.einsum("...ij,...j->...i", np.asarray(matrix, float), np.asarray(vector, float))


def worst(*arrays):
    return np.max([np.max(np.abs(array), axis=-1, initial=0) for array in arrays], axis=0)


def pair_gap(x, s, w):
    x, s = np.asarray(x, float), np.asarray(s, float)
    return (x + s - np.sqrt((x - s) ** 2 + 4 * np.asarray(w))) / 2


def wlcp_violation(p, sol):
    linear = times(p.P, sol.x) + times(p.Q, sol.s) + times(p.R, sol.y) - np.asarray(p.a)
    return worst(linear, pair_gap(sol.x, sol.s, p.w))


def lcp_violation(p, sol):
    s = times(p.M, sol.x) + np.asarray(p.q)
    return worst(s - sol.s, pair_gap(sol.x, s, p.w))


def centering_violation(p, sol):
    s = times(p.M, sol.x) + np.asarray(p.f) - times(np.swapaxes(p.A, -1, -2), sol.y)
    return worst(s - sol.s, times(p.A, sol.x) - np.asarray(p.b), pair_gap(sol.x, sol.s, p.w))


def qp_violation(p, sol):
    v, y = times(p.A, sol.x), np.asarray(sol.y)
    gradient = times(p.P, sol.x) + np.asarray(p.q) + times(np.swapaxes(p.A, -1, -2), y)
    return worst(gradient, v - np.clip(v + y, np.asarray(p.lower), np.asarray(p.upper)))


def confirm_infeasible(A, lower, upper, y):
    A, y = np.asarray(A, float), np.asarray(y, float)
    assert np.all(np.abs(A.T @ y) <= 1e-9 * np.abs(A.T) @ np.abs(y))
    assert y @ np.where(y > 0, upper, np.where(y < 0, lower, 0)) < 0


def market_violation(p, sol):
    """Goods sell out, budgets are spent, and only on the goods of best value."""
    U, prices, shares = map(np.asarray, (p.utilities, sol.prices, sol.allocation))
    cost_of_utility = np.asarray(p.budgets) / np.sum(U * shares, axis=-1)
    overpriced = prices[..., None, :] - cost_of_utility[..., None] * U
    choice = np.minimum(shares, overpriced).reshape(*U.shape[:-2], -1)
    return worst(shares.sum(axis=-2) - p.supply, times(shares, prices) - p.budgets, choice)


def friction_violation(W, q, mu, r):
    """Coulomb's law."""
    r = np.asarray(r, float)
    u, r = (W @ r + q).reshape(len(mu), -1), r.reshape(len(mu), -1)
    speed, friction = (np.linalg.norm(v[:, 1:], axis=1) for v in (u, r))
    against = r[:, 1:] * speed[:, None] + (mu * r[:, 0])[:, None] * u[:, 1:]
    return max(
        np.abs(np.minimum(r[:, 0], u[:, 0])).max(),
        (friction - mu * r[:, 0]).max(),
        np.abs(against).max(),
    )


def wlcp_batch(count, n, seed=0, generator=testproblems.random_wlcp, **options):
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.jit(jax.vmap(lambda key: generator(key, n, **options)))(keys)


def instance(tree, index):
    return jax.tree.map(lambda array: np.asarray(array)[index], tree)


def tilt(x, matrix, shift, xp=jnp):
    """A strongly monotone nonlinear function."""
    return matrix @ x + xp.tanh(x) / 2 + shift


def coupled(x, s, y, matrix, shift, xp=jnp):
    return xp.append(tilt(x, matrix, shift, xp) - s - y, xp.sum(x) - 2)


def fischer_burmeister(a, b, w):
    return a + b - jnp.sqrt(a**2 + b**2 + 2 * w)


def decay(c, t, data, xp=jnp):
    return c[0] * xp.exp(-c[1] * t) - data


class Sample(NamedTuple):
    """`build(*data)` is the problem, and `violation(problem, solution)` checks one instance."""

    build: Callable
    data: tuple
    x0: Any
    violation: Callable


def _fit_violation(p, sol):
    (t, data), c = p.args, np.asarray(sol.x, float)
    columns = np.stack([np.exp(-c[1] * t), -c[0] * t * np.exp(-c[1] * t)])
    return worst(columns @ decay(c, t, data, np))


def _mcp_violation(p, sol):
    x = np.asarray(sol.x)
    return worst(x - np.clip(x - tilt(x, *p.args, np), p.lower, p.upper))


def _samples():
    rng = np.random.default_rng(0)
    M = np.array([[2.0, 0.5, 0.1], [0.5, 1.5, -0.3], [0.1, -0.3, 1.0]])
    q, w, ones = np.array([-1.0, 0.7, -1.4]), np.array([0.2, 0.0, 0.0]), np.ones(3)
    A, b = np.array([[1.0, 0.8, 1.2]]), np.array([1.5])
    mixer = np.eye(4) + 0.2 * rng.normal(size=(4, 4))
    L = mixer @ np.block([[A, 0 * A, np.zeros((1, 1))], [M, -np.eye(3), -A.T]])
    t = np.linspace(0, 2, 6)
    C = np.array([[1.0, 1.0, 1.0], [1.0, -1.0, 0.0], [0.0, 0.5, 1.0], [1.0, 0.0, 0.0]])

    def partly_weighted(kind):
        return lambda *data: kind(*data[:-1], w=jnp.where(FIRST, data[-1], 0))

    return {
        "WLCP": Sample(
            partly_weighted(jaxlm.WLCP),
            (L[:, :3], L[:, 3:6], L[:, 6:], mixer @ np.append(b, -q), w),
            None,
            wlcp_violation,
        ),
        "CenteringQP": Sample(
            partly_weighted(jaxlm.CenteringQP), (M, q, A, b, w), None, centering_violation
        ),
        "LCP": Sample(partly_weighted(jaxlm.LCP), (M, q, w), None, lcp_violation),
        "QP": Sample(
            lambda P, q, A, low, high: jaxlm.QP(
                (P + P.T) / 2,
                q,
                A,
                jnp.stack([low[0], -np.inf, low[1], low[2]]),
                jnp.stack([low[0], high[0], high[1], np.inf]),
            ),
            (M, q, C, np.array([1.0, -1.0, -2.0]), np.array([0.9, 2.0])),
            None,
            qp_violation,
        ),
        "FisherMarket": Sample(
            jaxlm.FisherMarket,
            (np.array([[1.0, 0.5], [0.6, 0.9]]), np.array([0.8, 1.6]), np.array([1.0, 1.2])),
            None,
            market_violation,
        ),
        "FrictionContact": Sample(
            jaxlm.FrictionContact,
            (M, q, np.array([0.4])),
            None,
            lambda p, sol: friction_violation(p.W, p.q, p.mu, sol.x),
        ),
        "NCP": Sample(
            lambda M, q, w: jaxlm.NCP(tilt, (M, q), jnp.where(FIRST, w, 0)),
            (M, q, w),
            ones,
            lambda p, sol: worst(pair_gap(sol.x, tilt(np.asarray(sol.x), *p.args, np), p.w)),
        ),
        "WCP": Sample(
            lambda M, q, w: jaxlm.WCP(coupled, w, 1, (M, q)),
            (M, q, w + 0.1),
            None,
            lambda p, sol: worst(
                coupled(*map(np.asarray, (sol.x, sol.s, sol.y)), *p.args, np),
                pair_gap(sol.x, sol.s, p.w),
            ),
        ),
        "MCP": Sample(
            lambda M, q, low, high: jaxlm.MCP(tilt, low, high, (M, q)),
            (M, q, np.array([-1.0, -0.1, 0.0]), np.array([2.0, 1.0, 0.6])),
            0.3 * ones,
            _mcp_violation,
        ),
        "Equations": Sample(
            lambda M, q: jaxlm.Equations(tilt, (M, q)),
            (M, q),
            ones,
            lambda p, sol: worst(tilt(np.asarray(sol.x), *p.args, np)),
        ),
        "LeastSquares": Sample(
            lambda t, data: jaxlm.LeastSquares(decay, (t, data)),
            (t, 2 * np.exp(-t) + 0.1 * rng.normal(size=6)),
            np.ones(2),
            _fit_violation,
        ),
    }


SAMPLES = _samples()


@contextlib.contextmanager
def no_compilation():
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if event.endswith("backend_compile_duration")]
