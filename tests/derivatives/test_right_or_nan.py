"""A derivative is right or NaN: at ill-conditioned, singular and failed solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from samples import FAST, slow_except

import jaxlm

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
MODES = pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 800])
def test_a_long_chain_in_float32(n):
    M = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)

    def total(q):
        return jaxlm.solve(jaxlm.LCP(np.float32(M), q)).x.sum()

    gradient = jax.grad(total)(np.full(n, -1 / n**2, "f4"))
    np.testing.assert_allclose(gradient, -np.linalg.solve(M, np.ones(n)), rtol=0.01)


@pytest.mark.slow
@PRECISIONS
def test_condition_numbers_up_to_the_precision(dtype):
    rng, (count, n), eps = np.random.default_rng(0), (400, 8), np.finfo(dtype).eps
    condition, turn = eps ** -rng.uniform(0.3, 0.93, count), rng.normal(size=(count, n, n))
    turn = np.linalg.qr(turn)[0]
    M = np.float64(dtype(turn * condition[:, None, None] ** -np.linspace(0, 1, n) @ turn.mT))
    q, weights = -np.matvec(M, rng.uniform(1, 2, (count, n))), rng.normal(size=(count, n))

    def loss(q):
        sols = jaxlm.solve_batch(jaxlm.LCP(dtype(M), q), method=FAST)
        return jnp.sum(sols.x * dtype(weights)), sols.x.min(axis=1) > 0

    gradient, free = map(np.asarray, jax.grad(loss, has_aux=True)(dtype(q)))
    expected = -np.linalg.solve(M.mT, weights[..., None])[..., 0]
    error = np.linalg.norm(gradient - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert not np.any(error[free] > 0.1)
    assert np.mean(error[eps * condition < 0.01] < 0.02) > 0.97


@pytest.mark.slow
@PRECISIONS
@MODES
def test_the_acid_in_a_salt(jacobian, dtype):
    c, Ka = 0.05, 6e-10

    def acid(sodium):
        def balances(z):
            HA, A, H, OH = z
            return jnp.stack([HA + A - c, H + sodium - OH - A, H * OH - 1e-14, Ka * HA - A * H])

        return jaxlm.solve(jaxlm.Equations(balances, lower=0), dtype([0, c, 1e-7, 1e-7])).x[0]

    assert jacobian(acid)(dtype(c)) == pytest.approx(-0.495, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "e"), [(np.float32, 3e-3), (np.float64, 1e-6)])
def test_a_sparse_fit_of_nearly_dependent_pairs(dtype, e):
    def mean_v(a, e):
        def rows(p):
            u, v = p
            return [u + v - 2, u + (1 + e) * v - 2 - e * a, u + (1 - e) * v - 2 + e * a]

        return jaxlm.solve(jaxlm.LeastSquares(rows), np.zeros((2, 300), dtype)).x[1].mean()

    slope = jax.jit(jax.grad(mean_v))
    assert slope(dtype(1), dtype(e)) == pytest.approx(1, abs=0.05)
    assert not any(abs(slope(dtype(1), dtype(e / k)) - 1) > 0.1 for k in (3, 10, 30, 300))


MULTIPLE_ROOTS = [
    lambda x, a: x**3 - a,
    lambda x, a: x**2 - a,
    lambda x, a: (x - 2) ** 3 - a,
    lambda x, a: (x + 5) ** 2 * jnp.exp(x / 9) - a,
]


@pytest.mark.slow
@PRECISIONS
@MODES
def test_a_multiple_root_has_no_slope(jacobian, dtype):
    def roots(a):
        problem = jaxlm.Equations(
            lambda x, k: jnp.stack([fn(x, a) for fn in MULTIPLE_ROOTS])[k], (np.arange(4),)
        )
        sols = jaxlm.solve_batch(problem, dtype(1))
        return sols.x, sols.success

    slopes, success = jacobian(roots, has_aux=True)(dtype(0))
    assert success.all() and np.isnan(slopes).all()
    assert jacobian(roots, has_aux=True)(dtype(8))[0][0] == pytest.approx(1 / 12, rel=1e-4)


@pytest.mark.slow
def test_a_weak_direction_of_a_curved_system_is_not_taken_for_other_solutions():
    rng, count = np.random.default_rng(0), 500
    turn = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    spectrum = 10 ** (-rng.uniform(4, 6, (count, 1, 1)) * np.linspace(0, 1, 3))
    M = np.float32(turn * spectrum @ turn.mT)

    def total(b):
        problem = jaxlm.Equations(lambda x, M, b: M @ x + x**3 * np.float32([1, 1, 0]) - b, (M, b))
        sols = jaxlm.solve_batch(problem, jaxlm.Shared(np.ones(3, "f4")), method=FAST)
        return sols.x.sum(), sols.x

    gradient, x = map(np.float64, jax.grad(total, has_aux=True)(M[:, :, 2]))
    J = M + np.eye(3) * (3 * x**2 * [1, 1, 0])[:, None]
    expected = np.linalg.solve(J.mT, np.ones(3))
    error = np.linalg.norm(gradient - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert not np.any(error > 0.1) and np.mean(error < 0.1) > 0.2


@pytest.mark.slow
@PRECISIONS
@MODES
def test_two_pipes_without_flow(jacobian, dtype):
    def first_flow(demand):
        def balances(q):
            loss = jnp.sign(q) * jnp.abs(q) ** 1.852
            return jnp.stack([q.sum() - demand, 2000 * loss[0] - 800 * loss[1]])

        return jaxlm.solve(jaxlm.Equations(balances), np.ones(2, dtype)).x[0]

    share = 1 / (1 + 2.5 ** (1 / 1.852))
    assert not abs(jacobian(first_flow)(dtype(0)) - share) > 1e-3
    assert jacobian(first_flow)(dtype(1e-3)) == pytest.approx(share, rel=1e-3)


@pytest.mark.slow
@PRECISIONS
@MODES
def test_what_is_unique_on_a_curve_of_solutions(jacobian, dtype):
    def relative_price(share):
        def excess_demand(p):  # Any multiple of p clears the markets too, by Walras' law.
            return jnp.stack([share, 1 - share]) * p.sum() / p - 1

        p = jaxlm.solve(jaxlm.Equations(excess_demand), np.ones(2, dtype)).x
        return p[0] / p[1]

    def radius(r):
        circle = jaxlm.Equations(lambda x: (x @ x - r**2) * jnp.stack([1, jnp.exp(x[0])]))
        return jnp.linalg.norm(jaxlm.solve(circle, dtype([1, 2])).x)

    def product(slope):
        t = np.arange(5, dtype=dtype)
        fit = jaxlm.LeastSquares(lambda p: p[0] * p[1] * t - slope * t + np.cos(t))
        return jaxlm.solve(fit, dtype([1, 2])).x.prod()

    assert jacobian(relative_price)(dtype(0.6)) == pytest.approx(1 / 0.4**2, rel=1e-3)
    assert jacobian(radius)(dtype(2)) == pytest.approx(1, rel=1e-3)
    assert jacobian(product)(dtype(3)) == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
@PRECISIONS
@MODES
def test_link_totals_of_tied_routes(jacobian, dtype):
    """Each of four routes takes one of two links, and then one of two more."""
    links = dtype([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])

    def totals(demand):
        def conditions(z):
            times = dtype([1, 4, 9, 1]) * (links @ z[:4]) ** 2
            return jnp.append(times @ links - z[4], z[:4].sum() - demand)

        return links @ jaxlm.solve(jaxlm.NCP(conditions), np.ones(5, dtype)).x[:4]

    np.testing.assert_allclose(jacobian(totals)(dtype(6)), [2 / 3, 1 / 3, 1 / 4, 3 / 4], rtol=1e-3)


@pytest.mark.slow
@PRECISIONS
def test_a_sparse_program_with_repeated_rows(dtype):
    n = 200
    row = scipy.sparse.kron(scipy.sparse.eye_array(n // 2), np.ones((2, 2)), "csr").astype(dtype)
    identity, weights = scipy.sparse.eye_array(n, dtype=dtype), np.cos(np.arange(n, dtype=dtype))

    def loss(q, side):
        sides = jnp.full(n, side)
        return jaxlm.solve(jaxlm.QP(identity, q, row, sides, sides)).x @ weights

    of_q, of_side = jax.grad(loss, (0, 1))(np.sin(weights), dtype(1))
    np.testing.assert_allclose(of_q, row @ weights / 2 - weights, atol=1e-3)
    assert of_side == pytest.approx(weights.sum() / 2, abs=1e-3)


@pytest.mark.slow
@PRECISIONS
def test_the_corner_of_a_broken_line(dtype):
    """On a sample, the corner does not move with the data. Between two, it does."""
    t, rng = np.arange(50.0), np.random.default_rng(0)
    data = 1 + 0.2 * t + 0.5 * np.maximum(t - 24.5, 0) + rng.normal(size=(60, 50))

    def corners(data):
        def misfit(p, y):
            return p[0] + p[1] * dtype(t) + p[2] * jnp.maximum(dtype(t) - p[3], 0) - y

        sols = jaxlm.solve_batch(jaxlm.LeastSquares(misfit, (data,)), dtype([0, 0, 1, 22.3]))
        return sols.x[:, 3].sum(), sols.x

    gradients, found = map(np.float64, jax.grad(corners, has_aux=True)(dtype(data)))
    on_sample = np.abs(found[:, 3] - found[:, 3].round()) < 1e-4
    assert 5 < on_sample.sum() < 40 and np.isnan(gradients[on_sample]).all()
    for (_, _, c, k), gradient in zip(found[~on_sample], gradients[~on_sample], strict=True):
        J = np.column_stack([t**0, t, np.maximum(t - k, 0), -c * (t > k)])
        np.testing.assert_allclose(gradient, np.linalg.pinv(J)[3], atol=0.01)


def square_roots(gain, squares):
    problem = jaxlm.Equations(lambda x, a: x**2 - gain * a, (squares,))
    return jaxlm.solve_batch(problem, 1.0, method=FAST)


SQUARES = np.array([4.0, -1.0, np.nan, 9.0])


@pytest.mark.parametrize("jacobian", slow_except([jax.jacfwd, jax.jacrev], jax.jacrev))
def test_a_failed_instance_has_no_derivative(jacobian):
    slopes = jacobian(lambda gain: square_roots(gain, SQUARES).x)(1.0)
    np.testing.assert_allclose(slopes, [1, np.nan, np.nan, 1.5])


@pytest.mark.slow
def test_a_mask_keeps_a_shared_gradient_and_hessian_finite():
    def masked_x(gain):
        sols = square_roots(gain, SQUARES)
        return jnp.sum(jnp.where(sols.success, sols.x, 0) ** 3)

    def masked_loss(gain):
        sols = square_roots(gain, SQUARES)
        return jnp.sum(jnp.where(sols.success, sols.x**3, 0))

    for loss in masked_x, masked_loss:
        assert jax.jit(jax.grad(loss))(1.0) == pytest.approx(1.5 * 35)
    for second in jax.jacfwd, jax.jacrev:
        assert second(jax.grad(masked_x))(1.0) == pytest.approx(0.75 * 35)
    # Cotangents that add up to zero are no mask.
    assert np.isnan(
        jax.grad(lambda q: jnp.diff(jaxlm.solve(jaxlm.LCP(-np.eye(2), q)).x)[0])(-np.ones(2))
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxlm.Equations, jaxlm.NCP, jaxlm.LeastSquares])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_reverse_mode_through_a_branch_that_differs_in_a_batch(kind, dtype):
    def fn(x, a):  # The first branch is NaN where it is not taken.
        return jax.lax.cond(a > 1, lambda: x - jnp.log(a - 1), lambda: x**3 - a)

    def total(a):
        return jaxlm.solve_batch(kind(fn, (a,)), jaxlm.Shared(dtype(1))).x.sum()

    np.testing.assert_allclose(jax.grad(total)(dtype([0.125, 5])), [4 / 3, 1 / 4], rtol=1e-3)


def with_a_repeated_row(t):
    a, q = jnp.stack([t**0, t]), np.full(2, -2, t.dtype)
    problem = jaxlm.QP(np.eye(2, dtype=t.dtype), q, jnp.outer(a, a), upper=a)
    return jaxlm.solve(problem).x[0], 2 - (1 + 2 * t) / (1 + t * t)


def on_a_circle(t):
    def fn(x):
        return jnp.stack([x[:2] @ x[:2] - t, x[2] - t * jnp.sin(x[:2] @ x[:2])])

    return jaxlm.solve(jaxlm.Equations(fn), np.ones(3, t.dtype)).x[2], t * jnp.sin(t)


def of_a_product(t):
    problem = jaxlm.LeastSquares(lambda p: jnp.exp(p[0] * p[1]) - jnp.stack([t, 3 * t, 5 * t]))
    return jaxlm.solve(problem, np.ones(2, t.dtype)).x.prod(), jnp.log(3 * t)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [with_a_repeated_row, on_a_circle, of_a_product])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_is_unique_at_a_singular_solution_has_its_second_derivative(pair, dtype):
    found, exact = jax.jit(jax.hessian(pair))(dtype(0.7))
    np.testing.assert_allclose(found, exact, rtol=1e-2 if dtype == np.float32 else 1e-6)
