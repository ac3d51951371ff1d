"""A small run of the search for wrong answers, and checks of its judges."""

import itertools

import numpy as np
import pytest
from planted import judges
from planted.search import FAMILIES, describe, draw_block, judge_block, search
from samples import slow_except

CASES = list(itertools.product(FAMILIES, ["float32", "float64"]))
BLOCKS = 4


@pytest.mark.parametrize(("name", "precision"), slow_except(CASES, ("equations", "float32")))
def test_no_success_is_false_and_no_gradient_wrong(name, precision):
    found = search(name, precision, BLOCKS * FAMILIES[name].block)
    bad = np.flatnonzero(found.false | found.wrong)
    reasons = np.where(found.false, found.fault, "wrong gradient")
    assert [f"{reasons[i]}, {describe(name, precision, 0, i)}" for i in bad[:5]] == []
    # Failing everywhere, or giving NaN, would be honest too.
    assert found.success.mean() > 0.6
    assert found.nan.sum() < found.checked.sum() / 2


FOUND = {
    "a matrix 13 ulps from singular": ("equations", "float32", 80),
    "a slope from before a row underflowed": ("mcp", "float32", 42),
    "a condition number of 7e12": ("wlcp", "float64", 54),
    "a cone whose squares underflow": ("cones", "float32", 49),
    "contacts that contradict each other far out": ("contacts", "float32", 13),
    "the same on a cone's edge, and a large gradient": ("semidefinite", "float32", 17),
    "a matrix that should be zero": ("semidefinite", "float32", 8),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FOUND)
def test_blocks_in_which_a_long_search_found_a_fault(case):
    name, precision, number = FOUND[case]
    found = judge_block(name, precision, 0, number)
    assert not found.false.any() and not found.wrong.any()


@pytest.mark.parametrize(("name", "precision"), CASES)
def test_the_judges_pass_planted_solutions_and_no_others(name, precision):
    family, (batch, _) = FAMILIES[name], draw_block(name, precision, seed=0, number=0)
    planted = batch.z.astype(precision).astype(float)
    assert np.array_equal(judges.faults(family, batch, planted, precision) == "", batch.solvable)
    moved = planted + 0.2 * batch.scaling["z"]
    assert np.mean(judges.faults(family, batch, moved, precision) != "") > 0.7
