"""Every method on every problem type obeys the same rules, under jit and vmap."""

import itertools

import jax
import numpy as np
import pytest
from samples import FAST, PAPER_METHODS, SAMPLES, instance, slow_except

import jaxlm

METHODS = {"Auto": FAST} | {method.__name__: method() for method in PAPER_METHODS}
REFUSED = [("ShamanskiiLM", "LeastSquares"), ("ShamanskiiLM", "FrictionContact")]
QUICK = list(zip(METHODS, ["NCP", "CenteringQP", "MCP", "Equations", "LCP", "WCP"], strict=True))


def table():
    """Most of the time goes on compiling, so `make test` runs one cell for each method.

    A published method meets each problem type in one precision, and the next type in the other.
    """
    cells = itertools.product(METHODS, SAMPLES, [np.float64, np.float32])
    for index, cell in enumerate(cells):
        in_turn = (index + index // 2 + index // (2 * len(SAMPLES))) % 2 == 0
        if cell[:2] not in REFUSED and (cell[0] == "Auto" or in_turn):
            yield pytest.param(
                *cell, marks=[] if cell[:2] in QUICK and in_turn else [pytest.mark.slow]
            )


def test_the_one_pairing_that_cannot_work_names_one_that_does():
    sample = SAMPLES["LeastSquares"]
    with pytest.raises(ValueError, match="TrustRegionLM"):
        jaxlm.solve(sample.build(*sample.data), sample.x0, method=jaxlm.ShamanskiiLM())


@pytest.mark.parametrize(("method", "kind", "dtype"), list(table()))
def test_rules(method, kind, dtype):
    tol = 1e-8 if dtype == np.float64 else 1e-4
    sample = SAMPLES[kind]
    x0 = None if sample.x0 is None else sample.x0.astype(dtype)
    # Two good instances, and one whose first array is NaN.
    data = [np.stack([array, 1.05 * array, array]).astype(dtype) for array in sample.data]
    data[0][2] = np.nan

    def run(*data):
        problem = sample.build(*data)
        options = {"method": METHODS[method], "tol": tol, "max_steps": 100, "history": True}
        return problem, jaxlm.solve(problem, x0, **options)

    problems, solutions = jax.jit(jax.vmap(run))(*data)

    assert solutions.x.dtype == solutions.residual.dtype == dtype
    assert solutions.status.tolist() == [jaxlm.Status.SOLVED] * 2 + [jaxlm.Status.INVALID_DATA]
    assert np.array_equal(solutions.success, solutions.residual <= tol)
    assert np.isfinite(solutions.x).all()
    for index in range(2):
        solution = instance(solutions, index)
        assert sample.violation(instance(problems, index), solution) <= 10 * tol
        assert solution.stats.factorisations == solution.steps > 0
        assert solution.stats.jacobians <= solution.steps + 1 <= solution.stats.evaluations
        assert np.array_equal(np.isfinite(solution.history.norm), np.arange(101) <= solution.steps)


REFORMULATIONS = [jaxlm.FischerBurmeister(0.5, 1), jaxlm.Modulus(), jaxlm.SmoothedMin()]


@pytest.mark.parametrize(
    "reformulation", slow_except(REFORMULATIONS, REFORMULATIONS[0]), ids=lambda r: type(r).__name__
)
@pytest.mark.parametrize(
    "method", slow_except([jaxlm.TrustRegionLM, jaxlm.SmoothingLM], jaxlm.TrustRegionLM)
)
def test_every_reformulation_has_the_barrier_as_its_root(method, reformulation):
    lower = np.array([0, 0, -np.inf, -np.inf, 1, -1.0])
    upper = np.array([1, 1, 2, np.inf, 1, np.inf])
    target = np.array([-0.5, 3, 2.5, 7, 4, -2])
    problem = jaxlm.MCP(lambda x: x - target, lower, upper, w=0.05)
    x = np.asarray(jaxlm.solve(problem, method=method(reformulation=reformulation)).x)
    free = lower < upper
    barrier = 0.05 / (x - lower)[free] - 0.05 / (upper - x)[free]
    np.testing.assert_allclose((x - target)[free], barrier, atol=1e-6)
    assert np.all((lower < x)[free] & (x < upper)[free])
    assert x[4] == pytest.approx(1)
