"""Batches of wLCPs: all are solved, however they are laid out, and none harms another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import (
    FAST,
    centering_violation,
    instance,
    no_compilation,
    slow_except,
    wlcp_batch,
    wlcp_violation,
)

import jaxlm
from jaxlm import testproblems
from jaxlm.problems import inputs

SIZES = slow_except([(8, 200), (8, 3000), (32, 300)], (8, 200))
PRECISIONS = [(np.float64, 1e-8), (np.float32, 1e-4)]


def all_weights(count, n, **options):
    """`count` instances each with w > 0, half of w zero, and w = 0."""
    batches = [wlcp_batch(count, n, zero_share=share, **options)[0] for share in (0, 0.5, 1)]
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *batches)


@pytest.mark.parametrize(("n", "count"), SIZES)
@pytest.mark.parametrize(("dtype", "tol"), slow_except(PRECISIONS, PRECISIONS[0]))
@pytest.mark.parametrize("mixed", slow_except([False, True], True))
def test_every_random_wlcp_is_solved(n, count, dtype, tol, mixed):
    problems = all_weights(count, n, dtype=dtype, mixed=mixed)
    sol = jaxlm.solve_batch(problems)
    assert sol.x.dtype == dtype
    assert sol.success.all()
    assert sol.residual.max() <= tol
    assert wlcp_violation(problems, sol).max() <= tol + 100 * np.finfo(dtype).eps


@pytest.mark.parametrize(("n", "count"), SIZES)
@pytest.mark.slow
def test_every_random_wlcp_without_y_is_solved(n, count):
    problems = all_weights(count, n, m=0)
    sol = jaxlm.solve_batch(problems, tol=1e-8)
    assert sol.success.all()
    assert wlcp_violation(problems, sol).max() <= 1.001e-8


@pytest.mark.slow
@pytest.mark.parametrize(("n", "count"), [*SIZES, (150, 4)])
@pytest.mark.usefixtures("optimised")
def test_every_random_centering_qp_is_solved(n, count):
    problems = all_weights(count, n, generator=testproblems.random_centering_qp)
    sol = jaxlm.solve_batch(problems, tol=1e-8)
    assert sol.success.all()
    assert centering_violation(problems, sol).max() <= 1.001e-8
    assert wlcp_violation(problems.to_wlcp(), sol).max() <= 1.001e-8


@pytest.mark.slow
@pytest.mark.parametrize("run", [jaxlm.solve_batch, jax.vmap(jaxlm.solve)], ids=["batch", "vmap"])
def test_a_bad_instance_fails_alone(run):
    problems, known = wlcp_batch(1000, 12)
    P, w = problems.P.at[500, 3, 2].set(np.nan), problems.w.at[7, 0].set(-1)
    sol = run(jaxlm.WLCP(P, problems.Q, problems.R, problems.a.at[999].set(np.inf), w))
    assert np.flatnonzero(~sol.success).tolist() == [7, 500, 999]
    assert np.all(sol.status[~sol.success] == jaxlm.Status.INVALID_DATA)
    assert np.abs(sol.x - known.x)[sol.success].max() < 1e-5
    assert "997 solved, 3 invalid data" in repr(sol)


@pytest.mark.parametrize(
    "method",
    [FAST, jaxlm.TwoStepLM()],
    ids=["Auto", "TwoStepLM"],
)
@pytest.mark.slow
def test_independent_vmapped_solves_do_not_deadlock(method):
    batches = [wlcp_batch(128, 48, seed)[0] for seed in range(3)]

    def solve(problem):
        return jaxlm.solve(problem, method=method).success

    # Nested, the outer vmap runs the instances side by side instead of in chunks.
    def side_by_side(problems):
        return jax.vmap(jax.vmap(solve))(jax.tree.map(lambda array: array[:, None], problems))

    run = jax.jit(lambda a, b, c: [jax.vmap(solve)(a), side_by_side(b), side_by_side(c)])
    for _ in range(4):
        assert all(success.all() for success in run(*batches))


@pytest.mark.slow
def test_new_data_of_the_same_shape_do_not_recompile():
    cube_root = lambda x, a: x**3 - a  # noqa: E731

    def solve_all(seed, problems):
        a = np.full((20, 2), seed + 1.0)
        assert jaxlm.solve_batch(problems, tol=10.0 ** -(6 + seed)).success[0].item()
        assert jaxlm.solve(jaxlm.Equations(cube_root, (a[0],)), np.ones(2)).success
        assert jaxlm.solve_batch(jaxlm.Equations(cube_root, (a,)), np.ones(2)).success[0].item()

    first, second = (wlcp_batch(40, 4, seed)[0] for seed in range(2))
    solve_all(0, first)
    with no_compilation():
        solve_all(1, second)


@pytest.mark.parametrize("chunk_size", slow_except([1, 5, 100], 5))
def test_any_length_in_any_chunks(chunk_size):
    problems, known = wlcp_batch(37, 4)
    sol = jaxlm.solve_batch(problems, chunk_size=chunk_size, tol=1e-11)
    np.testing.assert_allclose(sol.x, known.x, atol=1e-8)


@pytest.mark.slow
def test_working_memory_follows_the_chunk():
    def working_bytes(count):
        shapes = [(count, 60, 40), (count, 60, 40), (count, 60, 20), (count, 60), (count, 40)]
        run = jax.jit(lambda *data: jaxlm.solve_batch(jaxlm.WLCP(*data), method=FAST))
        compiled = run.lower(*(jax.ShapeDtypeStruct(s, float) for s in shapes)).compile()
        memory = compiled.memory_analysis()
        return memory.temp_size_in_bytes - 3 * memory.output_size_in_bytes

    assert working_bytes(5000) <= 2 * working_bytes(50)


@pytest.mark.slow
def test_empty_and_single_batches():
    for count in (0, 1):
        x = jaxlm.solve_batch(jaxlm.LCP(np.eye(2), -3 * np.ones((count, 2)))).x
        np.testing.assert_allclose(x, np.full((count, 2), 3.0), strict=True)


@pytest.mark.slow
def test_host_arrays_are_fed_in_slabs_with_progress(monkeypatch, capsys):
    problems, known = wlcp_batch(50, 4)
    monkeypatch.setattr(inputs, "HOST_BYTES", 2000)
    on_host = jaxlm.WLCP(*(np.asarray(array) for array in jax.tree.leaves(problems)))
    assert isinstance(on_host.P, np.ndarray)
    np.testing.assert_allclose(jaxlm.solve_batch(on_host).x, known.x, atol=1e-5)
    assert not capsys.readouterr().err
    np.testing.assert_allclose(jaxlm.solve_batch(problems, progress=True).x, known.x, atol=1e-5)
    assert "50/50" in capsys.readouterr().err


@pytest.mark.slow
def test_warm_starts():
    problems, known = wlcp_batch(20, 6)
    cold = jaxlm.solve_batch(problems)
    assert not jaxlm.solve_batch(problems, cold).raise_for_status().steps.any()
    assert jaxlm.solve(instance(problems, 0), instance(known, 0)).raise_for_status().steps == 0
    lcp, method = jaxlm.LCP([[2, 1], [1, 2]], [-4, 1]), jaxlm.ShamanskiiLM()
    assert jaxlm.solve(lcp, jaxlm.solve(lcp, tol=1e-12), method=method).history is None
    assert (
        jaxlm.solve(lcp, jaxlm.solve(lcp, tol=1e-12), method=method, history=True).history.norm[0]
        < 1e-9
    )


def _power(x, a, exponent=2):
    return x**exponent - a


@pytest.mark.slow
def test_how_function_problems_are_batched():
    squares = np.array([[1.0, 4, 9], [16, 25, 36], [49, 64, 81]])

    def roots(args, x0):
        return jaxlm.solve_batch(jaxlm.Equations(_power, args), x0).x

    np.testing.assert_allclose(roots((squares,), np.ones(3)), np.sqrt(squares))
    np.testing.assert_allclose(roots((squares,), -np.ones((3, 3))), -np.sqrt(squares))
    np.testing.assert_allclose(roots((squares[0], 2), 1.0), [1, 2, 3])
    np.testing.assert_allclose(roots((4.0,), np.array([-1.0, 1, 5])), [-2, 2, 2])
    multistart = roots((jaxlm.Shared(squares[0]),), np.array([[1.0] * 3, [-1.0] * 3]))
    np.testing.assert_allclose(multistart, [[1, 2, 3], [-1, -2, -3]])
    with pytest.raises(ValueError, match="Shared"):
        roots((squares, np.ones(5)), 1.0)


@pytest.mark.slow
def test_only_hard_instances_pay_for_fallbacks():
    problem, starts = jaxlm.Equations(lambda x: x**2 - 2 * x), np.array([3.0, 1.0, -1.0] * 10)
    quick, full = (jaxlm.solve_batch(problem, starts, method=m) for m in (FAST, None))
    assert np.array_equal(quick.success, starts != 1)
    assert full.success.all()
    assert np.array_equal(full.steps > quick.steps, starts == 1)
    mapped = jax.jit(jax.vmap(lambda x0: jaxlm.solve(problem, x0)))(starts)
    np.testing.assert_allclose(mapped.x, full.x, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("as_wlcp", [False, True])
def test_shared_matrices_with_an_invalid_instance(as_wlcp):
    first, _ = jaxlm.testproblems.random_centering_qp(jax.random.key(0), 16)
    x, f = np.random.default_rng(0).uniform(0.2, 1, (2, 40, 16))
    b, w = np.array(x @ first.A.T), x * (x @ first.M + f)
    b[7] = np.nan
    problems = jaxlm.CenteringQP(first.M, f, first.A, b, w)
    sol = jaxlm.solve_batch(problems.to_wlcp() if as_wlcp else problems)
    good = np.arange(40) != 7
    assert np.array_equal(sol.success, good)
    assert sol.status[7] == jaxlm.Status.INVALID_DATA
    np.testing.assert_allclose(sol.x[good], x[good], atol=1e-7)


def test_hard_instances_are_gathered_under_jit():
    # A start at 1 is flat and needs a later attempt. With c = 5 there is no root.
    starts, c = np.array([3.0, 1.0, -1.0] * 7 + [1.0]), np.r_[5.0, np.zeros(19), np.nan, 0]

    def run(starts, c):
        problem = jaxlm.Equations(lambda x, c: x**2 - 2 * x + c, (c,))
        return jaxlm.solve_batch(problem, starts, chunk_size=4)

    sol = jax.jit(run)(starts, c)
    assert sol.status.tolist() == [jaxlm.Status.STALLED, *[0] * 19, jaxlm.Status.INVALID_DATA, 0]
    np.testing.assert_allclose(np.abs(sol.x - 1)[sol.success], 1, atol=1e-8)
    assert sol.steps[2::3].max() < 10 < sol.steps[0]


@pytest.mark.slow
def test_a_result_depends_neither_on_a_history_nor_on_earlier_calls():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(24, 24))
    M, q = root @ root.T / 24 + np.eye(24), rng.normal(size=(32, 24))
    first = jaxlm.solve_batch(jaxlm.LCP(M, q, 0.1)).raise_for_status()
    jaxlm.solve_batch(jaxlm.LCP(1e9 * M, q, 0.1)).raise_for_status()
    for history in (False, True):
        again = jaxlm.solve_batch(jaxlm.LCP(M, q, 0.1), history=history)
        np.testing.assert_array_equal(again.steps, first.steps)
        np.testing.assert_allclose(again.x, first.x, rtol=1e-13 if history else 0)
