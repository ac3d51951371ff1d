"""Several devices, several processes, and code that is ready for a GPU."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from samples import FAST, PAPER_METHODS, SAMPLES

import jaxlm
from jaxlm.linalg.kernels import banded, lapack
from jaxlm.linalg.reading import as_matrix

pytestmark = [pytest.mark.slow, pytest.mark.cpu]

ROOT = Path(__file__).parents[2]


def test_four_devices_give_the_same_answers_and_gradients():
    subprocess.run(
        [sys.executable, "-m", "running.four_devices_script"], cwd=ROOT / "tests", check=True
    )


@pytest.mark.parametrize(
    "ways",
    [
        "batch closure arguments mapped each_gradient whole given_mesh",
        "batch_by_hand whole_by_hand",
    ],
)
def test_explicit_meshes_and_a_shard_map_of_the_users(ways):
    command = [sys.executable, "-m", "running.meshes_script", *ways.split()]
    subprocess.run(command, cwd=ROOT / "tests", check=True)


@pytest.mark.parametrize("kind", ["FisherMarket", "LCP"])
def test_a_function_that_returns_a_solution_can_be_saved(kind):
    sample = SAMPLES[kind]
    problem = sample.build(*sample.data)
    solve = jax.jit(lambda problem: jaxlm.solve(problem, method=FAST, history=True, max_steps=30))
    sol = jax.export.deserialize(jax.export.export(solve)(problem).serialize()).call(problem)
    assert sample.violation(problem, sol.raise_for_status()) <= 1e-7


def test_cuda_gets_no_loop_over_the_pivots_and_a_short_one_over_a_band(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def loops(solve, *arrays):
        code = jax.export.export(jax.jit(solve), platforms=["cuda"])(*arrays).mlir_module()
        return code.count("stablehlo.while"), code

    assert loops(lapack.lu_with_places, np.eye(200))[0] == 0
    chain = as_matrix(
        "M", scipy.sparse.diags_array([1.0, 3, 1], offsets=[-1, 0, 1], shape=(4096,) * 2)
    )
    assert "tensor<64x64x64xf64>" in loops(lambda rhs: banded.factor(chain)(rhs), np.ones(4096))[1]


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


# test_cuda_compiler.py compiles every problem type with the default method.
CASES = [(kind, FAST, None) for kind in ("WLCP", "LeastSquares")]
CASES += [("WLCP", method(), None) for method in PAPER_METHODS]
CASES += [
    ("NCP", None, solver) for solver in (None, jaxlm.Sparse(np.ones((3, 3))), jaxlm.MatrixFree())
]


@pytest.mark.parametrize(("kind", "method", "linear_solver"), CASES)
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
    # A GPU forms Q one matrix at a time, so that call must never get a batch.
    assert not re.search(r"custom_call @\w*orgqr.* : \(tensor<\d+x\d+x\d+x", code)
    products = re.findall(r"stablehlo.dot_general .*", code)
    assert products and all("HIGHEST" in line for line in products)
