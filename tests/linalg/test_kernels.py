"""The compiled kernels against their JAX fallbacks and against NumPy, at every width of vector."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import FAST, slow_except, times, wlcp_batch, wlcp_violation

import jaxlm
from jaxlm.linalg.kernels import dense, lapack
from jaxlm.linalg.kernels.native.library import loaded
from jaxlm.linalg.operators import Jacobian, Matrix
from jaxlm.linalg.structured.ranges import RangeBlocks
from jaxlm.linalg.structured.slack import SlackBlocks
from jaxlm.support.compiling import own_settings
from jaxlm.systems.dual import Dual

pytestmark = [
    pytest.mark.cpu,
    pytest.mark.skipif(not jaxlm.kernels_in_use(), reason="the kernels are not in use"),
]

DOUBLE, SINGLE = (np.float64, 1e-10), (np.float32, 2e-3)
PRECISIONS = pytest.mark.parametrize(("dtype", "tol"), [DOUBLE, SINGLE])
ONE_PRECISION_QUICKLY = pytest.mark.parametrize(
    ("dtype", "tol"), slow_except([DOUBLE, SINGLE], DOUBLE)
)


def at_every_width(fn, *arrays):
    """fn's results by each width of kernel that this machine has, and then without kernels."""
    try:
        for width in (16, 32, 64):
            if loaded().jaxlm_limit_vector_bytes(width) == width:
                yield jax.tree.map(np.asarray, fn(*arrays))
    finally:
        loaded().jaxlm_limit_vector_bytes(64)
    with jaxlm.without_kernels():
        result = fn(*arrays)
    yield jax.tree.map(np.asarray, result)


def batched(fn, axes=0):
    return jax.jit(jax.vmap(own_settings()(fn), axes))


def by_accuracy(fn, axes=0):
    """A batched fn(low_precision, …), for either value."""
    return {
        low_precision: batched(functools.partial(fn, low_precision), axes)
        for low_precision in (False, True)
    }


invert = batched(dense.inverse)


def needing_pivots(rng, count, order):
    noise = rng.normal(size=(count, order, order)) * (rng.random((count, order, order)) < 0.5)
    return noise / order**0.5 + 3 * np.eye(order)[rng.permutation(order)]


@PRECISIONS
@pytest.mark.parametrize(
    ("count", "order"),
    slow_except([(1, 1), (3, 7), (17, 8), (5, 17), (67, 33), (2, 131)], (17, 8), (67, 33)),
)
def test_inverse(count, order, dtype, tol):
    matrices = needing_pivots(np.random.default_rng(order), count, order).astype(dtype)
    for inverse in at_every_width(invert, matrices):
        np.testing.assert_allclose(inverse, np.linalg.inv(matrices), atol=tol)


@pytest.mark.parametrize("fault", [0.0, np.nan, np.inf])
def test_a_singular_or_non_finite_matrix_spoils_only_itself(fault):
    matrices = needing_pivots(np.random.default_rng(0), 5, 17)
    expected = np.linalg.inv(matrices)
    matrices[2, 4] = fault
    for inverse in at_every_width(invert, matrices):
        assert not np.isfinite(inverse[2]).all()
        np.testing.assert_allclose(np.delete(inverse, 2, 0), np.delete(expected, 2, 0), atol=1e-10)


@PRECISIONS
@pytest.mark.parametrize("order", slow_except([1, 2, 10, 16], 10))
def test_eigenvalues_whatever_the_neighbours_are(order, dtype, tol):
    roots = np.random.default_rng(order).normal(size=(19, order, order))
    matrices, sizes = roots + roots.mT, np.ones((19, 1, 1))
    matrices[0], matrices[1], matrices[2] = 0, np.eye(order), 1
    sizes[3:5, 0, 0] = np.float64(np.finfo(dtype).max) ** [0.7, -0.7]
    spoilt, run = dtype(matrices * sizes), batched(lapack.eigh)
    spoilt[-1, 0, 0] = np.nan
    found = list(at_every_width(run, spoilt))
    for (values, Q), reverse in zip(found, list(at_every_width(run, spoilt[::-1])), strict=True):
        np.testing.assert_allclose(
            (Q * values[:, None] @ Q.mT / sizes)[:-1], matrices[:-1], atol=tol
        )
        np.testing.assert_allclose(Q.mT @ Q, [np.eye(order)] * 19, atol=tol)
        np.testing.assert_array_equal(values, reverse[0][::-1])
        assert np.isnan(values[-1]).all()


def both_ways(solve, rhs):
    return solve(rhs), jax.vjp(solve, rhs)[1](rhs)[0]


def solutions(matrices, rhs):
    return [np.linalg.solve(each, rhs[..., None])[..., 0] for each in (matrices, matrices.mT)]


square = by_accuracy(lambda low_precision, a, b: both_ways(dense.general(a, low_precision), b))


@PRECISIONS
@pytest.mark.parametrize("order", slow_except([1, 7, 33, 101, 259], 7, 259))
def test_square_solves(order, dtype, tol):
    rng = np.random.default_rng(order)
    matrices, rhs = needing_pivots(rng, 5, order), rng.normal(size=(5, order))
    expected = np.array(solutions(matrices, rhs))
    matrices[3, 0], matrices[4, 0] = 0, np.nan
    for low_precision in False, True:
        for x in at_every_width(square[low_precision], matrices.astype(dtype), rhs.astype(dtype)):
            extra = 1e-5 * (low_precision and order > 100)
            np.testing.assert_allclose(np.array(x)[:, :3], expected[:, :3], atol=tol + extra)
            assert not np.isfinite(x[0][3:]).all(axis=1).any()


def _scaled_solve(matrix, shift, left, right, rhs):
    return both_ways(Jacobian(Matrix.of(matrix), shift, left, right).factor_square(True), rhs)


@PRECISIONS
@pytest.mark.parametrize("order", slow_except([1, 10, 16, 17, 40, 259], 10))
def test_a_jacobian_that_is_formed_as_it_is_factored(order, dtype, tol):
    rng = np.random.default_rng(order)
    matrices, (shift, left, right, rhs) = needing_pivots(rng, 19, order), rng.random((4, 19, order))
    parts = matrices, shift / 4, left + 1, right + 1
    whole = parts[2][..., None] * matrices * parts[3][:, None] + parts[1][:, None] * np.eye(order)
    matrices[-1, 0] = np.nan
    for x in at_every_width(batched(_scaled_solve), *map(dtype, (*parts, rhs))):
        error = np.abs(np.array(x) - solutions(whole, rhs))
        assert error[:, :-1].max() < tol + 1e-5 * (order >= 32) and np.isnan(x[0][-1]).any()


damped = by_accuracy(lambda low_precision, a, shifts, b: dense.damped(a, shifts, low_precision)(b))


@PRECISIONS
@pytest.mark.parametrize(
    ("rows", "columns"), slow_except([(1, 1), (2, 5), (61, 4), (40, 19)], (61, 4))
)
def test_damped_solves(rows, columns, dtype, tol):
    rng = np.random.default_rng(rows)
    matrices, rhs = rng.normal(size=(4, rows, columns)), rng.normal(size=(4, rows))
    matrices[1, :, 0], matrices[2, :, -1] = 0, matrices[2, :, 0]
    damping = rng.uniform(0.1, 1, (4, columns))
    normal = matrices.mT @ matrices + damping[:, None] * np.eye(columns)
    expected = solutions(normal, times(matrices.mT, rhs))[0]
    matrices[3, -1, 0] = np.nan
    for low_precision in False, True:
        for x in at_every_width(
            damped[low_precision], *(a.astype(dtype) for a in (matrices, damping, rhs))
        ):
            np.testing.assert_allclose(x[:3], expected[:3], atol=tol)
            assert np.isnan(x[3]).any()


@PRECISIONS
@pytest.mark.parametrize("rows", slow_except([0, 3, 37], 37))
def test_qr_of_columns_whose_squares_are_out_of_range(rows, dtype, tol):
    rng, sizes = np.random.default_rng(rows), np.float64(np.finfo(dtype).max) ** [0.7, 0, -0.7]
    matrices, diagonals = rng.normal(size=(2, rows, 3)), np.array([[1, 1, 1], [1, 0, 1e-3]])
    data = (dtype(array * sizes) for array in (matrices, diagonals))
    whole = np.concatenate([matrices, diagonals[:, None] * np.eye(3)], axis=1)
    for top, bottom, upper in at_every_width(batched(lapack.stacked_qr), *data):
        q = np.concatenate([top, bottom], axis=2).mT
        np.testing.assert_allclose(q @ np.triu(upper / sizes), whole, atol=tol)
        np.testing.assert_allclose(q.mT @ q, [np.eye(3)] * 2, atol=tol)


@PRECISIONS
@pytest.mark.parametrize(
    ("n", "m", "shared"),
    slow_except([(1, 0, False), (5, 3, False), (19, 34, False), (19, 34, True)], (19, 34, True)),
)
def test_passes_over_blocks(n, m, shared, dtype, tol):
    rng, size, count = np.random.default_rng(n), n + 2 * m, 37
    P, A = rng.normal(size=(n, n)), rng.normal(size=(1 if shared else count, m, n))
    A *= rng.random(A.shape) < 0.7
    left, right = rng.normal(size=(2, count, size))
    eye, zeros = np.eye(m), np.zeros((m, m + n))
    whole = np.array([np.block([[zeros, -eye], [0 * a.T, P, a.T], [eye, -a, 0 * eye]]) for a in A])
    sizes = np.abs(left[..., None] * whole * right[:, None])
    expected = [times(whole, right) + left, times(whole.mT, left)]
    expected += [each.sum(1 + axis) for each in (sizes > 0, sizes, sizes**2) for axis in (0, 1)]

    def passes(P, A, left, right):
        matrix = RangeBlocks.of(P, A)
        sums = [matrix.sums(left, right, power, axis) for power in range(3) for axis in (0, 1)]
        return matrix.affine(right, left), matrix.rmv(left), *sums

    left[-1, m], right[-1, m] = np.nan, np.nan
    run = batched(passes, (None, None if shared else 0, 0, 0))
    for found in at_every_width(run, *map(dtype, (P, A[0] if shared else A, left, right))):
        np.testing.assert_allclose(np.array(found)[:, :-1], np.array(expected)[:, :-1], atol=tol)
        assert np.isnan(found[0][-1]).any()


@PRECISIONS
@pytest.mark.parametrize("order", slow_except([1, 21, 101], 21))
def test_cholesky(order, dtype, tol):
    roots = needing_pivots(np.random.default_rng(order), 5, order)
    matrices = roots @ roots.mT
    expected = np.linalg.cholesky(matrices, upper=True)
    matrices[3, -1, -1], matrices[4, 0, -1] = -1, np.nan
    for upper in at_every_width(batched(lapack.cholesky), matrices.astype(dtype)):
        np.testing.assert_allclose(upper[:3], expected[:3], atol=tol)
        assert np.isnan(upper[3:, -1, -1]).all()


@PRECISIONS
@pytest.mark.parametrize(
    ("rows", "depth", "columns"), slow_except([(1, 1, 1), (4, 60, 4), (7, 5, 63)], (7, 5, 63))
)
def test_products(rows, depth, columns, dtype, tol):
    rng = np.random.default_rng(rows)
    left, right = (rng.normal(size=s).astype(dtype) for s in ((3, rows, depth), (depth, columns)))

    def three_ways(a, b):
        return dense.product(a, b), dense.product(a.T, b, True), dense.product(a, b.T, False, True)

    for products in at_every_width(batched(three_ways, (0, None)), left, right):
        np.testing.assert_allclose(products, [left @ right] * 3, atol=tol)
    gram = batched(lambda b: dense.product(b, b, transpose_left=True, symmetric=True))
    for (found,) in at_every_width(gram, right[None]):
        np.testing.assert_allclose(found, right.T @ right, atol=tol)
    right[0, -1], right[:, 0] = np.nan, 0
    for (found,) in at_every_width(gram, right[None]):
        np.testing.assert_allclose(found, right.T @ right, atol=tol)


@ONE_PRECISION_QUICKLY
@pytest.mark.parametrize(("n", "m"), slow_except([(3, 0), (21, 14), (170, 89)], (21, 14)))
def test_a_step_on_a_wlcp(n, m, dtype, tol):
    rng = np.random.default_rng(n)
    P, R = np.split(needing_pivots(rng, 1, n + m)[0], [n], axis=1)
    P, Q = (sign * P + 0.1 * rng.normal(size=(3, n + m, n)) / n**0.5 for sign in (1, -1))
    shift, left, right, rhs = rng.uniform(0.5, 2, (4, 3, 2 * n + m))
    shift[:, n:] = 0
    pairs, lower = np.eye(n, 2 * n + m, n), np.block([P, Q, np.tile(R, (3, 1, 1))])
    whole = np.concatenate([np.tile(pairs, (3, 1, 1)), lower], 1)
    whole = left[..., None] * whole * right[:, None] + shift[:, None] * np.eye(2 * n + m)
    expected = np.array(solutions(whole, rhs))
    Q[2, 0, 0] = np.nan

    @functools.partial(by_accuracy, axes=(0, 0, None, 0, 0, 0, 0))
    def step(low_precision, P, Q, R, shift, left, right, rhs):
        jacobian = Jacobian(SlackBlocks.of(P, Q, R), shift, left, right)
        return both_ways(jacobian.factor_square(low_precision), rhs)

    data = [array.astype(dtype) for array in (P, Q, R, shift, left, right, rhs)]
    for low_precision in False, True:
        for steps in map(np.array, at_every_width(step[low_precision], *data)):
            np.testing.assert_allclose(
                steps[:, :2], expected[:, :2], atol=max(tol, 1e-5 * low_precision)
            )
            assert np.isnan(steps[:, 2]).any(axis=1).all()


@ONE_PRECISION_QUICKLY
@pytest.mark.parametrize(("n", "m"), slow_except([(3, 0), (1, 1), (9, 4), (19, 37)], (19, 37)))
def test_a_step_on_a_qp(n, m, dtype, tol):
    rng, size = np.random.default_rng(n), n + 2 * m
    P, A = np.eye(n) + 0.1, rng.normal(size=(3, m, n)) / n**0.5
    shift, left, right, rhs = rng.uniform(0.5, 2, (4, 3, size))
    left[:, -1] *= m == 0  # A soft row that gives way.
    eye, zeros = np.eye(m), np.zeros((m, m + n))
    whole = np.array([np.block([[zeros, -eye], [0 * a.T, P, a.T], [eye, -a, 0 * eye]]) for a in A])
    whole = left[..., None] * whole * right[:, None] + shift[:, None] * np.eye(size)
    expected = np.array(solutions(whole, rhs))
    shift[2, m] = np.nan

    @functools.partial(by_accuracy, axes=(None, 0, 0, 0, 0, 0))
    def step(low_precision, P, A, shift, left, right, rhs):
        jacobian = Jacobian(RangeBlocks.of(P, A), shift, left, right)
        return both_ways(jacobian.factor_square(low_precision), rhs)

    data = [array.astype(dtype) for array in (P, A, shift, left, right, rhs)]
    for low_precision in False, True:
        for steps in map(np.array, at_every_width(step[low_precision], *data)):
            np.testing.assert_allclose(steps[:, :2], expected[:, :2], atol=tol)
            assert np.isnan(steps[:, 2]).any(axis=1).all()


@batched
def active_set(H, c, lower, upper):
    return Dual(H, c, lower, upper, True, lambda a, b: jnp.stack([a, b])).solved()


@ONE_PRECISION_QUICKLY
@settings(max_examples=25)
@given(st.integers(0, 2**31), st.sampled_from([3, 41]), st.sampled_from([0.5, 2]))
def test_the_active_set_meets_its_conditions(dtype, tol, seed, order, rank):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(5, order, int(rank * order))) / order**0.5
    A[:, 1] = A[:, 0]
    H, (c, inside) = A @ A.mT, (A @ rng.normal(size=(2, 5, A.shape[-1], 1)))[..., 0]
    widths = rng.choice([0, 0.3, np.inf], (2, 5, order), p=[0.2, 0.4, 0.4])
    lower, upper = inside - widths[0], inside + widths[1]
    *found, in_jax = at_every_width(active_set, *(v.astype(dtype) for v in (H, c, lower, upper)))
    if (
        dtype == np.float64
    ):  # The JAX fallback may give up on dependent rows, and never gives another b.
        answered = np.isfinite(in_jax[:, 0]).all(axis=1)
        assert answered.all() or rank < 1
        np.testing.assert_allclose(in_jax[answered, 1], found[0][answered, 1], atol=1e-4)
    for a, b in (result.swapaxes(0, 1) for result in found):
        np.testing.assert_allclose(b, times(H, a) + c, atol=tol * (1 + np.abs(a).max()))
        np.testing.assert_allclose(b, np.clip(b - a, lower, upper), atol=tol)


def test_the_active_set_of_a_contradiction_or_of_bad_data():
    H, c = np.tile([[1.0, -1], [-1, 1]], (5, 1, 1)), np.tile([-1.0, 2], (5, 1))
    c[1, 1], c[2, 0], H[3, 0, 1], H[4] = -1, np.inf, np.nan, [[1, -2], [-2, 1]]
    c[4] = -1
    found = at_every_width(active_set, H, c, np.zeros((5, 2)), np.full((5, 2), np.inf))
    for result in found:
        np.testing.assert_allclose(result[0], [[1, 0], [0, 1]])
        assert result[1, 0, 0] == pytest.approx(result[1, 0, 1]) and result[1, 0, 0] > 1e7
        assert np.isnan(result[2:, 0]).all()


@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("lower", [False, True])
def test_substitution(lower, transpose, unit):
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(37, 37)) / 6 + 2 * np.eye(37), rng.normal(size=(3, 37))
    solve = functools.partial(lapack.solve_triangular, lower=lower, transpose=transpose, unit=unit)
    expected = scipy.linalg.solve_triangular(matrix, rhs.T, int(transpose), lower, unit).T
    for x in at_every_width(batched(solve, (None, 0)), matrix, rhs):
        np.testing.assert_allclose(x, expected, atol=1e-11)


@pytest.mark.slow
def test_nested_and_empty_batches():
    matrices, rhs = needing_pivots(np.random.default_rng(1), 3, 5), np.ones((2, 5))
    each_rhs = jax.vmap(lambda M, b: dense.general(M, low_precision=False)(b), (None, 0))
    expected = np.linalg.solve(matrices, rhs.T).mT
    np.testing.assert_allclose(jax.vmap(each_rhs, (0, None))(matrices, rhs), expected, atol=1e-12)
    assert invert(matrices[:0]).shape == (0, 5, 5)


@pytest.mark.slow
def test_the_switch_and_exports_leave_the_kernels_out():
    problems, _ = wlcp_batch(3, 20)
    solve = jax.jit(functools.partial(jaxlm.solve_batch, method=FAST, tol=1e-8))
    assert "@jaxlm_" in solve.lower(problems).as_text()
    with jaxlm.without_kernels():
        assert "@jaxlm_" not in solve.lower(problems).as_text()
    exported = jax.export.export(solve)(problems)
    assert "@jaxlm_" not in exported.mlir_module()
    assert wlcp_violation(problems, exported.call(problems)).max() <= 1e-8


@pytest.mark.slow
def test_the_environment_variable_turns_them_off():
    script = "import jaxlm; assert not jaxlm.kernels_in_use()"
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"JAXLM_KERNELS": "0"}
    )
