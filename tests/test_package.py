"""The public surface, and the package as it is installed."""

import inspect
import os
import platform
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxlm

ROOT = Path(__file__).parent.parent

OPTIONS = "problem x0 method linear_solver tol max_steps history gradient_smoothing"
SIGNATURES = {
    "solve": f"{OPTIONS} verbose",
    "solve_batch": f"{OPTIONS} chunk_size mesh progress verbose",
    "WLCP": "P Q R a w cones",
    "CenteringQP": "M f A b w",
    "LCP": "M q w cones",
    "QP": "P q A lower upper w x_lower x_upper penalty",
    "FisherMarket": "utilities budgets supply",
    "FrictionContact": "W q mu",
    "NCP": "fn args w cones",
    "WCP": "fn w m args cones",
    "PSD": "k",
    "svec": "X",
    "smat": "v",
    "ComplementarityFunction": "phi",
    "MCP": "fn lower upper args w",
    "Equations": "fn args lower upper",
    "LeastSquares": "fn args lower upper loss f_scale where",
    "poisson_residuals": "model counts",
    "covariance": "problem sol absolute_sigma",
    "Shared": "value",
    "kernels_in_use": "",
    "without_kernels": "",
    "Auto": "fallbacks",
    "TrustRegionLM": "damping gradient_weight exponent averaging accept_ratio poor_ratio "
    "good_ratio damping_factor min_damping reformulation",
    "TwoStepLM": "damping exponent contraction backtrack armijo reformulation",
    "LineSearchLM": "damping contraction backtrack step_penalty memory reformulation",
    "ShamanskiiLM": "inner_steps damping exponent contraction min_descent backtrack step_penalty "
    "residual_penalty allowance allowance_decay reformulation",
    "SmoothingLM": "inner_steps progress closeness armijo backtrack consistency smoothing_decay "
    "reformulation",
    "FischerBurmeister": "tau power",
    "Modulus": "",
    "SmoothedMin": "",
    "Dense": "max_bytes",
    "Sparse": "pattern max_bytes",
    "MatrixFree": "preconditioner max_inner_steps",
    "Solution": "x s y success status residual steps stats history",
}


def test_the_public_surface_is_pinned():
    assert set(jaxlm.__all__) == {
        *SIGNATURES,
        "Stage",
        "Status",
        "SolveError",
        "extend",
        "plot",
        "testproblems",
    }
    for name, parameters in SIGNATURES.items():
        assert list(inspect.signature(getattr(jaxlm, name)).parameters) == parameters.split()
    statuses = ["SOLVED", "STEP_LIMIT", "STALLED", "NON_FINITE", "INVALID_DATA"]
    assert [jaxlm.Status(code).name for code in range(5)] == statuses
    assert jaxlm.plot.__all__ == ["convergence", "performance_profile"]
    assert set(jaxlm.testproblems.__all__) == {
        *("random_wlcp", "random_centering_qp", "noisy_wlcp"),
        *("luksan_ncp", "LUKSAN_SYSTEMS", "smoothing_example"),
        *("csizmadia_lcp", "random_sufficient_lcp", "random_cone_wlcp", "random_market"),
    }


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jaxlm.__all__ if f"::: jaxlm.{name}" not in page] == []


@pytest.mark.slow
def test_importing_changes_no_settings():
    script = """
import os, jax, jax.experimental.sparse, scipy.sparse.csgraph
before = dict(os.environ), dict(jax.config.values)
import jaxlm
assert before[0] == dict(os.environ)
assert all(jax.config.values[name] == value for name, value in before[1].items())
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a back end has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)


USER_PROGRAM = """
import pathlib, sys, numpy as np, jaxlm
assert str(jaxlm.kernels_in_use()) == sys.argv[1]
assert "site-packages" in jaxlm.__file__
assert pathlib.Path(jaxlm.__file__).with_name("py.typed").exists()
sol = jaxlm.solve_batch(jaxlm.LCP(2 * np.eye(2), -np.ones((30, 2))), history=True)
assert np.allclose(sol.x, 0.5, atol=1e-4)
for extra, call in [
    ("plot", lambda: jaxlm.plot.convergence(sol)),
    ("sparse", lambda: jaxlm.solve(jaxlm.Equations(abs), 1.0, linear_solver=jaxlm.Sparse())),
]:
    try:
        call()
    except ImportError as error:
        assert f"jaxlm[{extra}]" in str(error)
    else:
        raise AssertionError(extra)
"""


@pytest.mark.slow
@pytest.mark.cpu
def test_installs_from_a_wheel_and_from_git_with_and_without_a_compiler(tmp_path):
    def run(*command, compiler="c++"):
        plain = {name: value for name, value in os.environ.items() if "JAXLM" not in name}
        subprocess.run(
            command, check=True, cwd=tmp_path, env=plain | {"PYTHONPATH": "", "CXX": compiler}
        )

    run(sys.executable, "-m", "venv", "env")
    pip = tmp_path / "env" / "bin" / "python", "-m", "pip", "--quiet"
    run(*pip, "wheel", "--no-deps", ROOT)
    (wheel,), url = tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"
    can_compile = shutil.which("c++") is not None
    for source, compiler, kernels in [
        (wheel, "no-such-compiler", can_compile),
        (url, "c++", can_compile),
        (url, "no-such-compiler", False),
    ]:
        run(*pip, "install", source, compiler=compiler)
        run(pip[0], "-c", USER_PROGRAM, str(kernels))
        run(*pip, "uninstall", "--yes", "jaxlm")


@pytest.mark.slow
def test_a_wheel_built_on_a_mac_names_only_its_own_processor(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "mac_ver", lambda: ("14.5", ("", "", ""), "arm64"))
    assert runpy.run_path(ROOT / "hatch_build.py")["platform_tag"]() == "macosx_14_0_arm64"
