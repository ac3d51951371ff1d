"""What was written against a release, or stored with it, still works."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from samples import slow_except

import jaxlm

HERE = Path(__file__).parent
RELEASES = "0.1.0", "0.2.0"
STORED = {name: pickle.loads((HERE / f"{name}.pickle").read_bytes()) for name in RELEASES}
PROBLEMS = [(release, name) for release in RELEASES for name in STORED[release]["problems"]]


@pytest.mark.parametrize(("release", "name"), slow_except(PROBLEMS, ("0.1.0", "Equations")))
def test_problems_give_their_stored_answers(release, name):
    (problem, start), answer = STORED[release]["problems"][name], STORED[release]["answers"][name]
    sol = jaxlm.solve(problem, start).raise_for_status()
    assert type(sol) is type(answer)
    np.testing.assert_allclose(sol.x, answer.x, atol=1e-6)
    np.testing.assert_allclose(jaxlm.solve(problem, answer).x, answer.x, atol=1e-6)


def settings(stored):
    yield from ({"method": method} for method in stored["methods"])
    yield from ({"method": jaxlm.TrustRegionLM(reformulation=r)} for r in stored["reformulations"])
    yield from ({"linear_solver": solver} for solver in stored["linear solvers"])


SETTINGS = [options for release in RELEASES for options in settings(STORED[release])]


@pytest.mark.parametrize("options", slow_except(SETTINGS, SETTINGS[-2]))
def test_methods_reformulations_and_linear_solvers(options):
    sol = jaxlm.solve(STORED["0.1.0"]["problems"]["dense LCP"][0], **options)
    np.testing.assert_allclose(sol.raise_for_status().x, [2, 0], atol=1e-6)


@pytest.mark.parametrize("stored", STORED.values(), ids=RELEASES)
def test_solutions_are_whole(stored):
    batch, market = stored["batch"], stored["answers"]["FisherMarket"]
    assert "1 solved, 1 invalid data" in repr(batch)
    assert jax.tree.map(lambda array: array[0], batch).history.norm.shape == (6,)
    assert batch.stats.factorisations[0] > 0
    np.testing.assert_allclose(market.prices, [3, 2], atol=1e-6)
    assert stored["pytree"].x == {"a": pytest.approx(2)}
    assert stored["test problem"][1].x.shape == (2,)
    assert batch.cost is None and batch[0].success
    assert batch.infeasible.tolist() == batch.unbounded.tolist() == [False, False]
    with pytest.raises(jaxlm.SolveError, match="stalled"):
        stored["failure"].raise_for_status()


def test_costs_and_certificates_are_kept_from_the_release_that_added_them():
    assert STORED["0.1.0"]["batch"].certificate is None
    stored = STORED["0.2.0"]
    assert stored["infeasible"].infeasible and stored["infeasible"].certificate.y[0] < 0
    assert stored["answers"]["bounded QP"].cost == pytest.approx(-3.75)
    assert "The worst row is fn(x)" in stored["failure"].message


@pytest.mark.parametrize("release", RELEASES)
def test_the_example_method_runs_unchanged(release):
    names = {"__name__": __name__}
    exec((HERE / f"method_of_{release}.txt").read_text(), names)
    sol = jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]), method=names["MonotoneLM"]())
    assert sol.raise_for_status().x[0] == pytest.approx(0.5)
    assert issubclass(names["MonotoneLM"], jaxlm.methods.base.PublishedMethod)
    assert jaxlm.loop.Step is names["Step"]
