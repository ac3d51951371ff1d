"""Every structured, sparse and matrix-free step equals the one from `jacfwd` of the residual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlm
from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.linalg.kernels import banded, lapack, tiny
from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.solvers.default import Fastest
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.support.compiling import own_settings
from jaxlm.support.platforms import as_on_accelerator


@pytest.fixture(autouse=True)
def _as_inside_a_solve():
    with own_settings():
        yield


def random_problem(kind, n, m, rng):
    def normal(*shape):
        return rng.normal(size=shape) / np.sqrt(shape[-1])

    root, w = normal(n, n), rng.random(n)
    if kind == "WLCP":
        return jaxlm.WLCP(
            normal(n + m, n), normal(n + m, n), rng.normal(size=(n + m, m)), normal(n + m), w
        )
    if kind == "LCP":
        return jaxlm.LCP(root, normal(n), w)
    if kind == "QP":
        return jaxlm.QP(root @ root.T, normal(n), normal(m, n), -1, 1, w=0.1)
    return jaxlm.CenteringQP(root @ root.T, normal(n), normal(m, n), normal(m), w)


def steps(problem, reformulation, linear_solver, z, factor):
    """The step from `factor(jacobian)`, and F and J from plain automatic differentiation."""

    @jax.jit
    def run(problem, z):
        equations = Reformulated(problem.system(), reformulation)
        point = equations.evaluate(z)
        jacobian = equations.jacobian(
            point, linear_solver.linearize(equations.system, equations.position(z))
        )
        J = jax.jacfwd(lambda z: equations.evaluate(z).residual)(z)
        return factor(jacobian)(point.residual), point.residual, J

    return map(np.asarray, run(problem, z))


FB = jaxlm.FischerBurmeister


@pytest.mark.parametrize(
    ("kind", "m", "reformulation", "linear_solver"),
    [
        *(("WLCP", 3, FB(tau, q), Fastest()) for tau, q in [(0, 1), (2, 1), (1, 3), (3.5, 5)]),
        ("WLCP", 0, FB(2, 3), Fastest()),
        ("WLCP", 3, jaxlm.Modulus(), Fastest()),
        ("WLCP", 3, FB(2, 3), jaxlm.Dense()),
        ("WLCP", 3, FB(2, 3), jaxlm.Sparse()),
        ("WLCP", 3, FB(2, 1), jaxlm.MatrixFree()),
        ("LCP", 0, FB(2, 3), Fastest()),
        ("QP", 3, jaxlm.SmoothedMin(), Fastest()),
    ],
)
def test_lm_step(kind, m, reformulation, linear_solver):
    rng = np.random.default_rng(0)
    problem = random_problem(kind, 7, m, rng)
    z, low_precision = rng.normal(size=problem.system().size), linear_solver.is_direct
    d, F, J = steps(
        problem, reformulation, linear_solver, z, lambda J: J.factor(jnp.array(0.01), low_precision)
    )
    expected = np.linalg.solve(J.T @ J + 0.01 * np.eye(len(z)), J.T @ F)
    np.testing.assert_allclose(d, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "n", "low_precision", "rtol"),
    [
        ("WLCP", 6, True, 1e-10),
        ("WLCP", 20, True, 1e-10),
        ("WLCP", 80, True, 1e-2),  # Single-precision factors.
        ("CenteringQP", 150, True, 1e-3),  # Two Cholesky factors, in single precision.
        ("CenteringQP", 20, False, 1e-10),
        ("QP", 20, True, 1e-8),
        ("QP", 20, False, 1e-10),
    ],
)
def test_newton_step(kind, n, low_precision, rtol):
    rng = np.random.default_rng(1)
    problem = random_problem(kind, n, n // 2, rng)
    z = rng.normal(size=problem.system().size)
    d, F, J = steps(
        problem, jaxlm.SmoothedMin(), Fastest(), z, lambda J: J.factor_square(low_precision)
    )
    expected = np.linalg.solve(J, F)
    assert np.linalg.norm(d - expected) <= rtol * np.linalg.norm(expected)


@pytest.mark.parametrize(("kind", "n", "m"), [("WLCP", 1, 0), ("WLCP", 10, 6), ("LCP", 17, 0)])
def test_an_accelerators_newton_step(kind, n, m):
    rng = np.random.default_rng(n)
    problem = random_problem(kind, n, m, rng)
    z = rng.normal(size=problem.system().size)
    with as_on_accelerator():
        d, F, J = steps(problem, jaxlm.SmoothedMin(), Fastest(), z, lambda J: J.factor_square(True))
    np.testing.assert_allclose(d, np.linalg.solve(J, F), rtol=1e-8)


_invert = jax.jit(jax.vmap(tiny.inverse))


@settings(max_examples=30)
@given(st.integers(0, 2**31), st.sampled_from([1, 5, 16]))
def test_tiny_inverse_pivots(seed, order):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(4, order, order)) * (rng.random((4, order, order)) < 0.3)
    matrices += 5 * np.eye(order)[rng.permutation(order)]
    np.testing.assert_allclose(_invert(matrices), np.linalg.inv(matrices), atol=1e-10)


def test_banded_factors_pivot_across_blocks():
    rng, n = np.random.default_rng(2), 62
    matrix = scipy.sparse.diags_array([rng.uniform(1, 2, n - 1) for _ in range(2)], offsets=[-1, 1])
    shuffle = rng.permutation(n)
    matrix = matrix.tocsr()[shuffle][:, shuffle].tocoo()
    entries = Coordinates(jnp.asarray(matrix.data), Pattern(matrix.row, matrix.col, matrix.shape))
    rhs = rng.normal(size=n)
    assert banded.find_band(entries.pattern).block == 8
    np.testing.assert_allclose(matrix @ banded.factor(entries)(jnp.asarray(rhs)), rhs, atol=1e-10)


def test_cholesky_recovers_when_the_damping_is_below_rounding():
    rng = np.random.default_rng(3)
    matrix = rng.normal(size=(30, 4)) @ rng.normal(size=(4, 30))
    rhs = matrix @ rng.normal(size=30)
    d = kernels.damped(jnp.asarray(matrix), jnp.array(1e-30), low_precision=True)(rhs)
    np.testing.assert_allclose(matrix @ d, rhs, atol=1e-6)


@pytest.mark.parametrize("rank", [5, 3, 0])
def test_an_accelerators_qr_keeps_its_columns_orthonormal(rank):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, rank)) * 1e-3 ** np.arange(rank) @ rng.normal(size=(rank, 5))
    q, r = map(np.asarray, jax.jit(lapack.householder_qr)(matrix))
    np.testing.assert_allclose(q @ r, matrix, atol=1e-14)
    np.testing.assert_allclose(q.T @ q, np.eye(5), atol=1e-14)
    assert not np.tril(r, -1).any()
