"""The schedule follows the data, and does not disturb the rest of the program."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from samples import FAST

import jaxlm
from jaxlm.running import slabs
from jaxlm.support import platforms


@pytest.mark.slow
@pytest.mark.parametrize("accelerated", [False, True])
def test_a_tiny_unit_from_the_start_holds_up_no_batch(accelerated):
    # From 0, a tiny entry of b suggests a tiny unit for an unknown that its neighbours then move.
    b = np.random.default_rng(7).normal(size=(512, 10))
    problems = jaxlm.Equations(lambda x, b: 2 * x + x**3 - jnp.roll(x, 1) - b, (b,))
    with platforms.as_on_accelerator() if accelerated else contextlib.nullcontext():
        sols = jaxlm.solve_batch(problems, jaxlm.Shared(np.zeros(10)), method=FAST)
    x = np.asarray(sols.raise_for_status().x)
    np.testing.assert_allclose(2 * x + x**3 - np.roll(x, 1, axis=1), b, atol=1e-8)
    assert sols.steps.max() <= 6


@pytest.mark.cpu
def test_the_schedule_follows_the_data_and_not_the_default_back_end(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    data = jax.device_put(np.ones(2), jax.devices("cpu")[0])
    assert platforms.platform() is platforms.ACCELERATOR
    assert platforms.for_platform(lambda _: platforms.platform(), data) is platforms.CPU


@pytest.mark.cpu
@pytest.mark.slow
def test_blas_has_one_thread_while_the_cores_share_a_batch(monkeypatch):
    def blas_threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    seen, take = set(), slabs._next_of
    monkeypatch.setattr(slabs, "_next_of", lambda x: (seen.update(blas_threads()), take(x))[1])
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        assert jaxlm.solve_batch(jaxlm.LCP(np.eye(2), -np.ones((20, 2))), tol=1e-8).success.all()
        assert (seen, blas_threads()) == ({1}, before)
