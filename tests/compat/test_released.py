"""What was written against a release, or stored with it, still works."""

import io
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from samples import slow_except

import jaxlm

HERE = Path(__file__).parent
BY_MODULE = "0.1.0", "0.2.0", "0.3.0"  # These name each class by the module that it was in.
RELEASES = *BY_MODULE, "0.4.0"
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


def test_the_stage_is_none_in_older_pickles_and_kept_in_new_ones():
    assert all(STORED[release]["failure"].stage is None for release in BY_MODULE)
    assert STORED["0.4.0"]["failure"].stage == jaxlm.Stage.FIRST
    sol = jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]))
    again, stage = pickle.loads(pickle.dumps((sol, jaxlm.Stage.GLOBAL)))
    assert again.stage == jaxlm.Stage.FIRST and stage is jaxlm.Stage.GLOBAL


def test_iterates_are_kept():
    sol = STORED["0.4.0"]["iterates"]
    history, last = sol.history, int(sol.steps)
    np.testing.assert_allclose(history.x[last], [2, 0], atol=1e-4)
    assert history.residual[last] < 1e-4 and history.damping[last] > 0


def test_this_release_has_its_pickle():
    assert jaxlm.__version__ in RELEASES


def jaxlm_names_in(data):
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return {(module, name) for module, name in names if module.startswith("jaxlm")}


@pytest.mark.parametrize("release", BY_MODULE)
def test_the_table_has_every_class_that_a_release_names(release):
    for module, name in jaxlm_names_in((HERE / f"{release}.pickle").read_bytes()):
        assert name in jaxlm.pickles._OLD_MODULES[module.removeprefix("jaxlm.")].split()


@pytest.mark.parametrize("release", RELEASES)
def test_a_new_pickle_names_no_submodule_and_loses_nothing(release):
    data = pickle.dumps((STORED[release], jaxlm.Status.STALLED))
    assert jaxlm_names_in(data) == {("jaxlm", "_restore")}
    again, status = pickle.loads(data)
    assert status is jaxlm.Status.STALLED
    (old, structure), (new, new_structure) = map(jax.tree.flatten, (STORED[release], again))
    assert structure == new_structure
    for before, after in zip(old, new, strict=True):
        np.testing.assert_array_equal(after, before, strict=True)


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(jaxlm.pickles, "VERSION", jaxlm.pickles.VERSION + 1)
        data = pickle.dumps(jaxlm.Dense())
    with pytest.raises(ValueError, match="Upgrade jaxlm"):
        pickle.loads(data)


def test_the_example_method_runs_after_its_upgrade_step():
    names, source = {"__name__": __name__}, (HERE / "method_of_0.3.0.txt").read_text()
    exec(re.sub(r"from \S+", "from jaxlm.extend", source).replace("Published", ""), names)
    sol = jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]), method=names["MonotoneLM"]())
    assert sol.raise_for_status().x[0] == pytest.approx(0.5)
