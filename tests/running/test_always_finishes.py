"""Every call returns. A hang inside XLA ignores signals, so the timeout here is by a thread."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from samples import FAST

import jaxlm

pytestmark = pytest.mark.timeout(200, method="thread")


def crossing(x, xp=jnp):
    return xp.array([xp.sin(x[0] + x[1]) - 0.4, x[0] * x[1] - 1.2])


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_line_search_at_a_root_whose_residual_rounds_in_two_ways():
    starts = np.stack([np.linspace(0, 6, 31), np.zeros(31)], axis=1)
    sols = jaxlm.solve_batch(jaxlm.Equations(crossing), starts).raise_for_status()
    np.testing.assert_allclose(crossing(np.asarray(sols.x).T, np), 0, atol=1e-7)


def test_a_line_search_whose_norm_overflows():
    sol = jaxlm.solve(jaxlm.NCP(lambda p: -1 - 0.01 / p), 1.0)
    assert sol.status == jaxlm.Status.STALLED and "running away" in sol.message


def two_solves(x, A, B, shift):
    return jnp.linalg.solve(A, x) + jnp.linalg.solve(B, x) - shift


def root_of(fn, *args):
    start = np.zeros(len(args[-1]))
    return jaxlm.solve(jaxlm.Equations(fn, args), start, method=FAST).x


@pytest.mark.slow
def test_mapped_gradients_of_a_function_that_factors_matrices():
    A, B = 4 * np.eye(64) + np.random.default_rng(0).normal(size=(2, 64, 64, 64)) / 4
    gradients = jax.jit(jax.vmap(jax.grad(lambda *args: root_of(two_solves, *args).sum(), 2)))
    expected = np.linalg.inv(np.linalg.inv(A) + np.linalg.inv(B)).sum(axis=1)
    for _ in range(30):
        np.testing.assert_allclose(gradients(A, B, np.ones((64, 64))), expected, atol=1e-9)


@pytest.mark.slow
def test_a_batch_of_a_function_that_factors_matrices():
    A, B = 4 * np.eye(16) + np.random.default_rng(0).normal(size=(2, 512, 16, 16)) / 2

    def total(shift):
        problem = jaxlm.Equations(two_solves, (A, B, shift))
        return jaxlm.solve_batch(problem, np.zeros(16), method=FAST).x.sum()

    expected = np.linalg.inv(np.linalg.inv(A) + np.linalg.inv(B)).sum()
    for _ in range(3):
        assert [total(1.0), jax.grad(total)(1.0)] == pytest.approx([expected] * 2)


@jax.custom_jvp
def stretched(x, A):
    return A @ x


stretched.defjvps(lambda dot, _, x, A: jnp.linalg.solve(jnp.linalg.inv(A), dot), None)


def by_determinant(x, A, shift):
    return jnp.linalg.slogdet(A + jnp.diag(x))[1] * jnp.linalg.eigvalsh(A @ A.T) + x - shift


def by_rule_alone(x, A, shift):
    return stretched(x, A) - shift


@pytest.mark.parametrize(
    ("fn", "transform"),
    [
        (by_rule_alone, lambda fn: jax.grad(fn, 1)),
        pytest.param(by_determinant, jax.hessian, marks=pytest.mark.slow),
        pytest.param(by_determinant, lambda fn: jax.vmap(fn, (None, 0)), marks=pytest.mark.slow),
    ],
    ids=["in a rule", "hessian", "nested"],
)
def test_no_map_batches_a_lapack_call(fn, transform):
    def total(A, shift):
        return root_of(fn, A, shift * np.ones(3)).sum()

    code = jax.jit(jax.vmap(transform(total))).lower(np.ones((7, 3, 3)), np.ones((7, 3)))
    operands = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]*)f", code.as_text())
    assert operands and all(shape.count("x") == 2 for shape in operands)


@pytest.mark.slow
def test_two_orders_of_derivative_of_a_function_that_factors_matrices():
    rng = np.random.default_rng(0)
    A, shifts = 3 * np.eye(3) + rng.normal(size=(3, 3)) / 3, 40 + rng.normal(size=(2, 3))
    roots = jax.jit(jax.vmap(lambda A, shift: root_of(by_determinant, A, shift), (None, 0)))
    np.testing.assert_allclose(by_determinant(roots(A, shifts)[0], A, shifts[0]), 0, atol=1e-7)
    check_grads(roots, (A, shifts), 2, ["rev"], eps=1e-4, atol=1e-4, rtol=1e-4)
