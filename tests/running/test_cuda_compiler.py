"""XLA compiles every problem type and its gradient for an A100. That needs no GPU."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import topologies
from samples import SAMPLES

import jaxlm
from jaxlm.support.platforms import as_on_accelerator

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
A100 = BENCHMARKS / "a100.txtpb"
# These take a batch at once. cuSOLVER's other routines go through it one matrix at a time.
BATCHED = re.compile(r"getrf|potrf|geqrf|pivots_to_permutation|__cublas")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("jax_cuda12_plugin"), reason="no compiler"),
]


@pytest.mark.parametrize(("job", "most_waits"), [(0, 14), (3, 24)], ids=["wLCP", "root"])
def test_launches_and_waits(job, most_waits):
    """A tripwire: each limit is half above docs/performance.md's count."""
    command = [sys.executable, BENCHMARKS / "launches.py", "--only", str(job)]
    table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    launches, waits, _ = map(int, table.splitlines()[-1].split("|")[2:5])
    assert 0 < launches <= 325 and 0 < waits <= most_waits


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_batch_and_its_gradient_compile(kind):
    sample = SAMPLES[kind]
    x0 = None if sample.x0 is None else sample.x0.astype("f4")

    def loss(*data):
        return jaxlm.solve(sample.build(*data), x0).x.sum()

    gpu = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=A100.read_text()
    )
    there = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    types = [jax.ShapeDtypeStruct((5, *np.shape(a)), "f4", sharding=there) for a in sample.data]
    with as_on_accelerator():
        lowered = jax.jit(jax.vmap(jax.value_and_grad(loss))).lower(*types)
    products = re.findall(r"stablehlo.dot_general .*", lowered.as_text())
    assert products and all("HIGHEST" in line for line in products)
    code = lowered.compile({"xla_gpu_autotune_level": 0}).as_text()
    calls = re.findall(r'= \(?f32\[([\d,]*)\].* custom_call_target="([^"]+)"', code)
    assert any("getrf" in target for _, target in calls) and "callback" not in code
    assert all(BATCHED.search(target) for shape, target in calls if shape.count(",") > 1)
