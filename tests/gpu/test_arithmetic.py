"""What differs in a GPU's arithmetic and libraries: subnormal numbers, TF32, and batched calls."""

import platform
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from samples import FAST, slow_except, times

import jaxlm
from jaxlm.linalg.coordinates import Pattern
from jaxlm.linalg.kernels import dense, lapack
from jaxlm.linalg.structured.sparse import MAX_BYTES, suits_band
from jaxlm.support.compiling import own_settings


def for_cuda(fn, *arrays):
    return jax.export.export(jax.jit(fn), platforms=["cuda"])(*arrays).mlir_module()


def factored_shapes(code):
    shapes = re.findall(r"custom_call @cusolver_getrf.*? : \(tensor<([\dx]+)xf", code)
    return {tuple(map(int, shape.split("x"))) for shape in shapes}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it sets a CPU's mode through glibc")
def test_subnormal_data_and_tails():
    subprocess.run([sys.executable, Path(__file__).with_name("subnormal_script.py")], check=True)


def test_damped_steps_on_underdetermined_jacobians():
    rng = np.random.default_rng(0)
    J, F = np.float32(rng.normal(size=(50, 2, 5))), np.float32(rng.normal(size=(50, 2)))
    J[0, 1], F[0, 1] = J[0, 0], F[0, 0]
    step = own_settings()(lambda J, F: dense.damped(J, jnp.float32(1e-14), low_precision=False)(F))
    steps = jax.jit(jax.vmap(step))
    assert "geqrf" not in steps.lower(J, F).as_text()
    np.testing.assert_allclose(times(J, steps(J, F)), F, atol=1e-4)


def tridiagonal(n):
    return scipy.sparse.diags_array([-1.0, 2.5, -1.2], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def test_a_batch_of_bands_takes_small_square_factors():
    M, q = tridiagonal(400), np.random.default_rng(0).normal(size=(256, 400))
    code = for_cuda(lambda q: jaxlm.solve_batch(jaxlm.LCP(M, q), method=FAST).x, q)
    # The last test of the instances that are left unsolved factors them in groups.
    shapes = {shape for shape in factored_shapes(code) if len(shape) == 3}
    assert shapes == {(256, 40, 40), (32, 40, 40)}


def test_a_batch_of_bands_is_solved():
    M, q = tridiagonal(400), np.random.default_rng(0).normal(size=(4, 400))
    x = np.asarray(
        jaxlm.solve_batch(jaxlm.LCP(M.astype("f4"), q.astype("f4"))).raise_for_status().x
    )
    assert np.abs(np.minimum(x, x @ M.T + q)).max() < 1e-4


def test_a_wide_lu_pivots_as_it_does_alone():
    panels = np.random.default_rng(0).normal(size=(3, 4, 8))
    panels[0, :, :4] = 0
    for panel, packed, order in zip(panels, *jax.jit(jax.vmap(lapack.lu))(panels), strict=True):
        upper = np.triu(packed, 1) + np.eye(4, 8)
        np.testing.assert_allclose(np.tril(packed[:, :4]) @ upper, panel[:, order], atol=1e-12)


def test_the_host_factors_what_only_a_wide_band_holds():
    def as_band(matrix):
        return suits_band(Pattern.of(matrix), np.dtype("f4"), 100 * MAX_BYTES)

    budget, line = tridiagonal(6000).tolil(), tridiagonal(100)
    assert as_band(budget) and as_band(scipy.sparse.kronsum(line, line))
    assert as_band(budget[:, 1:])
    budget[0] = 1
    assert not as_band(budget) and not as_band(budget[:, 1:].T)


@jax.custom_jvp
def turned(x):
    return jnp.exp(jnp.eye(2, k=1, dtype=x.dtype) @ x)


@turned.defjvp
def _(primals, tangents):
    (x,), matrix = primals, jnp.eye(2, k=1, dtype=primals[0].dtype)
    return turned(x), turned(x) * (matrix @ tangents[0])


@jax.custom_vjp
def mixed(x):
    return jnp.ones((2, 2), x.dtype) @ x**2 / 9


mixed.defvjp(lambda x: (mixed(x), x), lambda x, c: (x * (jnp.ones((2, 2), x.dtype) @ c) / 4.5,))
DERIVATIVES = [(rule, order) for rule in (turned, mixed) for order in (jax.grad, jax.hessian)]


@pytest.mark.parametrize(("rule", "derivative"), slow_except(DERIVATIVES, DERIVATIVES[1]))
def test_products_in_a_custom_rule_are_not_in_tf32(rule, derivative):
    def total(b):
        problem = jaxlm.Equations(lambda x: 2 * x + rule(x) - b)
        return jaxlm.solve(problem, np.zeros(2, "f4"), method=FAST).x.sum()

    products = re.findall(r"dot_general .*", for_cuda(derivative(total), np.ones(2, "f4")))
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_a_function_that_factors_matrices_is_batched_in_gradients_and_covariances():
    def fn(x, A, b):
        return jnp.tile(jnp.linalg.solve(A + jnp.diag(x), x), 2) - b

    def fitted(A, b):
        sols = jaxlm.solve_batch(jaxlm.LeastSquares(fn, (A, b)), np.ones(3), method=FAST)
        return sols.x.sum(), sols

    def afterwards(A, b, *leaves):
        _, pull_back, sols = structure.unflatten(leaves)
        return pull_back(1.0), jaxlm.covariance(jaxlm.LeastSquares(fn, (A, b)), sols)

    data = np.ones((7, 3, 3)), np.ones((7, 6))
    leaves, structure = jax.tree.flatten(
        jax.eval_shape(lambda: jax.vjp(fitted, *data, has_aux=True))
    )
    assert factored_shapes(for_cuda(afterwards, *data, *leaves)) == {(7, 3, 3)}


def test_checking_the_inputs_leaves_them_on_the_device(monkeypatch):
    rng, convert = np.random.default_rng(0), np.asarray

    def small_only(array, *args, **options):
        assert not isinstance(array, jax.Array) or array.size <= 9
        return convert(array, *args, **options)

    P, q = jnp.tile(jnp.eye(3), (50, 1, 1)), jnp.asarray(rng.uniform(1, 2, (50, 3)))
    w, bad = q * jnp.array([[1, 0.1, 0.1]]), q.at[0].set(np.nan)
    monkeypatch.setattr(np, "asarray", small_only)
    assert not jaxlm.LCP(P, bad, q).may_be_unweighted()
    assert jaxlm.QP(P, q, P, -q, q, x_lower=-q, penalty=q).may_be_unweighted()
    assert jaxlm.LCP(P, q, w, cones=(3,)).has_cones
    assert jax.jit(lambda q: jaxlm.LCP(P, q, w).w)(q).shape == w.shape
    monkeypatch.undo()
    with pytest.raises(ValueError, match="upper - lower must be non-negative"):
        jaxlm.QP(P, q, P, q, -q)
    with pytest.raises(ValueError, match="inside the cones"):
        jaxlm.LCP(P, q, w[:, ::-1], cones=(3,))
