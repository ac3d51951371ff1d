"""What was written against 0.1.0, or stored with it, still works."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from samples import FAST, slow_except

import jaxlm

HERE = Path(__file__).parent
STORED = pickle.loads((HERE / "0.1.0.pickle").read_bytes())
LCP = STORED["problems"]["dense LCP"][0]


@pytest.mark.parametrize("name", slow_except(STORED["problems"], "sparse QP", "Equations"))
def test_problems_give_their_stored_answers(name):
    (problem, start), answer = STORED["problems"][name], STORED["answers"][name]
    sol = jaxlm.solve(problem, start).raise_for_status()
    assert type(sol) is type(answer)
    np.testing.assert_allclose(sol.x, answer.x, atol=1e-6)
    np.testing.assert_allclose(jaxlm.solve(problem, answer, method=FAST).x, answer.x, atol=1e-6)


SETTINGS = [{"method": method} for method in STORED["methods"]]
SETTINGS += [{"method": jaxlm.TrustRegionLM(reformulation=r)} for r in STORED["reformulations"]]
SETTINGS += [{"linear_solver": solver} for solver in STORED["linear solvers"]]


@pytest.mark.parametrize("options", slow_except(SETTINGS, SETTINGS[-2]))
def test_methods_reformulations_and_linear_solvers(options):
    np.testing.assert_allclose(jaxlm.solve(LCP, **options).raise_for_status().x, [2, 0], atol=1e-6)


def test_solutions_are_whole():
    batch, market = STORED["batch"], STORED["answers"]["FisherMarket"]
    assert "1 solved, 1 invalid data" in repr(batch)
    assert jax.tree.map(lambda array: array[0], batch).history.norm.shape == (6,)
    assert batch.stats.factorisations[0] > 0
    np.testing.assert_allclose(market.prices, [3, 2], atol=1e-6)
    assert STORED["pytree"].x == {"a": pytest.approx(2)}
    assert STORED["test problem"][1].x.shape == (2,)
    assert batch.cost is None and batch.certificate is None and batch[0].success
    assert batch.infeasible.tolist() == batch.unbounded.tolist() == [False, False]
    with pytest.raises(jaxlm.SolveError, match="stalled"):
        STORED["failure"].raise_for_status()


def test_the_example_method_runs_unchanged():
    names = {"__name__": __name__}
    exec((HERE / "method_of_0.1.0.txt").read_text(), names)
    assert issubclass(names["MonotoneLM"], jaxlm.methods.base.PublishedMethod)
    assert jaxlm.loop.Step is names["Step"]
