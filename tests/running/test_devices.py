"""Several devices, several processes, and code that is ready for a GPU."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from samples import FAST, PAPER_METHODS, SAMPLES, slow_except

import jaxlm

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_four_devices_give_the_same_answers_and_gradients():
    subprocess.run(
        [sys.executable, "-m", "running.four_devices_script"], cwd=ROOT / "tests", check=True
    )


@pytest.mark.slow
def test_two_processes_give_the_same_answers_and_gradients():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, ROOT / "examples" / "several_hosts.py", address, "2"]
    processes = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=250)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        assert "on 2 devices" in output
        differences = re.findall(r"differs from one device's by (\S+)", output)
        assert len(differences) == 2
        assert max(map(float, differences)) < 1e-9


CASES = [(kind, FAST, None) for kind in SAMPLES]
CASES += [("WLCP", method(), None) for method in PAPER_METHODS]
CASES += [
    ("NCP", None, solver) for solver in (None, jaxlm.Sparse(np.ones((3, 3))), jaxlm.MatrixFree())
]


@pytest.mark.parametrize(("kind", "method", "linear_solver"), slow_except(CASES, CASES[0]))
def test_lowers_for_cuda_without_the_host(kind, method, linear_solver, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    sample = SAMPLES[kind]
    x0 = None if sample.x0 is None else sample.x0.astype("f4")

    def loss(*data):
        return jaxlm.solve(
            sample.build(*data), x0, method=method, linear_solver=linear_solver
        ).x.sum()

    data = [np.stack([array] * 5).astype("f4") for array in sample.data]
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(loss))), platforms=["cuda"])
    code = exported(*data).mlir_module()
    targets = re.findall(r"custom_call @([\w.$]+)", code)
    assert all(target.startswith("cu") for target in targets), targets
    assert "callback" not in code
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general .*", code))
