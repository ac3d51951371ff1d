"""Settings for the tests and the docstring examples."""

import contextlib
import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import jaxlm
from jaxlm.support.platforms import as_on_accelerator

ROOT = Path(__file__).parent
# Nearly all of the tests' time goes on compiling tiny problems. Subprocesses get these too.
QUICK_TO_COMPILE = {
    "jax_compilation_cache_dir": str(ROOT / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.1,
    "jax_traceback_in_locations_limit": 0,
}

os.environ["MPLBACKEND"] = "Agg"
# The first of several processes would otherwise take three quarters of a GPU's memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
# Each test process has one core to itself.
FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11, 1):  # The older emitter halves the time, and is gone since then.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
jax.config.update("jax_enable_x64", True)
# The strictest settings that a user's program may have.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of short-lived objects, and frequent collections would scan them all.
gc.freeze()
gc.set_threshold(100_000)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    meaning = "run on the GPU, or without one take its path on the CPU"
    parser.addoption("--gpu", action="store_true", help=meaning)


def pytest_configure(config):
    platforms = {} if config.option.gpu else {"jax_platforms": "cpu"}
    for name, value in (QUICK_TO_COMPILE | platforms).items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    jax.config.update("jax_disable_most_optimizations", jax.default_backend() == "cpu")


def pytest_report_header():
    if jax.default_backend() != "cpu":
        return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    return f"JAX {jax.__version__} on the CPU"


def pytest_terminal_summary(terminalreporter, config):
    if config.option.gpu and jax.default_backend() == "cpu":
        terminalreporter.line("There is no GPU, so its path ran on the CPU, with small batches.")


def pytest_ignore_collect(collection_path, config):
    return (collection_path == ROOT / "tests" / "gpu" and not config.option.gpu) or None


@pytest.fixture(autouse=True)
def _platform(request):
    wanted = request.config.option.gpu
    if wanted and request.node.get_closest_marker("cpu"):
        pytest.skip("it tests what only a CPU does")
    with as_on_accelerator() if wanted else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _names_in_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxlm=jaxlm)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def optimised():
    """Compile as a user's program does."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
