"""A complementarity function that the user writes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import slow_except

import jaxlm

M, Q = np.array([[2.0, 1], [-1, 3]]), np.array([-4.0, 1])


def with_phi(phi, method=jaxlm.LineSearchLM):
    return method(reformulation=jaxlm.ComplementarityFunction(phi))


def fischer(a, b, w):
    return jnp.sqrt(a**2 + b**2 + 2 * w) - a - b


@pytest.mark.slow
def test_it_takes_the_steps_of_the_same_function_built_in():
    options = {"problem": jaxlm.LCP(M, Q, 0.1), "history": "iterates", "max_steps": 20}
    own = jaxlm.solve(method=with_phi(fischer), **options)
    known = jaxlm.solve(
        method=jaxlm.LineSearchLM(reformulation=jaxlm.FischerBurmeister()), **options
    )
    np.testing.assert_allclose(own.history.x, known.history.x, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_it_closes_over_is_swept_under_grad(dtype):
    def first(power, q):
        def phi(a, b, w):
            return a + b - (jnp.abs(a - b) ** power + (2 * jnp.sqrt(w)) ** power) ** (1 / power)

        sol = jaxlm.solve(jaxlm.LCP(dtype(M), q), method=with_phi(phi), history=True, max_steps=30)
        return sol.x[0], sol

    sweep = jax.vmap(jax.grad(first, 1, has_aux=True), (0, None))
    slopes, sols = jax.jit(sweep)(dtype([1.5, 2, 3]), dtype([-4, 3]))
    np.testing.assert_allclose(sols.raise_for_status().x, [[2, 0]] * 3, atol=1e-4)
    np.testing.assert_allclose(slopes, [[-0.5, 0]] * 3, atol=1e-4)


@pytest.mark.slow
def test_a_later_value_of_what_it_closes_over_is_read():
    scales = np.array([1.0, 1.0])
    method = with_phi(lambda a, b, w: jnp.asarray(scales).prod() * fischer(a, b, w))
    options = {"method": method, "history": True, "max_steps": 0}
    before = jaxlm.solve_batch(jaxlm.LCP(M, [Q, Q, Q]), **options).history.norm
    scales[1] = 3
    after = jaxlm.solve_batch(jaxlm.LCP(M, [Q, Q, Q]), **options).history.norm
    np.testing.assert_allclose(after, 3 * before)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_either_sign_between_two_bounds(sign):
    targets, starts = np.array([-2, 0.5, 3, 7]), np.array([[5.0] * 4, [-5] * 4, [0.3] * 4])
    problem = jaxlm.MCP(lambda x: x - targets, [0, 0, 0, -np.inf], [1, 1, 1, np.inf])
    method = with_phi(lambda a, b, w: sign * fischer(a, b, w), jaxlm.TrustRegionLM)
    sols = jaxlm.solve_batch(problem, starts, method=method).raise_for_status()
    np.testing.assert_allclose(sols.x, [[0, 0.5, 1, 7]] * 3, atol=1e-7)


@pytest.mark.parametrize("dtype", slow_except([np.float32, np.float64], np.float32))
def test_a_pair_without_a_slope_is_named_and_fails_alone(dtype):
    problem = jaxlm.LCP(dtype([[2, 0], [0, 1]]), dtype([[-2, 1], [-2, 0]]))
    sols = jaxlm.solve_batch(problem, dtype([3, 0]), method=with_phi(fischer))
    assert sols.status.tolist() == [jaxlm.Status.SOLVED, jaxlm.Status.STALLED]
    assert "no finite slope" in sols[1].message and "slope" not in sols[0].message
    assert sols.x[1].tolist() == [3, 0] and sols.steps[1] == 1


@pytest.mark.slow
def test_a_method_that_smooths_gets_past_such_a_pair():
    problem = jaxlm.LCP([[2.0, 0], [0, 1]], [-2, 0])
    sol = jaxlm.solve(problem, [3.0, 0], method=with_phi(fischer, jaxlm.SmoothingLM), tol=1e-6)
    np.testing.assert_allclose(sol.raise_for_status().x, [1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "phi", "message"),
    [
        (jaxlm.LCP(M, Q, cones=[2]), fischer, "no form for cones"),
        (jaxlm.LCP(M, Q), lambda a, b, w: jnp.stack([a, b]), "one number for a pair"),
        (jaxlm.LCP(M, Q), "min", "must be a function"),
    ],
)
def test_bad_input(problem, phi, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlm.solve(problem, method=with_phi(phi))
