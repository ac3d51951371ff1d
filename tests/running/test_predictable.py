"""Neither an answer nor what is compiled depends on a batch's length, or on what is traced."""

import contextlib
import threading

import jax
import numpy as np
import pytest
import scipy.sparse
from samples import lcp_violation

import jaxlm
from jaxlm.running import slabs


@contextlib.contextmanager
def compilations():
    names = []

    def note(event, seconds, fun_name=None, **_):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def lcps(count, hard_every=None):
    rng = np.random.default_rng(0)
    noise, q = rng.normal(size=(count, 3, 3)), rng.normal(size=(count, 3))
    M = np.eye(3) + noise - noise.mT
    if hard_every:
        M[::hard_every] = noise[::hard_every]
    return M, q


@pytest.mark.cpu
def test_new_lengths_compile_nothing_and_change_no_answer(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    M, q = lcps(2500)
    whole = jaxlm.solve_batch(problems := jaxlm.LCP(M, q, 0.1))
    assert lcp_violation(problems, whole).max() <= 1e-8
    x = np.asarray(whole.x)
    with compilations() as names:
        for first, count in (0, 256), (7, 257), (100, 1023), (1, 1025), (451, 2049):
            part = slice(first, first + count)
            sols = jaxlm.solve_batch(jaxlm.LCP(M[part], q[part], 0.1)).raise_for_status()
            np.testing.assert_array_equal(sols.x, x[part])
    assert not names


def test_new_patterns_of_a_small_matrix_compile_nothing():
    def solved(seed):
        M = scipy.sparse.random_array((9, 9), density=0.3, rng=seed) + 4 * scipy.sparse.eye_array(9)
        x = jaxlm.solve(jaxlm.LCP(M, -np.ones(9), 0.1)).x
        np.testing.assert_allclose(np.asarray(x) * (M @ np.asarray(x) - 1), 0.1)

    solved(0)
    with compilations() as names:
        solved(1)
    assert not names


@pytest.mark.slow
def test_every_way_of_calling_takes_the_same_stages():
    M, q = lcps(40, hard_every=3)

    def solve(M, q, w):
        return jaxlm.solve(jaxlm.LCP(M, q, w))

    def solve_batch(M, q, w):
        return jaxlm.solve_batch(jaxlm.LCP(M, q, w))

    alone = [solve(*data, 0.1) for data in zip(M, q, strict=True)]
    alone = jax.tree.map(lambda *rows: np.stack(rows), *alone)
    assert len(set(alone.stage)) > 1 and not alone.success.all()
    for run in solve_batch, jax.jit(solve_batch), jax.jit(jax.vmap(solve, (0, 0, None))):
        sols, solved = jax.device_get(run(M, q, 0.1)), alone.success
        np.testing.assert_array_equal(sols.status, alone.status)
        np.testing.assert_array_equal(sols.stage[solved], alone.stage[solved])
        np.testing.assert_allclose(sols.x[solved], alone.x[solved], rtol=1e-6)


@pytest.mark.slow
def test_traced_weights_are_treated_as_known_ones():
    def solve(M, w):
        return jaxlm.solve(jaxlm.CenteringQP(M, np.zeros(3), np.ones((1, 3)), [3.0], w))

    for M, w in (np.eye(3), 0.0), (np.eye(3), 0.5), (-np.eye(3), 0.0):
        known, traced = solve(M, w), jax.jit(solve)(M, w)
        assert (known.status, known.steps) == (traced.status, traced.steps)
        np.testing.assert_allclose(traced.x, known.x, atol=1e-8)


def test_the_workers_stop_after_an_interrupt():
    begun, interrupted = [], threading.Event()

    def run(job):
        begun.append(job)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        interrupted.wait(10)

    with pytest.raises(KeyboardInterrupt):
        slabs._on_threads(run, list(range(100)), workers=2)
    interrupted.set()
    for thread in threading.enumerate():
        if thread.name == "jaxlm" and not thread.daemon:
            thread.join(10)
    assert len(begun) <= 2
