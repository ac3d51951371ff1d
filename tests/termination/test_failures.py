"""Certificates that a problem has no solution, and what a failure tells its owner."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from samples import FAST, confirm_infeasible, times, wlcp_batch

import jaxlm
from jaxlm.termination.errors import Candidate


def test_infeasible_and_solved_lcps_share_a_batch():
    M, q = np.array([[1.0, -1], [-1, 1]]), np.array([[-1.0, -1], [1, 1], [-1, 2]])
    sols = jaxlm.solve_batch(jaxlm.LCP(M, q))
    assert sols.infeasible.tolist() == [True, False, False] == (~sols.success).tolist()
    y = np.asarray(sols.certificate.y)
    assert np.all(y[0] <= 0) and np.all(M.T @ y[0] >= -1e-12) and q[0] @ y[0] > 0
    assert not y[1:].any() and sols.status[0] == jaxlm.Status.STALLED
    assert "1 of 3 infeasible" in sols.message and "infeasible" not in sols[1].message
    assert pickle.loads(pickle.dumps(sols))[0].message == sols[0].message

    assert len(sols) == len(list(sols)) == 3
    assert sols[sols.success].x.shape == sols[1:].x.shape == sols[[0, 2]].x.shape == (2, 2)
    with pytest.raises(IndexError):
        sols[3]
    with pytest.raises(TypeError, match="one instance"):
        sols[0][0]


@pytest.mark.slow
def test_an_lcp_that_is_feasible_but_unsolvable_gets_no_proof():
    M = np.array([[[-1.0, 0], [0, -1]], [[-1, 2], [1, -1]], [[0, 1], [0, -1]]])
    sols = jaxlm.solve_batch(jaxlm.LCP(M, np.array([[-1.0, 1], [-1, -1], [-1, 2]])))
    assert sols.infeasible.tolist() == [True, False, False]


@pytest.mark.slow
def test_an_unbounded_program():
    P, q = np.diag([1.0, 0]), [0, -1.0]
    A, lower = np.array([[1.0, 0], [1, 0]]), np.array([[0.0, 0], [0, 2]])
    sols = jaxlm.solve_batch(jaxlm.QP(P, q, A, lower, [1, np.inf]))
    assert sols.unbounded.tolist() == [True, False] and sols.infeasible.tolist() == [False, True]
    assert sols.certificate.x[0, 0] == 0 < sols.certificate.x[0, 1]
    assert "unbounded" in sols[0].message


def small_program(seed, decades, rank):
    """Small integers make many of these programs degenerate, or feasible with no interior."""
    rng, (m, n) = np.random.default_rng(seed), (7, 5)
    A, B = (
        rng.integers(-2, 3, size) * (rng.random(size) < 0.6) * 1.0 for size in [(m, n), (rank, n)]
    )
    q, middle = rng.integers(-2, 3, n) * 1.0, rng.integers(-2, 3, m)
    lower, upper = (middle + sign * rng.choice([0, 1, np.inf, np.inf], m) for sign in (-1, 1))
    G, h = np.vstack([A, -A]), np.append(upper, -lower)
    G, h = G[h < np.inf], h[h < np.inf]
    feasible = scipy.optimize.linprog(0 * q, G, h, bounds=(None, None)).status == 0
    descends = scipy.optimize.linprog(q, G, 0 * h, B, np.zeros(rank), bounds=(-1, 1)).fun < -1e-9

    rows, columns = (2.0 ** np.round(3.3 * decades * rng.uniform(-1, 1, k)) for k in (m, n))
    A, B, lower, upper = rows[:, None] * A * columns, B * columns, rows * lower, rows * upper
    return (B.T @ B, q * columns, A, lower, upper), (not feasible, feasible and descends)


@pytest.mark.slow
def test_claims_agree_with_highs_in_any_units():
    cases = [small_program(seed, 4 * (seed > 300), seed % 6) for seed in range(600)]
    programs, truths = zip(*cases, strict=True)
    sols = jaxlm.solve_batch(jaxlm.QP(*map(np.array, zip(*programs, strict=True))))
    infeasible, unbounded = np.array(truths).T
    np.testing.assert_array_equal(sols.infeasible, infeasible)
    np.testing.assert_array_equal(sols.success, ~infeasible & ~unbounded)
    assert not np.any(sols.unbounded & ~unbounded) and np.mean(sols.unbounded[unbounded]) > 0.97
    for index in np.flatnonzero(infeasible):
        confirm_infeasible(*programs[index][2:], sols.certificate.y[index])


@pytest.mark.slow
def test_a_solution_that_is_merely_far_away_is_no_proof():
    n = 45  # Each unknown is at least twice the one before it.
    A, lower = np.eye(n) - 2 * np.eye(n, k=-1), np.eye(n)[0]
    assert not jaxlm.solve(jaxlm.QP(np.eye(n), np.zeros(n), A, lower)).infeasible
    assert not jaxlm.solve(jaxlm.QP(1e-20 * np.eye(n), -np.ones(n), A, lower)).unbounded


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("as_wlcp", [False, True])
def test_infeasible_centering_problems(as_wlcp, dtype):
    A, b = np.array([[1, 1, 0], [0, 1, 1]], dtype), np.array([[1, -1], [1, 1]], dtype)
    problem = jaxlm.CenteringQP(np.eye(3, dtype=dtype), np.ones(3, dtype), A, b, 0.1)
    sols = jaxlm.solve_batch(problem.to_wlcp() if as_wlcp else problem)
    assert sols.infeasible.tolist() == [True, False] == (~sols.success).tolist()
    if not as_wlcp:
        y, x = np.asarray(sols.certificate.y[0]), np.asarray(sols.x[1])
        assert np.all(A.T @ y >= 0) and b[0] @ y < 0
        assert sols.cost[1] == pytest.approx(x @ x / 2 + x.sum() - 0.1 * np.log(x).sum(), rel=1e-4)


@pytest.mark.slow
def test_bounds_on_x_have_multipliers_and_a_part_in_proofs():
    P, q, A = np.array([[2.0, 1], [1, 2]]), np.array([-9.0, 3]), np.ones((1, 2))
    sols = jaxlm.solve_batch(jaxlm.QP(P, q, A, [[0.0], [5.0]], x_lower=-1, x_upper=2))
    x, s, y = map(np.asarray, (sols.x[0], sols.s[0], sols.y[0]))
    assert x.tolist() == [2, -1] and s[0] > 0 > s[1]
    np.testing.assert_allclose(P @ x + q + A.T @ y + s, 0, atol=1e-9)
    assert sols.cost[0] == pytest.approx(x @ P @ x / 2 + q @ x)
    _, s, y = sols[1].certificate
    confirm_infeasible(np.vstack([A, np.eye(2)]), [5, -1, -1], [np.inf, 2, 2], np.append(y, s))


def test_a_failure_names_its_worst_row():
    def fn(x):
        return {"mass": x[0] - 1, "heat": jnp.stack([x[1], x[1] ** 2 + 7])}

    message = jaxlm.solve(jaxlm.Equations(fn), np.ones(2), method=FAST).message
    assert "The worst row is fn(x)['heat'][1], which is off by 7." in message


@pytest.mark.slow
def test_verbose_names_the_kind_of_each_step(capsys):
    jaxlm.solve(jaxlm.LeastSquares(lambda x: x - np.arange(3.0)), 9.0, verbose=True)
    jax.effects_barrier()
    assert {line.split()[2] for line in capsys.readouterr().out.splitlines()} == {
        "LevenbergMarquardt"
    }


@pytest.mark.slow
def test_verbose_prints_each_step_under_jit(capsys):
    @jax.jit
    def run(a):
        problem = jaxlm.Equations(lambda x, a: x**3 - a, (a,))
        return jaxlm.solve_batch(problem, 9.0, method=FAST, verbose=True)

    steps = run(np.array([2.0, 700.0])).steps.sum().item()
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == steps and all(line.startswith("step") for line in lines)


@pytest.mark.slow
def test_a_primal_and_a_dual_guess():
    problem, x, y = jaxlm.QP(np.eye(2), [-1, -2], [[1, 1]], upper=2), [0.5, 1.5], [0.5]
    with pytest.raises(TypeError, match=r"x0=\(x, None, y\)"):
        jaxlm.solve(problem, (x, y))
    assert jaxlm.solve(problem, (x, None, y)).raise_for_status().steps == 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_slight_conflicts_in_a_wlcp_are_proved_whatever_its_matrix(dtype):
    rng, n, digits = np.random.default_rng(0), 6, 7 if dtype == np.float64 else 2
    y = rng.random((60, n)) * (rng.random((60, n)) < 0.5) + (np.arange(n) < 2)
    M = rng.normal(size=(60, n, n))
    M -= y[:, :, None] * (y[:, None] @ M) / np.sum(y**2, axis=1)[:, None, None]
    conflict = 10.0 ** -rng.integers(0, digits, (60, 1))
    q = rng.random((60, n)) * (y == 0) - times(M, rng.random((60, n))) - conflict * y
    M, Q, a = (array.astype(dtype) for array in (M, -np.eye(n), -q))
    sols = jaxlm.solve_batch(jaxlm.WLCP(M, Q, None, a, 0))
    assert not sols.success.any() and sols.infeasible.mean() >= 0.9
    proofs, proved = np.asarray(sols.certificate.y, float), np.asarray(sols.infeasible)
    rounding = (
        1e5 ** (np.dtype(dtype).itemsize / 8)
        * np.finfo(dtype).eps
        * times(np.abs(M.mT), np.abs(proofs))
    )
    assert np.all(times(M.mT, proofs) >= -rounding)
    assert np.all(np.sum(a * proofs, axis=1)[proved] < 0) and np.all(
        proofs <= 1e5 * np.finfo(dtype).eps
    )


@pytest.mark.slow
def test_one_impossible_equation_among_many_is_always_proved():
    P, Q, R, a, w = map(np.array, jax.tree.leaves(wlcp_batch(100, 24)[0]))
    P[:, 0], Q[:, 0], R[:, 0], a[:, 0] = -np.abs(P[:, 0]), 0, 0, 1
    sols = jaxlm.solve_batch(jaxlm.WLCP(P, Q, R, a, w), max_steps=100)
    y = np.asarray(sols.certificate.y)
    assert np.all(np.sum(a * y, axis=1) < -1e-3) and np.abs(times(R.mT, y)).max() < 1e-10
    assert min(times(P.mT, y).min(), times(Q.mT, y).min()) > -1e-10


def nearly_contradictory(gap):
    """Feasible rows, as A, lower and upper, and then bounded programs, with q too."""
    inf, one = np.inf, 1 + gap
    feasible = [
        ([[1, -1, 0], [1, -one, 0], [0, 0, 1]], [1, -inf, 0], [inf, 0, 1]),
        ([[1, 1, 0], [1, one, 0], [0, 0, 1]], [1, 2, 0], [1, 2, 1]),
        ([[1, -1, 0], [0, 1, -1], [-1, 0, one]], [1, 1, 1], [inf, inf, inf]),
        ([[1024, -1, 0], [1, -one / 1024, 0], [0, 1, 0]], [1, -inf, 0], [inf, 0, inf]),
        ([[1, 2, 3], [3, 2, 1], [4, 4, 4 * one]], [-inf, -inf, 5], [1, 1, inf]),
    ]
    bounded = [
        ([[1, -1, 0], [-1, one, 0], [0, 0, 1]], [-inf, -inf, 0], [1, 1, 1]),
        ([[1, -1, 0], [0, 1, -1], [-1, 0, one]], [-inf, -inf, -inf], [1, 1, 1]),
    ]
    return [([0, 0, 0], *rows) for rows in feasible] + [([-1, 0, 0], *rows) for rows in bounded]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nearly_parallel_rows_give_no_certificate(dtype):
    """In float32 the first gap is 2⁻¹⁷. Without a gap, each problem has its certificate."""
    gaps = np.finfo(dtype).eps * np.array([64, 256, 4096, 0])
    programs = [program for gap in gaps for program in nearly_contradictory(gap)]
    q, A, lower, upper = (dtype(part) for part in zip(*programs, strict=True))
    P = np.eye(3, dtype=dtype) * ~q.any(axis=1)[:, None, None]
    sols = jaxlm.solve_batch(jaxlm.QP(P, q, A, lower, upper))
    assert sols.infeasible.tolist() == [False] * 21 + [True] * 5 + [False] * 2
    assert sols.unbounded.tolist() == [False] * 26 + [True] * 2


@pytest.mark.slow
def test_an_infeasible_instance_does_not_hold_up_its_chunk_with_corrections(monkeypatch):
    """Beside its huge multipliers any violation looks small, as if the point were worth a test."""
    calls, estimate = [], Candidate.estimate

    def counted(found, *args):
        jax.debug.callback(calls.append, found.x)
        return estimate(found, *args)

    monkeypatch.setattr(Candidate, "estimate", counted)
    jax.clear_caches()
    sols = jaxlm.solve_batch(jaxlm.LCP([[1.0, -1], [-1, 1]], [[-1.0, -1], [-1, 2], [1, 1]]))
    assert sols.infeasible.tolist() == [True, False, False] and sols.success[1:].all()
    assert not calls
    jax.clear_caches()
