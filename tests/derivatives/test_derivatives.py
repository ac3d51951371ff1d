"""Derivatives of solutions, against finite differences and closed forms."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from layers import variables
from samples import FAST, SAMPLES, wlcp_batch

import jaxlm

solve = functools.partial(jaxlm.solve, method=FAST, tol=1e-12)
solve_batch = functools.partial(jaxlm.solve_batch, method=FAST, tol=1e-12)
TOLERANCES = {"eps": 1e-5, "atol": 1e-5, "rtol": 1e-5}
MODES = [jax.jacfwd, jax.jacrev]


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLES)
def test_both_modes(kind):
    sample = SAMPLES[kind]
    assert solve(sample.build(*sample.data), sample.x0).success
    # One rule serves all, so one type of each family is enough for the second order.
    order = 2 if kind in ("WLCP", "QP", "MCP", "LeastSquares") else 1
    check_grads(
        lambda *data: variables(solve(sample.build(*data), sample.x0)),
        sample.data,
        order,
        **TOLERANCES,
    )


M, q, w = SAMPLES["LCP"].data
QS = q + 0.1 * np.random.default_rng(0).normal(size=(3, 3))


@pytest.mark.slow
def test_through_solve_batch_with_a_shared_matrix():
    assert solve_batch(jaxlm.LCP(M, QS, w)).success.all()
    check_grads(lambda M, qs: variables(solve_batch(jaxlm.LCP(M, qs, w))), (M, QS), 2, **TOLERANCES)


@pytest.mark.slow
def test_vmap_of_grad_and_grad_of_vmap():
    def loss(M, q):
        return jnp.sum(jnp.sin(variables(solve(jaxlm.LCP(M, q, w)))))

    each = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))
    total = jax.jit(lambda M: jax.vmap(loss, (None, 0))(M, QS).sum())
    check_grads(total, (M,), 1, **TOLERANCES)
    check_grads(lambda M: each(M, QS), (M,), 1, **TOLERANCES)
    np.testing.assert_allclose(each(M, QS).sum(axis=0), jax.grad(total)(M), atol=1e-10)
    assert np.abs(each(M, QS)).max(axis=(1, 2)).min() > 1e-3


@pytest.mark.slow
def test_inside_scan_with_warm_starts_and_a_closure():
    @jax.jit
    def implicit_euler(rate):
        def step(x, _):
            return solve(jaxlm.Equations(lambda new: new - x + 0.1 * rate * new**3), x).x, None

        return jax.lax.scan(step, jnp.ones(2), length=3)[0]

    assert np.all(implicit_euler(1.5) < 0.8)
    check_grads(implicit_euler, (1.5,), 2, **TOLERANCES)


@pytest.mark.slow
def test_hessian_inside_scan_is_implicit_even_from_an_exact_start():
    def cube_root(a):
        def step(x, _):
            return solve(jaxlm.Equations(lambda x, a: x**3 - a, (a,)), x).x, None

        return jax.lax.scan(step, 2.0, length=2)[0]

    assert jax.hessian(cube_root)(8.0) == pytest.approx(-2 / 9 / 32)


@pytest.mark.slow
def test_ridge_regression():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(8, 3)), rng.normal(size=8)

    def fit(theta):
        problem = jaxlm.LeastSquares(lambda x: [X @ x - y, jnp.sqrt(theta) * x])
        return solve(problem, np.zeros(3)).x

    normal = X.T @ X + 0.7 * np.eye(3)
    expected = -np.linalg.solve(normal, np.linalg.solve(normal, X.T @ y))
    np.testing.assert_allclose(jax.jacrev(fit)(0.7), expected, atol=1e-10)


@pytest.mark.parametrize("method", [jaxlm.TwoStepLM(), jaxlm.ShamanskiiLM()])
@pytest.mark.slow
def test_the_method_does_not_matter(method):
    sample = SAMPLES["CenteringQP"]

    def x(method, *data):
        return variables(solve(sample.build(*data), method=method))

    ours, default = (jax.jacfwd(x, 2)(m, *sample.data) for m in (method, FAST))
    np.testing.assert_allclose(ours, default, atol=1e-8)
    assert np.abs(default).max() > 0.1


@pytest.mark.parametrize("n", [30, 140])
@pytest.mark.parametrize("generator", ["random_wlcp", "random_centering_qp"])
@pytest.mark.slow
def test_structured_tangents_equal_dense_ones(generator, n):
    problems, _ = wlcp_batch(2, n, generator=getattr(jaxlm.testproblems, generator))

    def loss(problems, linear_solver):
        return jnp.sum(variables(solve_batch(problems, linear_solver=linear_solver)) ** 2)

    structured, dense = (
        jax.tree.leaves(jax.grad(loss)(problems, s)) for s in (None, jaxlm.Dense())
    )
    for ours, expected in zip(structured, dense, strict=True):
        assert np.abs(expected).reshape(2, -1).max(axis=1).all()
        np.testing.assert_allclose(ours, expected, atol=1e-7 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("jacobian", MODES)
@pytest.mark.parametrize("lower", [-np.inf, None], ids=["inequality", "equality"])
@pytest.mark.slow
def test_a_repeated_constraint_has_the_right_dx(jacobian, lower):
    def x(theta):
        bounds = theta[2] * np.ones(2)
        problem = jaxlm.QP(
            np.eye(2), theta[:2], np.ones((2, 2)), bounds if lower is None else lower, bounds
        )
        return solve(problem).x

    expected = [[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5]]
    np.testing.assert_allclose(jacobian(x)(np.array([-1.0, -2, 1])), expected, atol=1e-7)


@pytest.mark.slow
def test_degenerate_complementarity_takes_the_mean_of_the_one_sided_slopes():
    relu = jax.grad(lambda t: solve(jaxlm.LCP([[1.0]], -t[None])).x[0])
    assert [relu(t) for t in (-1.0, 0.0, 1.0)] == pytest.approx([0, 0.5, 1])


@pytest.mark.slow
def test_both_kinks_of_a_box_take_the_mean_too():
    clip = jax.grad(lambda t: solve(jaxlm.MCP(lambda x, t: x - t, 0, 1, (t,)), 0.5).x)
    assert [clip(t) for t in (0.0, 0.5, 1.0, 2.0)] == pytest.approx([0.5, 1, 0.5, 0])


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", MODES)
def test_singular_jacobians_give_the_derivative_of_least_norm(jacobian):
    twice = jaxlm.Equations(lambda x, t: jnp.stack([x.sum() - t, 2 * x.sum() - 2 * t]), (1.0,))
    for fn in (twice.fn, lambda x, t: x.sum() - t):
        root = lambda t, fn=fn: jaxlm.solve(jaxlm.Equations(fn, (t,)), np.zeros(2)).x  # noqa: E731
        np.testing.assert_allclose(jacobian(root)(1.0), [0.5, 0.5], atol=1e-6)


@pytest.mark.slow
def test_failed_instances_that_are_masked_contribute_nothing():
    def linear(M, qs):
        sol = solve_batch(jaxlm.LCP(M, qs, w))
        return jnp.sum(jnp.where(sol.success[:, None], variables(sol), 0)), sol.success

    (shared, own), success = jax.grad(linear, (0, 1), has_aux=True)(M, np.vstack([QS, q * np.nan]))
    assert success.tolist() == [True] * 3 + [False]
    np.testing.assert_allclose(shared, jax.grad(linear, has_aux=True)(M, QS)[0], atol=1e-12)
    assert not own[3].any()

    def nonlinear(gain):
        def root(a):
            sol = solve(jaxlm.Equations(lambda x: gain * jnp.sqrt(a) * x**2 + a - 2), 1.0)
            return jnp.where(sol.success, sol.x, 0)

        return jax.vmap(root)(jnp.array([1.0, 4.0, -1.0])).sum()  # Solved, no root, NaN.

    assert jax.value_and_grad(jax.grad(nonlinear))(1.0) == pytest.approx((-0.5, 0.75))


COSTS = np.array([0.1, 0.2, -0.1])


def simplex_qp(costs, w):
    rows, upper = np.vstack([np.ones(3), np.eye(3)]), [1, np.inf, np.inf, np.inf]
    return jaxlm.QP(np.zeros((3, 3)), -costs, rows, [1, 0, 0, 0], upper, w=w)


def simplex_centering(costs, w):
    return jaxlm.CenteringQP(np.zeros((3, 3)), -costs, np.ones((1, 3)), [1], w)


@pytest.mark.parametrize("build", [simplex_qp, simplex_centering])
@pytest.mark.slow
def test_smoothed_gradients_on_the_simplex(build):
    def x(costs, w=0.0, **options):
        return solve(build(costs, w), **options).x

    np.testing.assert_allclose(jax.jacrev(x)(COSTS), 0, atol=1e-9)
    steps = 1e-6 * np.eye(3)
    differences = np.transpose([(x(COSTS + h, 0.01) - x(COSTS - h, 0.01)) / 2e-6 for h in steps])
    assert np.abs(differences).max() > 0.5
    np.testing.assert_allclose(jax.jacrev(x)(COSTS, 0.01), differences, atol=1e-5)

    exact, pull_back = jax.vjp(functools.partial(x, gradient_smoothing=0.01), COSTS)
    np.testing.assert_allclose(exact, [0, 1, 0], atol=1e-9)
    np.testing.assert_allclose(pull_back(np.eye(3)[1])[0], differences[1], atol=1e-5)


@pytest.mark.slow
def test_smoothed_gradient_of_an_mcp():
    def x(t):
        return solve(jaxlm.MCP(lambda x, t: x - t, 0, 1, (t,)), 0.5, gradient_smoothing=0.1).x

    smooth = solve(jaxlm.MCP(lambda x: x - 2, 0, 1, w=0.1), 0.5).x
    slope = 1 / (1 + 0.1 / smooth**2 + 0.1 / (1 - smooth) ** 2)
    assert jax.value_and_grad(x)(2.0) == pytest.approx((1, float(slope)))


def test_a_jitted_gradient_traces_the_iteration_once():
    class Counted(jaxlm.Auto):
        @chex.assert_max_traces(n=1)
        def run(self, *arguments):
            return super().run(*arguments)

    def loss(qs):
        return solve_batch(jaxlm.LCP(M, qs, w), method=Counted(fallbacks=False)).x.sum()

    jax.jit(jax.grad(loss)).lower(QS)


@pytest.mark.slow
def test_a_gradient_stores_no_iterates():
    gradient = jax.grad(lambda q: solve(jaxlm.LCP(M, q), max_steps=100_000).x.sum())
    used = jax.jit(gradient).lower(q).compile().memory_analysis().temp_size_in_bytes
    assert 0 < used < 100_000


@pytest.mark.slow
def test_three_layers_train_under_jit_vmap_grad():
    rng, n = np.random.default_rng(0), 24
    matrix, xs = (
        (np.eye(n) + np.ones((n, n)) / n).astype("f4"),
        rng.normal(size=(64, n)).astype("f4"),
    )

    def loss(biases, x):
        for bias in biases:
            x = jaxlm.solve(jaxlm.LCP(matrix, bias - x, w=0.1), method=FAST).x
        return jnp.sum((x - 1) ** 2)

    step = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0)))
    biases, losses = jnp.zeros((3, n), "f4"), []
    for _ in range(10):
        values, gradients = step(biases, xs)
        biases -= 0.3 * gradients.mean(axis=0)
        losses.append(values.mean())
    assert losses[-1] < losses[0] / 3


@pytest.mark.slow
def test_a_cotangent_that_is_nan_is_not_taken_for_zero():
    def roots(squares):
        return jaxlm.solve_batch(jaxlm.Equations(lambda x, a: x**2 - a, (squares,)), 1.0).x

    (gradient,) = jax.vjp(roots, np.array([4.0, 4.0, 4.0]))[1](np.array([1, np.nan, 0]))
    np.testing.assert_allclose(gradient, [0.25, np.nan, 0])
