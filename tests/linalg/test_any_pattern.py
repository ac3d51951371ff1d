"""Sparse problems that are no band, at sizes whose factors are made on the host."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from samples import FAST, market_violation

import jaxlm
from jaxlm.linalg.coordinates import Pattern
from jaxlm.linalg.kernels.host.factors import Factoriser, Structure
from jaxlm.linalg.kernels.host.ordering import find_ordering

N = 320


def scattered(rows, columns, per_row=3, seed=0):
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(rows), per_row), rng.integers(columns, size=rows * per_row)
    return scipy.sparse.csr_array((rng.normal(size=rows * per_row), places), (rows, columns))


def monotone(n, symmetric, seed=0):
    B = scattered(n, n, 2, seed)
    return (B @ B.T if symmetric else B - B.T) + scipy.sparse.eye_array(n)


@settings(max_examples=40)
@given(st.integers(1, 60), st.booleans(), st.booleans(), st.integers(0, 99))
def test_the_host_solves_with_any_pattern(n, symmetric, transpose, seed):
    G, rng = monotone(n, symmetric, seed).tocoo(), np.random.default_rng(seed)
    left, right, shift, rhs = rng.uniform(0.1, 2, (4, n))
    factoriser = Factoriser(Structure(Pattern(G.row, G.col, G.shape)))
    with np.errstate(all="ignore"):
        factoriser.factor([G.data, left, right, shift])
        x = factoriser.solve(rhs, transpose)
    J = np.diag(shift) + left[:, None] * G.toarray() * right
    np.testing.assert_allclose((J.T if transpose else J) @ x, rhs, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_size_of_a_factor_is_known_beforehand(seed):
    G = monotone(150, True, seed)
    ordering = find_ordering(Pattern.of(G))
    factor = np.linalg.cholesky(G.toarray()[np.ix_(ordering.order, ordering.order)])
    np.testing.assert_array_equal(ordering.counts, np.count_nonzero(factor, axis=0))


@pytest.mark.slow
def test_a_dense_row_and_column_fill_nothing():
    n = 30_000
    M = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    M[0, 1:], M[1:, 0] = 1e-3, -2e-3
    q = np.sin(np.arange(n))
    solver = jaxlm.Sparse(max_bytes=2**23)
    x = np.asarray(jaxlm.solve(jaxlm.LCP(M, q), linear_solver=solver).x)
    assert np.abs(np.minimum(x, M @ x + q)).max() <= 1e-8


def test_too_much_fill_is_refused_with_its_size():
    problem, solver = (
        jaxlm.LCP(monotone(3000, False), -np.ones(3000)),
        jaxlm.Sparse(max_bytes=2**18),
    )
    with pytest.raises(ValueError, match=r"take [\d.]+ GiB.*MatrixFree"):
        jaxlm.solve(problem, linear_solver=solver)


@pytest.mark.slow
def test_a_degenerate_linear_program_matches_highs():
    rng, A = np.random.default_rng(0), scattered(200, N, 4)
    A = scipy.sparse.vstack([A, A[:30], np.ones((1, N))]).tocsr()  # Repeated rows, and a budget.
    b, q = A @ (rng.random(N) * (rng.random(N) < 0.4)), rng.integers(0, 4, N) * 1.0
    sol = jaxlm.solve(jaxlm.QP(scipy.sparse.csr_array((N, N)), q, A, b, b, x_lower=0))
    best = scipy.optimize.linprog(q, A_eq=A, b_eq=b).fun
    assert sol.raise_for_status().cost == pytest.approx(best, rel=1e-7)


def _lcp(M, q):
    return jaxlm.LCP(M, q), None


def _qp(M, q):
    return jaxlm.QP(M, q, scattered(100, N, seed=1), -0.3, 0.2), None


def _budget_fit(M, q):
    """Its last row is dense, and so is its Hessian."""

    def misfit(x, q):
        return jnp.concatenate([x + 0.2 * jnp.sin(jnp.roll(x, 7)) - q, x[None, :].sum(1) / 30 - 1])

    return jaxlm.LeastSquares(misfit, (jnp.tile(q, 4),)), np.zeros(4 * N)


@pytest.mark.slow
def test_the_gradient_through_the_hosts_factors():
    M, q = monotone(N, False), np.random.default_rng(0).normal(size=N)
    x, pull_back = jax.vjp(lambda q: jaxlm.solve(jaxlm.LCP(M, q, 0.1), method=FAST).x, q)
    s = M @ np.asarray(x) + q
    np.testing.assert_allclose(x * s, 0.1, atol=1e-8)
    expected = -np.linalg.solve(M.toarray().T + np.diag(s / x), np.ones(N))
    np.testing.assert_allclose(pull_back(np.ones(N))[0], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "symmetric"), [(_lcp, False), (_lcp, True), (_qp, True), (_budget_fit, True)]
)
@pytest.mark.usefixtures("optimised")
def test_derivatives_agree_with_dense_in_both_modes(build, symmetric):
    M, (q, dq) = (
        BCOO.from_scipy_sparse(monotone(N, symmetric)),
        np.random.default_rng(0).normal(size=(2, N)),
    )

    def loss(scale, q, solver):
        problem, x0 = build(BCOO((scale * M.data, M.indices), shape=M.shape), q)
        return jnp.sin(jaxlm.solve(problem, x0, method=FAST, linear_solver=solver).x).sum()

    by_scale, by_q = jax.grad(loss, (0, 1))(1.0, q, jaxlm.Dense())
    found = jax.grad(loss, (0, 1))(1.0, q, jaxlm.Sparse())
    assert by_q.any()  # Two failures would agree on zero.
    np.testing.assert_allclose(np.append(*found), np.append(by_scale, by_q), atol=1e-6)
    forward = jax.jvp(lambda s, q: loss(s, q, jaxlm.Sparse()), (1.0, q), (1.0, dq))[1]
    assert forward == pytest.approx(float(by_scale + by_q @ dq), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["solve_batch", "vmap", "export"])
def test_batches_and_exported_code(way):
    M, q = monotone(N, False), np.random.default_rng(0).normal(size=(3, N))
    q[1, 0] = np.nan
    run = jax.jit(jax.vmap(lambda q: jaxlm.solve(jaxlm.LCP(M, q), method=FAST)))
    if way == "solve_batch":
        sols = jaxlm.solve_batch(jaxlm.LCP(M, q))
    else:
        sols = run(q) if way == "vmap" else jax.export.export(run)(q).call(q)
    assert sols.success.tolist() == [True, False, True]
    x = np.asarray(sols.x)
    assert np.abs(np.minimum(x, x @ M.T + q)[::2]).max() <= 1e-8


@pytest.mark.slow
def test_a_large_sparse_function_is_noticed():
    pytest.importorskip("asdex", exc_type=ImportError)
    load = np.sin(np.arange(20_000.0))  # A dense Jacobian would be refused.

    def fn(x):
        return 3 * x + x**3 - jnp.roll(x, 1) - jnp.roll(x, 137) - load

    x = jaxlm.solve(jaxlm.NCP(fn), np.ones(load.size)).x
    assert np.abs(np.minimum(x, fn(x))).max() <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("buyers", "goods"), [(120, 40), (5, 300)])
def test_large_markets(buyers, goods):
    rng = np.random.default_rng(0)
    market = jaxlm.FisherMarket(rng.random((buyers, goods)), rng.uniform(0.5, 2, buyers))
    assert market_violation(market, jaxlm.solve(market).raise_for_status()) <= 1e-7


ENDLESS = """
import signal, jax, numpy as np, scipy.sparse, jaxlm
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
jax.config.update("jax_enable_x64", True)
T = scipy.sparse.diags_array([-1.0, 2, -1.0], offsets=[-1, 0, 1], shape=(150, 150))
problem = jaxlm.LCP(scipy.sparse.kronsum(T, T), np.sin(np.arange(150**2)) - 0.01)
try:
    jaxlm.solve(problem, tol=0, verbose=True)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
def test_a_long_solve_stops_on_ctrl_c():
    command = sys.executable, "-c", ENDLESS
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for _ in range(2):  # By now XLA may have moved the work to threads of its own.
            assert process.stdout.readline().startswith("step")
        time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        *steps, last = process.communicate(timeout=100)[0].splitlines()
    assert last == "interrupted" and len(steps) < 5


def test_a_zero_pivot_is_noticed_whatever_was_factored_before():
    @np.errstate(all="ignore")
    def solved(*matrices):
        factoriser = Factoriser(Structure(Pattern.of(np.ones((2, 2), bool))))
        for matrix in matrices:
            factoriser.factor([np.ravel(matrix), np.ones(2), np.ones(2), np.zeros(2)])
        return factoriser.solve(np.array([1.0, 1.0 + 1e-6]), transpose=False)

    regular, singular = [[2.0, 1], [1, 3]], [[1.0, 1], [1, 1]]
    np.testing.assert_allclose(solved(regular), [0.4, 0.2], rtol=1e-5)
    np.testing.assert_array_equal(solved(regular, singular), solved(singular))
