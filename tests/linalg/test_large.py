"""`Sparse` and `MatrixFree`: the same answers as `Dense`, at sizes that it cannot reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from samples import FAST, PAPER_METHODS, SAMPLES, slow_except

import jaxlm
from jaxlm import testproblems
from jaxlm.linalg.kernels.host.factors import Factoriser


def detecting_solver():
    pytest.importorskip("asdex", exc_type=ImportError)  # It can lag behind the newest JAX.
    return jaxlm.Sparse()


@pytest.fixture(
    params=slow_except([detecting_solver, jaxlm.MatrixFree], jaxlm.MatrixFree),
    ids=["Sparse", "MatrixFree"],
)
def solver(request):
    return request.param()


def tridiagonal(n):
    return scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def chain(x, load):
    padded = jnp.pad(x, 1)
    return 2.5 * x + x**3 - padded[:-2] - padded[2:] - load


LOAD = np.sin(np.arange(30.0))


@pytest.mark.slow
@pytest.mark.parametrize("name", testproblems.LUKSAN_SYSTEMS)
def test_luksan_problems_at_ten_thousand(name):
    problem, start = testproblems.luksan_ncp(name, 10_000)
    x = jaxlm.solve(problem, start, linear_solver=detecting_solver()).raise_for_status().x
    assert np.abs(np.minimum(x, problem.fn(x))).max() <= 1e-8


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_obstacle_problem_with_both_bounds(solver):
    n = 50
    second = (
        scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    )
    laplacian, grid = scipy.sparse.kronsum(second, second).tocsr(), np.arange(1, n + 1) / (n + 1)
    load = 40 * np.outer(np.sin(2 * np.pi * grid), np.ones(n)).ravel()
    problem = jaxlm.MCP(lambda u, L: L @ u - load, -0.3, 0.4, (laplacian,))
    u = np.asarray(jaxlm.solve(problem, np.zeros(n * n), linear_solver=solver).x)
    assert np.abs(u - np.clip(u - (laplacian @ u - load), -0.3, 0.4)).max() <= 1e-8
    assert np.isclose(u, -0.3).any() and np.isclose(u, 0.4).any()


@pytest.mark.slow
def test_large_multipliers_do_not_have_every_step_tested(monkeypatch):
    """The shortest x with second differences of at least 1 is k²/2 less its least-squares line."""
    n, made, factor = 1500, [], Factoriser.factor
    monkeypatch.setattr(Factoriser, "factor", lambda *args: made.append(factor(*args)))
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    sol = jaxlm.solve(jaxlm.QP(scipy.sparse.eye_array(n), np.zeros(n), bends, lower=1))
    squares = (np.arange(n) - (n - 1) / 2) ** 2 / 2
    np.testing.assert_allclose(sol.raise_for_status().x, squares - squares.mean(), atol=1e-6 * n**2)
    assert len(made) <= sol.steps + 2


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "solvable"), [(1e-12, True), (1e-9, False)])
def test_redundant_rows_of_a_large_program_may_differ_by_its_rounding(gap, solvable):
    """x = 1 is stated twice, and once with a gap. With 6,000 unknowns, nε is 1.3e-12."""
    eye, sides = scipy.sparse.eye_array(2000), np.repeat([1, 1 + gap], 2000)
    sol = jaxlm.solve(jaxlm.QP(eye, np.zeros(2000), scipy.sparse.vstack([eye, eye]), sides, sides))
    assert sol.success == solvable
    np.testing.assert_allclose(sol.x, 1, rtol=gap)


@pytest.mark.slow
@pytest.mark.parametrize("saving", [1e-6, 1e-8, 1e-10])
def test_a_large_lp_takes_the_slightly_cheaper_vertex(saving):
    """Each of 2,000 demands of 1 has two sources, of which the first is a little cheaper."""
    eye, costs = scipy.sparse.eye_array(2000), np.repeat([1 - saving, 1], 2000)
    rows = scipy.sparse.vstack([scipy.sparse.hstack([eye, eye]), scipy.sparse.eye_array(4000)])
    lower, upper = np.repeat([[1, 0, 0], [1, np.inf, np.inf]], 2000, axis=1)
    sol = jaxlm.solve(jaxlm.QP(scipy.sparse.csr_array((4000, 4000)), costs, rows, lower, upper))
    np.testing.assert_allclose(sol.raise_for_status().x, np.repeat([1, 0], 2000), atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_large_sparse_matrices_are_never_made_dense():
    n = 50_000  # Dense, this would take 20 GB.
    M, q = tridiagonal(n), np.sin(np.arange(n) / 50)
    x = np.asarray(jaxlm.solve(jaxlm.LCP(M, q)).x)
    assert np.abs(np.minimum(x, M @ x + q)).max() <= 1e-8
    np.testing.assert_allclose(
        jaxlm.solve(jaxlm.QP(M, q, scipy.sparse.eye_array(n), 0, np.inf)).x, x, atol=1e-6
    )


class TestAgainstDense:
    @pytest.mark.parametrize("method", slow_except(PAPER_METHODS, jaxlm.SmoothingLM))
    def test_methods(self, solver, method):
        problem = jaxlm.NCP(chain, (LOAD,), w=0.01)
        sol = jaxlm.solve(problem, np.ones(30), method=method(), linear_solver=solver)
        np.testing.assert_allclose(sol.x * chain(sol.x, LOAD), 0.01, atol=1e-7)
        assert sol.success

    @pytest.mark.slow
    @pytest.mark.parametrize("kind", ["WLCP", "QP", "WCP", "LeastSquares"])
    def test_problem_types_and_their_gradients(self, solver, kind):
        sample = SAMPLES[kind]

        def loss(second, solver):
            problem = sample.build(sample.data[0], second, *sample.data[2:])
            return jnp.sin(jaxlm.solve(problem, sample.x0, linear_solver=solver).x).sum()

        ours, dense = (jax.value_and_grad(loss)(sample.data[1], s) for s in (solver, jaxlm.Dense()))
        np.testing.assert_allclose(np.append(*ours), np.append(*dense), atol=1e-6)
        assert dense[1].any()  # Two failures would agree on zero.

    @pytest.mark.slow
    def test_vmap_and_both_modes(self, solver):
        def x(load, solver):
            problem = jaxlm.NCP(chain, (load,))
            return jaxlm.solve(problem, np.ones(30), method=FAST, linear_solver=solver).x

        loads = np.stack([LOAD, -LOAD]) + 0.1
        expected = [jax.jacfwd(x)(load, None) for load in loads]
        assert np.any(expected, axis=(1, 2)).all()
        for jacobian in (jax.jacfwd, jax.jacrev):
            found = jax.vmap(jacobian(x), (0, None))(loads, solver)
            np.testing.assert_allclose(found, expected, atol=1e-6)

    def test_given_patterns(self):
        problem, matrix = jaxlm.Equations(chain, (LOAD,)), tridiagonal(30)
        for pattern in (matrix, matrix.toarray() != 0, BCOO.from_scipy_sparse(matrix)):
            x = jaxlm.solve(problem, np.ones(30), linear_solver=jaxlm.Sparse(pattern)).x
            np.testing.assert_allclose(chain(x, LOAD), 0, atol=1e-8)
        with pytest.raises(ValueError, match=r"pattern must have.*\(30, 30\)"):
            jaxlm.solve(problem, np.ones(30), linear_solver=jaxlm.Sparse(tridiagonal(5)))

    @pytest.mark.slow
    def test_gradient_in_the_entries_of_a_sparse_matrix(self):
        matrix = BCOO.from_scipy_sparse(tridiagonal(30))

        def loss(M, solver):
            return jaxlm.solve(jaxlm.LCP(M, LOAD), linear_solver=solver).x.sum()

        found = jax.grad(
            lambda data: loss(BCOO((data, matrix.indices), shape=(30, 30)), jaxlm.Sparse())
        )(matrix.data)
        expected = jax.grad(loss)(matrix.todense(), None)[tuple(matrix.indices.T)]
        np.testing.assert_allclose(found, expected, atol=1e-7)
        assert expected.any()

    @pytest.mark.slow
    def test_an_unconverged_inner_solve_is_not_passed_off_as_a_derivative(self):
        matrix = tridiagonal(30).toarray()
        inverse = np.linalg.inv(matrix)

        def total(load, **options):
            solver = jaxlm.MatrixFree(max_inner_steps=5, **options)
            problem = jaxlm.Equations(lambda x, load: matrix @ x - load, (load,))
            return jaxlm.solve(problem, inverse @ LOAD, linear_solver=solver).x.sum()

        assert np.isnan(jax.grad(total)(LOAD)).all()
        gradient = jax.grad(total)(LOAD, preconditioner=lambda v: inverse @ (inverse @ v))
        np.testing.assert_allclose(gradient, inverse.sum(axis=0), atol=1e-7)
