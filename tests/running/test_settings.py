"""A solve works in a new process, on any thread, and under any of JAX's settings."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from running.smallest_uses_script import USES
from samples import FAST, slow_except

import jaxlm


def in_new_process(*arguments):
    # Unoptimised code compiles sooner, and XLA's front end, where crashes arise, is the same.
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, *map(textwrap.dedent, arguments)]
    done = subprocess.run(command, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", USES)
def test_the_smallest_use_in_a_fresh_process(name):
    in_new_process(str(Path(__file__).with_name("smallest_uses_script.py")), name)


@pytest.mark.slow
def test_an_unbounded_program_without_rows():
    assert jaxlm.solve(jaxlm.QP(np.zeros((1, 1)), [-1.0], x_lower=0)).unbounded


@pytest.mark.parametrize(
    "name", slow_except([name for name in USES if "QP" in name or "W" in name], "QP")
)
def test_no_program_concatenates_an_empty_array(name):
    slope = jax.jit(jax.grad(lambda t: jaxlm.solve(*USES[name][0](t)).x.sum()))
    code = slope.lower(4.0).as_text()
    joins = [line for line in code.splitlines() if "stablehlo.concatenate" in line]
    assert joins
    assert [line for line in joins if re.search(r"[<x]0x.*-> tensor<(?!0x|\w*x0x)", line)] == []


@pytest.mark.slow
def test_double_precision_of_one_thread_reaches_the_hosts_factors():
    script = """
        import jax, jaxlm, numpy as np, scipy.sparse as sp
        line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(40, 40))
        M, q = sp.kronsum(line, line), np.sin(np.arange(1600.0))
        with jax.enable_x64(True):
            x = np.asarray(jaxlm.solve(jaxlm.LCP(M, q)).raise_for_status().x)
        assert np.abs(np.minimum(x, M @ x + q)).max() < 1e-10
    """
    in_new_process("-c", script)


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    script = """
        import threading, jaxlm, numpy as np, scipy.sparse as sp
        def work():
            threading.main_thread().join()
            print(jaxlm.solve_batch(jaxlm.LCP([[2.0]], -np.ones((64, 1)))).x.mean().round(3))
            print(jaxlm.solve(jaxlm.LCP(4 * sp.eye_array(700), -np.ones(700))).x.mean().round(3))
        threading.Thread(target=work).start()
    """
    assert in_new_process("-c", script).split() == ["0.5", "0.25"]


def root(a, **options):
    return jaxlm.solve(jaxlm.Equations(lambda x: x**2 - a), 1.0, method=FAST, **options)


@pytest.mark.slow
def test_with_jit_disabled():
    with jax.disable_jit():
        assert jax.value_and_grad(lambda a: root(a).x)(4.0) == pytest.approx((2, 0.25))
        np.testing.assert_allclose(jax.vmap(root)(jnp.array([4.0, 9.0])).x, [2, 3])
        sols = jaxlm.solve_batch(jaxlm.LCP([[2.0]], -np.ones((64, 1))), method=FAST)
        np.testing.assert_allclose(sols.x, 0.5)


@pytest.mark.slow
def test_a_history_does_not_trip_the_search_for_nan():
    with jax.debug_nans(True):
        sol = jax.jit(lambda a: root(a, history=True, max_steps=20))(4.0)
        assert sol.x == pytest.approx(2)
        assert np.isfinite(sol.history.norm).tolist() == [k <= sol.steps for k in range(21)]


@pytest.mark.cpu
def test_kernels_can_be_switched_off_inside_a_jitted_function():
    def pure(a):
        with jaxlm.without_kernels():
            return root(a).x

    assert "@jaxlm_" not in jax.jit(pure).lower(4.0).as_text()
    usual = jax.jit(lambda a: root(a).x).lower(4.0).as_text()
    assert ("@jaxlm_" in usual) == jaxlm.kernels_in_use()


@pytest.mark.slow
def test_a_buffer_may_be_overwritten_once_the_call_returns():
    # JAX reads an array without copying it if it is aligned to 64 bytes.
    memory = np.empty(72)
    targets = memory[-memory.ctypes.data % 64 // 8 :][:64]
    flat_start = jaxlm.Equations(lambda x, i: x**2 - 2 * x - jnp.take(targets, i), np.arange(64))
    for _ in range(2):  # The second call does not compile, so it could return early.
        targets[:] = 3
        sols = jaxlm.solve_batch(flat_start, 1.0)
        targets[:] = np.nan
        np.testing.assert_allclose(np.abs(sols.x - 1), 2)


CACHED = """
import sys, jax, jax.numpy as jnp, jaxlm
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
sol = jaxlm.solve(jaxlm.Equations(lambda x: jnp.exp(x) - 2), 1.0)
assert abs(sol.x - 0.693147) < 1e-4
print(sum(event.endswith("cache_misses") for event in events))
"""


@pytest.mark.slow
def test_a_second_process_finds_everything_in_the_compilation_cache(tmp_path):
    command = [sys.executable, "-c", CACHED, tmp_path]
    first, second = (int(subprocess.check_output(command)) for _ in range(2))
    assert first > 0 and second == 0
