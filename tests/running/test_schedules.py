"""Both schedules give the same answers, and neither hangs nor disturbs the rest of the program."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from samples import FAST, slow_except, times, wlcp_batch

import jaxlm
from jaxlm.support import platforms


@pytest.fixture
def accelerated():
    with platforms.as_on_accelerator():
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "flat"),
    [(jaxlm.solve_batch, 11), (jax.jit(jaxlm.solve_batch), 11), (jaxlm.solve_batch, 170)],
    ids=["eager", "jit", "padded"],
)
@pytest.mark.usefixtures("accelerated")
def test_an_accelerator_rescues_groups_and_the_rest(run, flat):
    # A start at 1 is flat and needs a fallback. With c = 5 there is no root.
    starts, c = np.array([3.0, 1.0, -1.0] * flat), np.r_[5.0, np.zeros(3 * flat - 1)]
    sol = run(jaxlm.Equations(lambda x, c: x**2 - 2 * x + c, (c,)), starts)
    x = np.asarray(sol.x)
    assert np.array_equal(sol.success, c == 0)
    np.testing.assert_allclose((x**2 - 2 * x)[1:], 0, atol=1e-8)
    assert sol.steps[2::3].max() < 10


@pytest.mark.usefixtures("accelerated")
def test_an_accelerator_solves_a_batch_in_one_chunk():
    problems, known = wlcp_batch(20, 14)
    np.testing.assert_allclose(jaxlm.solve_batch(problems).x, known.x, atol=1e-6)


@pytest.mark.usefixtures("accelerated")
def test_an_accelerators_first_step_leaves_a_solution_as_it_is():
    problems, known = wlcp_batch(20, 8)
    exact = np.arange(20) < 5
    start = [np.where(exact[:, None], part, 1) for part in (known.x, known.s, known.y)]
    sols = jaxlm.solve_batch(problems, tuple(start))
    np.testing.assert_allclose(sols.x, known.x, atol=1e-6)
    assert np.array_equal(sols.steps == 0, exact)
    assert not jaxlm.solve_batch(problems, tuple(start), max_steps=0).steps.any()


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


@pytest.mark.usefixtures("accelerated")
@pytest.mark.parametrize(("dtype", "tol"), slow_except([("f8", 1e-6), ("f4", 1e-2)], ("f8", 1e-6)))
def test_an_accelerators_gradient_of_regular_singular_and_failed_instances(dtype, tol):
    A = np.array([[[2, 1], [0, 3]], [[1, 1], [1, 1.01]], [[1, 1], [1, 1]], [[np.nan, 0], [0, 1]]])

    def total(b):
        problems = jaxlm.Equations(lambda x, A, b: A @ x - b, (A.astype(dtype), b))
        start = jaxlm.Shared(np.full(2, 0.5, dtype))  # This solves the singular one.
        return jaxlm.solve_batch(problems, start, method=FAST).x.sum()

    gradients = np.asarray(jax.grad(total)(np.ones((4, 2), dtype)))
    np.testing.assert_allclose(times(A[:3].mT, gradients[:3]), 1, atol=tol)
    assert np.abs(gradients).max() < 2 and not gradients[3].any()


def test_the_schedule_follows_the_data_and_not_the_default_back_end(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    data = jax.device_put(np.ones(2), jax.devices("cpu")[0])
    assert platforms.on_accelerator()
    assert platforms.for_platform(lambda _: platforms.on_accelerator(), data) is False


def test_blas_has_one_thread_while_the_cores_share_a_batch(monkeypatch):
    def blas_threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    seen, wait = set(), jax.block_until_ready
    monkeypatch.setattr(
        jax, "block_until_ready", lambda x: (seen.update(blas_threads()), wait(x))[1]
    )
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        assert jaxlm.solve_batch(jaxlm.LCP(np.eye(2), -np.ones((20, 2))), tol=1e-8).success.all()
        assert (seen, blas_threads()) == ({1}, before)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerated")
def test_an_accelerators_line_search_goes_on_over_several_factorisations():
    problem = jaxlm.Equations(lambda x: jnp.exp(x) - 2)
    sols = jaxlm.solve_batch(problem, np.array([-8.0, -4, 0, 5]), method=FAST)
    np.testing.assert_allclose(sols.raise_for_status().x, np.log(2))
