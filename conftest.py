"""Settings for the tests and the docstring examples."""

import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import jaxlm

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
# Nearly all of the tests' time goes on compiling tiny problems.
jax.config.update("jax_disable_most_optimizations", True)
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


@pytest.fixture(autouse=True)
def _names_in_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxlm=jaxlm)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def optimised():
    """Let LLVM optimise, for a large problem or a check that depends on the generated code."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
