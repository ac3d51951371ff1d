"""Writes the pickle of the release that is on the path. Each was written once, by its release."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.sparse
from samples import coupled, fischer_burmeister, tilt

import jaxlm

version = sys.argv[1]
target = Path(__file__).with_name(f"{version}.pickle")
assert not target.exists(), "A release's pickle is never written again."
jax.config.update("jax_enable_x64", True)

M, q, row = np.array([[2.0, 1], [1, 2]]), np.array([-4.0, 1]), np.ones((1, 2))
problems = {
    "FisherMarket": (jaxlm.FisherMarket(M, [3, 2]), None),
    "NCP": (jaxlm.NCP(tilt, (M, q), w=0.1), np.ones(2)),
    "MCP": (jaxlm.MCP(tilt, [-1, -1], 2, (M, q)), None),
    "WCP": (jaxlm.WCP(coupled, [0.1, 0.2], 1, (M, q)), None),
    "Equations": (jaxlm.Equations(tilt, (jaxlm.Shared(M), q)), np.ones(2)),
    "LeastSquares": (jaxlm.LeastSquares(tilt, (M, q)), np.ones(2)),
}
for form, matrix in {"dense": np.array, "sparse": scipy.sparse.csr_array}.items():
    problems |= {
        f"{form} LCP": (jaxlm.LCP(matrix(M), q), None),
        f"{form} WLCP": (jaxlm.WLCP(matrix(M), matrix(-np.eye(2)), None, -q, 0.1), None),
        f"{form} CenteringQP": (jaxlm.CenteringQP(matrix(M), q, matrix(row), [1], 0.1), None),
        f"{form} QP": (jaxlm.QP(matrix(M), q, matrix(row), -np.inf, 0.5), None),
    }
if version != "0.1.0":
    problems |= {
        "bounded QP": (jaxlm.QP(M, q, x_lower=-0.5, x_upper=1), None),
        "bounded fit": (jaxlm.LeastSquares(tilt, (M, q), lower=0), np.ones(2)),
        "cones": (jaxlm.LCP(M, q, cones=(2,)), None),
        "FrictionContact": (jaxlm.FrictionContact(M, q, 0.3), None),
    }

if version >= "0.3.0":
    options = {"loss": "huber", "f_scale": 0.5, "where": jaxlm.Shared(np.array([True, True]))}
    problems |= {
        "soft QP": (jaxlm.QP(M, q, row, 3, 3, x_upper=1, w=0.1, penalty=2), None),
        "robust fit": (jaxlm.LeastSquares(tilt, (M, q), **options), np.ones(2)),
        "NCP with cones": (jaxlm.NCP(tilt, (M, q), [0.2, 0.1], cones=(2,)), None),
    }
if version >= "0.4.0":
    cone = jaxlm.LCP(np.eye(3), -jaxlm.svec(M), w=0.1, cones=[jaxlm.PSD(2)])
    problems["semidefinite"] = cone, None

reformulations = [jaxlm.FischerBurmeister(1.0, 3), jaxlm.Modulus(), jaxlm.SmoothedMin()]
papers = "TrustRegionLM", "TwoStepLM", "LineSearchLM", "ShamanskiiLM", "SmoothingLM"
stored = {
    "problems": problems,
    "answers": {name: jaxlm.solve(*pair).raise_for_status() for name, pair in problems.items()},
    "methods": [jaxlm.Auto(), jaxlm.Auto(False), *(getattr(jaxlm, name)() for name in papers)],
    "reformulations": reformulations,
    "linear solvers": [jaxlm.Dense(2**20), jaxlm.Sparse(), jaxlm.Sparse(M), jaxlm.MatrixFree()],
    "batch": jaxlm.solve_batch(jaxlm.LCP(M, [q, q * np.nan]), history=True, max_steps=5),
    "failure": jaxlm.solve(jaxlm.Equations(lambda x: x**2 + 1), 1.0, method=jaxlm.Auto(False)),
    "pytree": jaxlm.solve(jaxlm.Equations(lambda x: x["a"] - 2), {"a": 1.0}),
    "test problem": jaxlm.testproblems.random_wlcp(jax.random.key(0), 2),
}
if version != "0.1.0":
    stored["infeasible"] = jaxlm.solve(jaxlm.LCP([[-1.0]], [-1.0]))
if version >= "0.4.0":
    method = jaxlm.TwoStepLM(reformulation=jaxlm.ComplementarityFunction(fischer_burmeister))
    stored["methods"].append(method)
    options = {"method": method, "history": "iterates", "max_steps": 9}
    stored["iterates"] = jaxlm.solve(jaxlm.LCP(M, q), **options).raise_for_status()
target.write_bytes(pickle.dumps(stored, protocol=4))
