"""How a batch runs on an accelerator: its first step, its groups, and its memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import FAST, slow_except, times, wlcp_batch

import jaxlm
from jaxlm.running import schedule
from jaxlm.support import memory
from jaxlm.support.pytree import replace


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "flat"),
    [(jaxlm.solve_batch, 11), (jax.jit(jaxlm.solve_batch), 11), (jaxlm.solve_batch, 170)],
    ids=["eager", "jit", "padded"],
)
def test_groups_and_the_rest_are_rescued(run, flat):
    # A start at 1 is flat and needs a fallback. With c = 5 there is no root.
    starts, c = np.array([3.0, 1.0, -1.0] * flat), np.r_[5.0, np.zeros(3 * flat - 1)]
    sol = run(jaxlm.Equations(lambda x, c: x**2 - 2 * x + c, (c,)), starts)
    x = np.asarray(sol.x)
    assert np.array_equal(sol.success, c == 0)
    np.testing.assert_allclose((x**2 - 2 * x)[1:], 0, atol=1e-8)
    assert sol.steps[2::3].max() < 10


@pytest.mark.slow
def test_a_batch_of_the_largest_order_that_is_inverted():
    problems, known = wlcp_batch(20, 14)
    np.testing.assert_allclose(jaxlm.solve_batch(problems).x, known.x, atol=1e-6)


@pytest.mark.slow
def test_the_first_step_leaves_a_solution_as_it_is():
    problems, known = wlcp_batch(20, 8)
    exact = np.arange(20) < 5
    start = [np.where(exact[:, None], part, 1) for part in (known.x, known.s, known.y)]
    sols = jaxlm.solve_batch(problems, tuple(start))
    np.testing.assert_allclose(sols.x, known.x, atol=1e-6)
    assert np.array_equal(sols.steps == 0, exact)
    assert not jaxlm.solve_batch(problems, tuple(start), max_steps=0).steps.any()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [("f8", 1e-6), ("f4", 1e-2)])
def test_the_gradient_of_regular_singular_and_failed_instances(dtype, tol):
    A = np.array([[[2, 1], [0, 3]], [[1, 1], [1, 1.01]], [[1, 1], [1, 1]], [[np.nan, 0], [0, 1]]])

    def total(b):
        problems = jaxlm.Equations(lambda x, A, b: A @ x - b, (A.astype(dtype), b))
        start = jaxlm.Shared(np.full(2, 0.5, dtype))  # This solves the singular one.
        return jaxlm.solve_batch(problems, start, method=FAST).x.sum()

    gradients = np.asarray(jax.grad(total)(np.ones((4, 2), dtype)))
    np.testing.assert_allclose(times(A[:3].mT, gradients[:3]), 1, atol=tol)
    assert np.abs(gradients[:3]).max() < 2 and np.isnan(gradients[3]).all()


@pytest.mark.slow
def test_the_line_search_goes_on_over_several_factorisations():
    problem = jaxlm.Equations(lambda x: jnp.exp(x) - 2)
    sols = jaxlm.solve_batch(problem, np.array([-8.0, -4, 0, 5]), method=FAST)
    np.testing.assert_allclose(sols.raise_for_status().x, np.log(2))


@pytest.mark.parametrize("flat", [1, 10, 128])
def test_hard_instances_make_one_group_whose_padding_is_not_written_back(flat, monkeypatch):
    def marking_lanes(fn, batch, inputs):
        old = inputs[1].solution
        return replace(old, steps=1000 + jnp.arange(len(old), dtype=jnp.int32))

    monkeypatch.setattr(schedule, "in_chunk", marking_lanes)
    starts = np.where(np.arange(1024) < flat, 1.0, 3.0)  # A start at 1 is flat.
    sols = jaxlm.solve_batch(jaxlm.Equations(lambda x: 3 * x**2 - 6 * x), starts)
    assert sols.steps[:flat].tolist() == list(range(1000, 1000 + flat))
    assert sols.steps[flat:].max() < 1000


def many_rows(q, upper):
    A = np.random.default_rng(0).normal(size=(96, 8))
    return jaxlm.solve_batch(jaxlm.QP(np.eye(8), q, A, upper=upper), method=FAST).x


def wide_inside(b):
    def fn(x, b):
        grid = jnp.linspace(0, 1, 20_000)
        return jnp.sort(jnp.tanh(jnp.outer(x, grid))).mean(axis=1) + x - b

    return jaxlm.solve_batch(jaxlm.Equations(fn, (b,)), np.zeros(3), method=FAST).x


def chain_gradient(b):
    def total(b):
        problems = jaxlm.Equations(lambda x, b: 3 * x + x**3 - jnp.roll(x, 1) - b, (b,))
        return jaxlm.solve_batch(problems, np.zeros(100), method=FAST).x.sum()

    return jax.grad(total)(b)


LARGE_JOBS = [(many_rows, (8, 96)), (wide_inside, (3,)), (chain_gradient, (100,))]


@pytest.mark.parametrize(("job", "lengths"), slow_except(LARGE_JOBS, LARGE_JOBS[0]))
def test_a_chunk_keeps_to_its_part_of_the_memory(job, lengths, monkeypatch):
    monkeypatch.setattr(memory, "chunk_bytes", lambda: 2**30)
    types = [jax.ShapeDtypeStruct((100_000, length), float) for length in lengths]
    used = jax.jit(job).lower(*types).compile().memory_analysis().temp_size_in_bytes
    assert 2**26 < used < 1.5 * 2**30


@pytest.mark.slow
def test_chunks_that_memory_has_cut_give_every_answer(monkeypatch):
    monkeypatch.setattr(memory, "chunk_bytes", lambda: 2**16)
    problems, known = wlcp_batch(101, 5)
    np.testing.assert_allclose(jaxlm.solve_batch(problems).x, known.x, atol=1e-6)
