"""Input as people have it gives the same answer, and bad input an error that names the cause."""

import io
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxlm

M, q, X = np.array([[2.0, 1], [1, 2]]), np.array([-4.0, 1]), [2, 0]


def through_matlab(oned_as, **arrays):
    file = io.BytesIO()
    scipy.io.savemat(file, arrays, oned_as=oned_as)
    loaded = scipy.io.loadmat(io.BytesIO(file.getvalue()))
    return [loaded[name] for name in arrays]


FORMS = {
    "lists": (M.tolist(), tuple(q), 0),
    "integers": (M.astype(np.uint8), q.astype(int), np.zeros(2, int)),
    "pandas": (pd.DataFrame(M), pd.Series(q, dtype="Float64"), 0),
    "scipy": (scipy.sparse.csc_matrix(M), scipy.sparse.csr_array(q[:, None]), 0),
    "bcoo": (BCOO.fromdense(M, nse=6), jnp.asarray(q), 0),
    "columns": through_matlab("column", M=M, q=q, w=0),
    "rows": through_matlab("row", M=M, q=q, w=[0, 0]),
    "mixed precision": (M.astype(np.float32), q, np.float16(0)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_matrix_problem(form):
    x = jaxlm.solve(jaxlm.LCP(*FORMS[form])).x
    assert (x.shape, x.dtype) == ((2,), np.float64)
    np.testing.assert_allclose(x, X, atol=1e-8)


@pytest.mark.slow
def test_scalars_and_empty_matrices():
    assert jaxlm.solve(jaxlm.LCP(2, -1)).x[0] == pytest.approx(0.5)
    empty = through_matlab("column", A=[], b=[])
    np.testing.assert_allclose(jaxlm.solve(jaxlm.CenteringQP(M, q, *empty)).x, X, atol=1e-8)
    np.testing.assert_allclose(jaxlm.solve(jaxlm.QP(M, [0, 0], [1, 1], 2, 2)).x, [1, 1])


def affine(x, matrix, vector):
    return matrix @ x + vector


@pytest.mark.parametrize(
    "x0", [[1, 1], (1, 1), pd.Series([1, 1]), np.ones((2, 1)), np.ones(2, "f4")]
)
@pytest.mark.parametrize(
    "matrix",
    [M.tolist(), pd.DataFrame(M), pytest.param(scipy.sparse.csr_array(M), marks=pytest.mark.slow)],
)
def test_forms_of_a_function_problem(x0, matrix):
    x = jaxlm.solve(jaxlm.NCP(affine, (matrix, q)), x0).x
    assert (x.shape, x.dtype) == ((2,), np.float64)
    np.testing.assert_allclose(x, X, atol=1e-8)


def test_unknowns_keep_their_shape_and_args_may_be_anything():
    target = np.arange(6.0).reshape(2, 3)
    problem = jaxlm.MCP(lambda x, op: getattr(jnp, op)(x, target), np.ones((2, 3)), 4, "subtract")
    np.testing.assert_allclose(jaxlm.solve(problem, 0 * target).x, target.clip(1, 4), atol=1e-8)


@pytest.mark.slow
def test_precision_follows_the_inputs():
    single = jaxlm.LCP(M.astype("f4"), q.astype("f4"), w=0.1)
    assert jaxlm.solve(single, [1.0, 1.0]).x.dtype == np.float32
    assert jaxlm.solve(single, np.ones(2)).x.dtype == np.float64
    with jax.numpy_dtype_promotion("standard"):
        mixed = jaxlm.solve(jaxlm.Equations(lambda x: M @ x + q), np.ones(2, "f4"))
    assert mixed.x.dtype == np.float64
    with jax.enable_x64(False):
        sol = jaxlm.solve_batch(jaxlm.LCP(M, np.tile(q, (20, 1))))
    assert sol.x.dtype == np.float32
    np.testing.assert_allclose(sol.x[-1], X, atol=1e-4)


def test_a_problem_does_not_change_with_its_source():
    source = q.copy()
    problem = jaxlm.LCP(M, source)
    source[0] = 0
    assert problem.q[0] == -4
    with pytest.raises(AttributeError):
        problem.q = source


def test_unreachable_tolerance_in_float32():
    problem = jaxlm.Equations(lambda x: 7 * x**2 - 13)
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        sol = jaxlm.solve(problem, np.float32(1), tol=1e-12)
    assert sol.steps < 20
    assert sol.success == (sol.residual <= 1e-12)
    assert sol.success or "jax_enable_x64" in sol.message


LCP, LINE = jaxlm.LCP(M, q), jaxlm.Equations(lambda x: x - 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jaxlm.LCP(M, [1, 2, 3]), ValueError, r"q must have shape \(2,\).*\(3,\)"),
        (lambda: jaxlm.LCP(np.ones((2, 3)), q), ValueError, r"M must be square.*\(2, 3\)"),
        (lambda: jaxlm.LCP(M, q, w=-1), ValueError, "w must be finite and non-negative.*-1"),
        (lambda: jaxlm.LCP(M * np.nan, np.ones((5, 2))), ValueError, "M must be finite"),
        (lambda: jaxlm.LCP(M, q * 1j), TypeError, "q must be real"),
        (lambda: jaxlm.LCP([[1, 2], [3]], q), TypeError, "M must be a rectangular"),
        (lambda: jaxlm.LCP(M, ["a", "b"]), TypeError, "q must hold real numbers"),
        (lambda: jaxlm.LCP(np.ones((4, 2, 2)), np.ones((5, 2))), ValueError, "batch axes"),
        (lambda: jaxlm.WLCP(M, M, M, q, 0), ValueError, r"R must have shape \(2, 0\)"),
        (lambda: jaxlm.MCP(abs, 0, -1), ValueError, "lower <= upper"),
        (lambda: jaxlm.QP(M, q, M, [0, np.nan], 1), ValueError, "lower must be a number"),
        (lambda: jaxlm.FisherMarket([[1, 1], [0, 0]], 1), ValueError, "each buyer"),
        (lambda: jaxlm.FisherMarket(M, 1, supply=0), ValueError, "supply"),
        (lambda: jaxlm.Equations(M), TypeError, "fn must be a function"),
        (lambda: jaxlm.solve(LINE), ValueError, "needs a start: pass x0"),
        (lambda: jaxlm.solve(LINE, np.nan), ValueError, "x0 must be finite"),
        (lambda: jaxlm.solve(LCP, np.ones(3)), ValueError, r"x0 must.*\(2,\)"),
        (lambda: jaxlm.solve(jaxlm.Equations(np.sin), 1.0), TypeError, "jax.numpy"),
        (lambda: jaxlm.solve(jaxlm.Equations(math.exp), 1.0), TypeError, "jax.numpy"),
        (lambda: jaxlm.solve(jaxlm.Equations(lambda x: None), 1.0), ValueError, "must return"),
        (lambda: jaxlm.solve(jaxlm.NCP(jnp.sum), q), ValueError, "each of the 2 unknowns"),
        (lambda: jaxlm.solve(jaxlm.WCP(lambda x, s, y: x, [1], 1)), ValueError, r"n \+ m"),
        (lambda: jaxlm.solve(jaxlm.NCP(jnp.cumsum), np.ones(99_999)), ValueError, "GiB.*Sparse"),
        (lambda: jaxlm.solve(LCP, linear_solver=jaxlm.Dense(8)), ValueError, "over the limit"),
        (lambda: jaxlm.solve(LCP, tol=-1), ValueError, "tol must be in"),
        (lambda: jaxlm.solve(LCP, max_steps=2.5), TypeError, "max_steps"),
        (lambda: jaxlm.solve(LCP, method=jaxlm.Auto), TypeError, "method must be an object"),
        (lambda: jaxlm.solve(M), TypeError, "problem must be"),
        (lambda: jaxlm.solve(jaxlm.LCP(M, np.ones((5, 2)))), ValueError, "q has.*solve_batch"),
        (lambda: jaxlm.solve_batch(LCP), ValueError, "leading batch axis"),
        (lambda: jaxlm.solve_batch(LCP, np.ones((5, 2)), chunk_size=0), ValueError, "chunk_size"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i4"])
def test_big_endian_data(dtype):
    M, q = np.array([[2, 0], [0, 4]], dtype), np.array([-2, -8], dtype)
    sparse = scipy.sparse.csr_array((np.array([2, 4], dtype), [0, 1], [0, 1, 2]))
    linear = jaxlm.Equations(lambda x, M, q: M.astype(x.dtype) @ x + q.astype(x.dtype), (M, q))
    for problem in (jaxlm.LCP(M, q), jaxlm.LCP(sparse, q), linear):
        sol = jaxlm.solve(problem, np.ones(2, dtype))
        np.testing.assert_allclose(sol.x, [1, 2], rtol=1e-4)
    with pytest.raises(TypeError, match="big-endian"):
        jaxlm.solve(jaxlm.Equations(lambda x: x + q), np.ones(2))
