"""A program that succeeds has the right x and the right gradient, in float32 too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import slow_except

import jaxlm

PRECISIONS = pytest.mark.parametrize("dtype", slow_except([np.float32, np.float64], np.float32))


def program(dtype, *data, **options):
    return jaxlm.QP(*(np.array(part, dtype) for part in data), **options)


def right_or_asks_for_float64(sol, expected, atol):
    if sol.x.dtype == np.float32 and not sol.success:
        return "float64" in sol.message
    return sol.success and np.allclose(sol.x, expected, atol=atol, rtol=0)


@PRECISIONS
@pytest.mark.slow
def test_a_huge_cost_that_the_answer_avoids(dtype):
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    costs = [[1, 4, huge, 3, 2, 6, 7, 9, 5] for huge in (1e8, 1e6, 1e2)]
    sols = jaxlm.solve_batch(program(dtype, np.zeros((9, 9)), costs, A, 1, 1, x_lower=0))
    assert sols.success[-1]
    assert all(right_or_asks_for_float64(sol, np.eye(3).ravel(), 1e-3) for sol in sols)


@PRECISIONS
@pytest.mark.slow
def test_weak_curvature(dtype):
    j, curvatures = np.array([1.0, 2, -1]), np.array([1e-2, 1e-3, 1e-4, 2e-5])
    P = np.outer(j, j) + curvatures[:, None, None] * np.eye(3)
    problem = program(dtype, P, -j, np.zeros((2, 3)), -np.inf, 1, x_lower=-2, x_upper=2)
    sols = jaxlm.solve_batch(problem)
    assert sols.success[:2].all()
    for sol, curvature in zip(sols, curvatures, strict=True):
        assert right_or_asks_for_float64(sol, j / (6 + curvature), 2e-3)


@pytest.mark.slow
@PRECISIONS
def test_a_slight_conflict_beside_large_numbers(dtype):
    sides = np.array([[1001.1], [1001.02], [1000.9]])
    bounds = {"x_lower": [-1, -np.inf, -np.inf], "x_upper": [1, 1000, np.inf]}
    problem = program(dtype, np.eye(3), [0, -1000, 0], [[-1, 1, 0]], sides, sides, **bounds)
    sols = jaxlm.solve_batch(problem)
    assert sols.success.tolist() == [False, False, True] and sols.infeasible[0]
    np.testing.assert_allclose(sols.x[2], [-0.9, 1000, 0], atol=1e-3)


@PRECISIONS
@pytest.mark.parametrize("rank", slow_except([6, 3, 0], 6))
@pytest.mark.slow
def test_far_bounds_change_nothing(rank, dtype):
    rng = np.random.default_rng(0)
    B, A = rng.normal(size=(200, 6, rank)), rng.normal(size=(200, 12, 6))
    P, upper = B @ B.mT + 0.1 * (rank == 6) * np.eye(6), rng.random((200, 12)) + 0.1
    q = -np.vecmat(rng.random((200, 9)), A[:, :9])

    def solved(far):
        sides = -far, np.where(np.arange(12) < 9, upper, far)
        return jaxlm.solve_batch(program(dtype, P, q, A, *sides, x_lower=-far, x_upper=far))

    near = solved(np.inf)
    for far in map(solved, (1e8, 1e16, 1e19)):
        assert near.success.mean() >= 0.99 and far.success.mean() >= 0.99
        both = near.success & far.success
        np.testing.assert_allclose(far.x[both], near.x[both], rtol=3e-3, atol=3e-3)


@pytest.mark.slow
@PRECISIONS
def test_sides_that_are_rounding_errors_set_no_scale(dtype):
    """Stock may double in each period up to a capacity, and is all sold at the end."""
    A, noise = np.eye(5, 6, 1) - 2 * np.eye(5, 6), 1e-16 * np.array([1, -2, 1, 3, -1])
    q = -np.eye(6)[-1]
    problem = program(dtype, np.zeros((6, 6)), q, A, noise, noise, x_lower=0, x_upper=3.2e5)
    sol = jaxlm.solve(problem).raise_for_status()
    np.testing.assert_allclose(sol.x, 1e4 * 2 ** np.arange(6), rtol=1e-4)


@pytest.mark.slow
def test_nan_data_spoil_only_their_own_step_of_a_scan():
    def step(last, q):
        sol = jaxlm.solve(jaxlm.QP(np.eye(2, dtype="f4"), q, np.ones((1, 2), "f4"), 1, 2), last)
        return sol, (sol.success, sol.x)

    q = np.float32([[1, 1], [np.nan, 1], [1, 1], [-3, 0]])
    success, x = jax.lax.scan(step, step(None, q[0])[0], q)[1]
    assert success.tolist() == [True, False, True, True]
    np.testing.assert_allclose(x[2:], [[0.5, 0.5], [2.5, -0.5]], atol=1e-5)


@PRECISIONS
def test_only_curvature_along_the_active_constraints_counts(dtype):
    A = [[[1, 1]], [[1, -1]]]
    sols = jaxlm.solve_batch(program(dtype, [[2, 6], [6, 2]], [0, 0], A, 2, 2))
    assert sols.success.tolist() == [False, True] and "not convex" in sols[0].message
    np.testing.assert_allclose(sols.x[1], [1, -1], atol=1e-5)


@jax.jit
def solved_with_gradient(P, q, A, lower, upper, weights):
    def layer(q):
        sol = jaxlm.solve_batch(jaxlm.QP(P, q, A, lower, upper))
        return jnp.sum(sol.x * weights), sol

    return jax.grad(layer, has_aux=True)(q)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_programs_with_offsets_weak_curvature_and_idle_bounds(dtype, seed):
    """x and its multipliers are drawn first, and the data are made to fit them."""
    rng, eps, count, n = np.random.default_rng(seed), np.finfo(dtype).eps, 60, 5
    condition = eps ** -rng.uniform(0, 0.75, count)
    turn = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    P = turn * condition[:, None, None] ** -np.linspace(0, 1, n) @ turn.mT
    P, A = (np.float64(dtype(a)) for a in ((P + P.mT) / 2, rng.normal(size=(count, 7, n))))
    x = rng.normal(size=(count, n)) + rng.choice([0, 30], (count, 1))
    y, rows = rng.uniform(0.5, 2, (count, 7)) * (np.arange(7) < 2), np.matvec(A, x)
    upper = rows + np.where(y > 0, 0, rng.choice([1, 3, 1e8], (count, 7)))
    lower = rng.choice([-np.inf, -1e8], (count, 7))
    q, weights = -np.matvec(P, x) - np.vecmat(y, A), rng.normal(size=(count, n))
    along = np.linalg.svd(A[:, :2])[2][:, 2:]
    reduced = along @ P @ along.mT
    expected = -np.matvec(along.mT @ np.linalg.solve(reduced, along), weights)

    inputs = map(dtype, (P, q, A, lower, upper, weights))
    gradient, sol = jax.tree.map(np.asarray, solved_with_gradient(*inputs))
    solved, reach = np.asarray(sol.success), eps / np.linalg.eigvalsh(reduced)[:, 0]
    assert solved[reach < 1e-4].mean() > 0.95
    distance = np.abs(sol.x - x).max(axis=1) / np.abs(x).max(axis=1)
    assert np.all(distance[solved] < (0.01 if dtype == np.float32 else 1e-3))
    error = np.linalg.norm(gradient - expected, axis=1) / np.linalg.norm(expected, axis=1)
    curved = solved & (reach < eps**0.45)  # Any weaker curvature may give NaN.
    assert np.all(error[curved] < 300 * reach[curved] + eps**0.5)


@pytest.mark.slow
def test_float32_excuses_no_constraint_by_other_rows_or_by_huge_multipliers():
    """Linear programs at a vertex, whose x and multipliers each span many orders of magnitude."""
    rng, count, n, m = np.random.default_rng(0), 64, 24, 36
    A = rng.normal(size=(count, m, n)) * 10 ** rng.uniform(-2, 3, (count, m, n))
    A = np.float64(np.float32(A * (rng.random((count, m, n)) < 0.4)))
    x = 10 ** rng.uniform(-3, 4, (count, n)) * (np.arange(n) < 16)
    y = 10 ** rng.uniform(-2, 4, (count, m)) * (np.arange(m) < 16)
    upper = np.matvec(A, x) + (y == 0) * 10 ** rng.uniform(-3, 2, (count, m))
    q = -np.vecmat(y, A) + (x == 0) * 10 ** rng.uniform(-2, 2, (count, n))
    upper += 1e-6 * np.matvec(np.abs(A), x)  # Rounding the data must not make it infeasible.
    problem = program(np.float32, np.zeros((n, n)), q, A, -np.inf, upper, x_lower=0)
    sols = jaxlm.solve_batch(problem)
    found, solved = np.float64(sols.x), np.asarray(sols.success)
    terms = np.maximum(np.matvec(np.abs(A), np.abs(found)), 1)
    assert solved.mean() > 0.4
    assert np.max(((np.matvec(A, found) - upper) / terms)[solved]) < 5e-4
    assert np.min(found[solved]) > -5e-4


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_linear_programs_with_ties_and_dependent_active_rows(dtype):
    """Small whole numbers give many of them a whole face of minimisers."""
    rng, (count, n) = np.random.default_rng(5), (150, 10)
    simplex = np.broadcast_to(np.vstack([np.eye(n), -np.ones(n)]), (count, n + 1, n))
    A = np.hstack([simplex, rng.normal(size=(count, 4, n)).round()])
    q, upper = rng.normal(size=(count, n)).round(), rng.integers(0, 2, (count, n + 5))
    sols = jaxlm.solve_batch(program(dtype, np.zeros((n, n)), q, A, -np.inf, upper))
    data = zip(q, A, upper, strict=True)
    least = [scipy.optimize.linprog(*instance, bounds=(None, None)).fun for instance in data]
    np.testing.assert_allclose(sols.raise_for_status().cost, least, atol=np.finfo(dtype).eps ** 0.4)
