"""A tripwire for the size of the programs that a default solve compiles."""

import runpy
from pathlib import Path

import jax
import pytest

import jaxlm

SIZE = runpy.run_path(Path(__file__).parent.parent / "benchmarks" / "size.py")
# Compile time follows the number of fusions. Each limit is about half above the manual's count.
LIMITS = {
    "wLCP batch": 990,
    "QP layer with its gradient": 1640,
    "fit": 680,
    "root layer with its gradient": 1120,
}


@pytest.mark.slow
@pytest.mark.skipif(jax.__version__ != "0.10.1", reason="each version of XLA fuses differently")
@pytest.mark.skipif(not jaxlm.kernels_in_use(), reason="the counts are those with the kernels")
@pytest.mark.parametrize("job", LIMITS)
def test_fusions(job):
    assert 0 < SIZE["fusions"](job) <= LIMITS[job]
