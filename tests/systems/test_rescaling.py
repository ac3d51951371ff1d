"""Every problem type, restated in random units, has the same status, solution and gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import SAMPLES, coupled, decay, tilt

import jaxlm

# Each function restates a sample with rows times `r` and unknowns in units of `c`. It returns the
# problem, its start and the units of x. A pair's weight follows its two sides.


def wlcp(r, c, P, Q, R, a, w):
    x, s, y, rows = c[:3], c[3:6], c[6:7], r[:4, None]
    problem = jaxlm.WLCP(
        rows * P * x[None], rows * Q * s[None], rows * R * y[None], r[:4] * a, w / x / s
    )
    return problem, None, x


def objective(r, c, P, q):
    return r[-1] * c[:3, None] * (P + P.T) / 2 * c[None, :3], r[-1] * c[:3] * q


def centering(r, c, M, f, A, b, w):
    rows = r[:1, None] * A * c[None, :3], r[:1] * b
    return jaxlm.CenteringQP(*objective(r, c, M, f), *rows, r[-1] * w), None, c[:3]


def lcp(r, c, M, q, w):
    return jaxlm.LCP(r[:3, None] * M * c[None, :3], r[:3] * q, w * r[:3] / c[:3]), None, c[:3]


def uncoupled_lcp(r, c, M, q, w):
    return lcp(r, c, M * np.eye(3, dtype=M.dtype), q, 0 * w)


def qp(r, c, P, q, A, low, high):
    low, high = r[np.array([0, 2, 3])] * low, r[1:3] * high
    lower = jnp.stack([low[0], -np.inf, low[1], low[2]])
    upper = jnp.stack([low[0], high[0], high[1], np.inf])
    return (
        jaxlm.QP(*objective(r, c, P, q), r[:4, None] * A * c[None, :3], lower, upper),
        None,
        c[:3],
    )


def market(r, c, utilities, budgets, supply):
    problem = jaxlm.FisherMarket(
        r[:2, None] * utilities * c[None, :2], r[-1] * budgets, supply / c[:2]
    )
    return problem, None, jnp.concatenate([1 / r[:2], c[:2], c[:2]])


def _tilt(x, r, c, M, q):
    return r[:3] * tilt(c[:3] * x, M, q)


def ncp(r, c, M, q, w):
    return jaxlm.NCP(_tilt, (r, c, M, q), w * r[:3] / c[:3]), 1 / c[:3], c[:3]


def mcp(r, c, M, q, low, high):
    return jaxlm.MCP(_tilt, low / c[:3], high / c[:3], (r, c, M, q)), 0.3 / c[:3], c[:3]


def equations(r, c, M, q):
    return jaxlm.Equations(_tilt, (r, c, M, q)), 0 * c[:3], c[:3]


def _coupled(x, s, y, r, c, M, q):
    return r[:4] * coupled(c[:3] * x, c[3:6] * s, c[6:7] * y, M, q)


def wcp(r, c, M, q, w):
    start = 1 / c[:3], 1 / c[3:6], 0 * c[6:7]
    return jaxlm.WCP(_coupled, w / c[:3] / c[3:6], 1, (r, c, M, q)), start, c[:3]


def _decay(p, r, c, t, data):
    return r[0] * decay(c[:2] * p, t, data)


def fit(r, c, t, data):
    return jaxlm.LeastSquares(_decay, (r, c, t, data)), 1 / c[:2], c[:2]


RESTATED = {
    "WLCP": wlcp,
    "CenteringQP": centering,
    "LCP": lcp,
    "LCP uncoupled": uncoupled_lcp,
    "QP": qp,
    "FisherMarket": market,
    "NCP": ncp,
    "WCP": wcp,
    "MCP": mcp,
    "Equations": equations,
    "LeastSquares": fit,
}


@functools.cache
def results(kind, dtype):
    """(r, c) ↦ the status, x and a gradient, all in the sample's own units."""
    first, second, *rest = (array.astype(dtype) for array in SAMPLES[kind.split()[0]].data)

    def loss(second, r, c):
        problem, start, units = RESTATED[kind](r, c, first, second, *rest)
        sol = jaxlm.solve(problem, start)
        return jnp.sum(jnp.sin(units * sol.x)), (sol.status, units * sol.x)

    return functools.partial(jax.jit(jax.grad(loss, has_aux=True)), second)


CASES = [(kind, dtype) for kind in RESTATED for dtype in (np.float64, np.float32)]


@pytest.mark.parametrize(("kind", "dtype"), CASES)
@settings(max_examples=200)
@given(st.integers(0, 2**31))
@pytest.mark.slow
def test_random_units_change_nothing(kind, dtype, seed):
    decades, accuracy = (8, 1e-6) if dtype == np.float64 else (4, 3e-3)
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, 8))
    gradient, (status, x) = results(kind, dtype)(*units.astype(dtype))
    plain_gradient, (plain_status, plain_x) = results(kind, dtype)(*np.ones((2, 8), dtype))
    assert status == plain_status == jaxlm.Status.SOLVED
    np.testing.assert_allclose(x, plain_x, atol=accuracy)
    np.testing.assert_allclose(gradient, plain_gradient, atol=accuracy)
