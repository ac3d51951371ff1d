"""The programs that a default solve compiles do not grow."""

import runpy
from pathlib import Path

import jax
import pytest

import jaxlm

SIZE = runpy.run_path(Path(__file__).parent.parent / "benchmarks" / "size.py")
# Lower a ceiling whenever its program shrinks.
CEILINGS = {
    "wLCP batch": 315,
    "QP layer with its gradient": 605,
    "fit": 305,
    "root layer with its gradient": 365,
}


@pytest.mark.slow
@pytest.mark.skipif(jax.__version__ != "0.10.1", reason="each version of XLA fuses differently")
@pytest.mark.skipif(not jaxlm.kernels_in_use(), reason="the counts are those with the kernels")
@pytest.mark.parametrize("job", CEILINGS)
def test_fusions(job):
    assert 0 < SIZE["fusions"](job) <= CEILINGS[job]
