"""Each stage of a plan earns its steps on some problem, and says when it found the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from samples import slow_except

import jaxlm
from jaxlm import Stage

PRECISIONS = pytest.mark.parametrize(
    ("dtype", "rtol"), slow_except([("f8", 1e-6), ("f4", 2e-3)], ("f8", 1e-6))
)


def acid(x, total, constant):
    HA, A, H, OH = x
    return jnp.stack([HA + A - total, H - OH - A, H * OH - 1e-14, constant * HA - A * H])


def acidity(total, constant):
    def charge(H):
        return H - 1e-14 / H - total * constant / (constant + H)

    return scipy.optimize.brentq(charge, 1e-8, 10, xtol=1e-20)


@PRECISIONS
@pytest.mark.slow
def test_weak_acids(dtype, rtol):
    cases = np.array([[0.05, 1.4e-5], [1, 6e-10], [1e-3, 1e-2], [0.2, 4e-7]])
    starts = np.c_[cases[:, 0], np.tile([0, 1e-7, 1e-7], (4, 1))].astype(dtype)
    sols = jaxlm.solve_batch(jaxlm.Equations(acid, tuple(cases.T.astype(dtype)), lower=0), starts)
    expected = [acidity(*case) for case in cases]
    assert expected[0] == pytest.approx(8.297e-4, rel=1e-3)
    np.testing.assert_allclose(sols.raise_for_status().x[:, 2], expected, rtol=rtol)
    assert np.all(np.asarray(sols.stage) <= Stage.LOCAL)


def call_price(volatility, cdf):
    """Black and Scholes's, for a spot of 100, a strike of 85, a rate of 3% and one day."""
    spread, discounted = volatility / 365**0.5, 85 * np.exp(-0.03 / 365).item()
    middle = np.log(100 / discounted).item() / spread
    return 100 * cdf(middle + spread / 2) - discounted * cdf(middle - spread / 2)


@PRECISIONS
def test_an_implied_volatility_from_a_plateau(dtype, rtol):
    assert call_price(1.5, scipy.stats.norm.cdf) == pytest.approx(15.057662)
    problem = jaxlm.Equations(
        lambda v: call_price(v, jax.scipy.special.ndtr) - 15.057662, lower=1e-3
    )
    sol = jaxlm.solve(problem, np.array(0.2, dtype)).raise_for_status()
    assert sol.x == pytest.approx(1.5, rel=rtol)


@PRECISIONS
def test_roots_near_and_on_a_bound_with_an_infinite_slope(dtype, rtol):
    powers, roots = np.array([0.4, 0.1, 0.8, 1]), np.array([9.950e-6, 1e-20, 1e-3, 0])
    data = (array.astype(dtype) for array in (powers, roots**powers + 2 * roots))
    problems = jaxlm.Equations(lambda x, power, c: x**power + 2 * x - c, tuple(data), lower=0)
    sols = jaxlm.solve_batch(problems, np.array(10, dtype)).raise_for_status()
    assert roots[0] ** 0.4 + 2 * roots[0] == pytest.approx(0.01, rel=1e-4)
    np.testing.assert_allclose(sols.x, roots, rtol=rtol)


@pytest.mark.slow
def test_the_stage_says_what_found_the_answer():
    # Newton's method is safe from −2. The other start is a local minimum of |F|.
    cubic = jaxlm.Equations(lambda x: x**3 - 2 * x + 2)
    sols = jaxlm.solve_batch(cubic, np.array([-2.0, (2 / 3) ** 0.5])).raise_for_status()
    assert sols.stage[0] == Stage.FIRST and sols.stage[1] > Stage.FIRST
    # G is flat about the start, so no local step can leave it.
    hidden = jaxlm.Equations(lambda x: jnp.minimum(x + 3, 1))
    sol = jax.jit(jaxlm.solve)(hidden, 1.0)
    assert sol.stage == Stage.GLOBAL and sol.x == pytest.approx(-3)
    assert jaxlm.solve(cubic, -2.0, method=jaxlm.TwoStepLM()).stage == Stage.FIRST


@pytest.mark.slow
def test_a_problem_without_a_solution_stalls_long_before_the_step_limit():
    """A line of reactance 1/2 can carry a load of at most 1 to a bus with unit power factor."""

    def mismatch(z):
        angle, voltage = z
        return jnp.stack([2 * voltage * jnp.sin(angle) + 3, voltage * (voltage - jnp.cos(angle))])

    sol = jaxlm.solve(jaxlm.MCP(mismatch, -np.inf, np.inf), np.array([0.0, 1.0]))
    assert sol.status == jaxlm.Status.STALLED and sol.steps <= 1000


@pytest.mark.slow
def test_naming_a_total_does_not_hide_the_size_of_the_flows():
    """Groups of drivers choose among parallel roads, whose loads are unknowns of their own."""
    rng = np.random.default_rng(0)
    demand, capacity, free = (
        rng.uniform(a, 3 * a, n) for a, n in ((2e3, 4), (1e3, 6), (5, (4, 6)))
    )

    def fn(z):
        times = free * (1 + 0.15 * (z["load"] / capacity)[None] ** 4)
        rows = times - z["time"][:, None], z["flow"].sum(1) - demand, z["load"] - z["flow"].sum(0)
        return dict(zip(("flow", "time", "load"), rows, strict=True))

    start = {"flow": np.ones((4, 6)), "time": np.ones(4), "load": np.ones(6)}
    sol = jaxlm.solve(jaxlm.MCP(fn, {"flow": 0}, np.inf), start).raise_for_status()
    flow = np.asarray(sol.x["flow"])
    times = free * (1 + 0.15 * (flow.sum(0) / capacity) ** 4)
    assert (flow * times).sum() == pytest.approx(demand @ times.min(1), rel=1e-7)
    assert sol.stage == Stage.FIRST and sol.steps <= 30
