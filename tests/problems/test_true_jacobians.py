"""The Jacobian that a solve works with is the function's own, however the function is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose
from samples import FAST

import jaxlm
from jaxlm.support import memory

N = 12
EVEN = np.arange(N) % 2 == 0
shifted = jax.jit(lambda x, index: x[index])


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvps(lambda dot, _, x: dot)


def upwind(x):
    inflow = jnp.where(np.arange(len(x)) % 2 == 0, x, 0 * x)
    return 3 * x + inflow - jnp.where(x > 0, jnp.roll(x, 1), jnp.roll(x, -1))


def looped(x):
    limit, other = jnp.sum(jnp.ones(2)), jnp.roll(x, 3)
    return lax.while_loop(lambda a: a[0] < limit, lambda a: (a[0] + 1, a[1] + other), (0.0, x))[1]  # noqa: TID251


MISLEADING = {
    "upwind": upwind,
    "take": lambda x: jnp.take(x, np.arange(N)) + jnp.take(x, jnp.argsort(-np.arange(N))),
    "helper": lambda x: shifted(x, np.arange(N)) + shifted(x, jnp.int64(x > 0)),
    "custom_jvp": lambda x: x + straight_through(jnp.roll(x, 2)),
    "while_loop": looped,
}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_detected_pattern_has_every_entry(name):
    pytest.importorskip("asdex", exc_type=ImportError)
    fn, x = MISLEADING[name], np.random.default_rng(0).normal(size=N)
    _, pattern = jaxlm.Equations(fn).prepare(x, False).problem.sparsity(None)
    jacobian = jax.jit(jax.jacfwd(fn))
    assert not np.any((np.abs(jacobian(x)) + np.abs(jacobian(-x)))[~pattern.to_scipy().toarray()])


def by_callback(x):
    def checked(x):
        if np.any(x > 0.4):
            raise ValueError("outside the table")
        return x

    opaque = jax.custom_jvp(lambda x: jax.pure_callback(checked, x, x, vmap_method="sequential"))
    opaque.defjvps(lambda dot, *_: dot)
    return opaque(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [
        by_callback,
        lambda x: jnp.fft.irfft(jnp.fft.rfft(x)),
        lambda x: jnp.linalg.solve(jnp.eye(2), x.reshape(2, -1)).ravel(),
        lambda x: lax.linalg.tridiagonal_solve(0 * x, 1 + 0 * x, 0 * x, x[:, None])[:, 0],
        lambda x: lax.reduce_window(x, 0.0, lax.add, (1,), (1,), "VALID"),
    ],
)
def test_a_large_function_is_solved_whether_or_not_its_pattern_is_detected(fn):
    problem = jaxlm.Equations(lambda x: fn(x) - 0.25)
    assert_allclose(jaxlm.solve(problem, np.zeros(600), method=FAST).raise_for_status().x, 0.25)


@pytest.mark.slow
def test_the_gradient_of_a_large_upwind_scheme():
    b = np.sin(np.arange(600.0))

    def total(b, solver=None):
        problem = jaxlm.Equations(lambda x: upwind(x) - b)
        return jnp.sum(jaxlm.solve(problem, np.ones(600), linear_solver=solver, method=FAST).x ** 2)

    assert_allclose(jax.grad(total)(b), jax.grad(total)(b, jaxlm.Dense()), atol=1e-9)


@pytest.mark.slow
def test_a_pattern_that_misses_an_entry_at_the_solution_fails():
    # The pattern is complete at the start, and wherever x > 0.
    pattern = scipy.sparse.csr_array(np.eye(N) + np.roll(np.eye(N), 1, 0))
    b = np.stack([np.ones(N), np.where(EVEN, 1.0, -4)])
    problem = jaxlm.Equations(lambda x, b: upwind(x) - b, b)
    sol = jaxlm.solve_batch(problem, np.ones(N), linear_solver=jaxlm.Sparse(pattern), method=FAST)
    assert sol.status.tolist() == [jaxlm.Status.SOLVED, jaxlm.Status.INVALID_DATA]
    assert "pattern" in sol[1].message


WRAPPERS = {
    "all": lambda fn: WRAPPERS["map"](WRAPPERS["cond"](jax.checkpoint(jax.jit(fn)))),
    "checkpoint": jax.checkpoint,
    "map": lambda fn: lambda p, t, y: lax.map(lambda row: fn(p, *row), (t, y)),
    "cond": lambda fn: lambda p, t, y: lax.cond(p > 0, fn, lambda p, t, y: y, p, t, y),
}
TIMES = np.linspace(0, 2, 5)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("place", WRAPPERS)
@pytest.mark.slow
def test_the_guards_reach_into_every_sub_program(place, masked):
    model, kept = WRAPPERS[place](lambda p, t, y: (t / p) ** 0.7 - y), np.array([1, 1, 1, 0, 1]) > 0
    t = np.where(kept | (not masked), TIMES, np.nan)

    def of_data(y):
        problem = jaxlm.LeastSquares(model, (t, y), **({"where": kept} if masked else {}))
        return jaxlm.solve(problem, 1.0, method=FAST).x

    # Multiplying y by c divides p by c^(1/0.7).
    p, gradient = jax.value_and_grad(of_data)(y := (TIMES / 2) ** 0.7)
    assert (p, gradient @ y) == pytest.approx((2, -2 / 0.7))


HIDDEN = [lambda a: jnp.cos(jnp.sqrt(a)), lambda a: (a ** (1 / 3)) ** 3]


@pytest.mark.slow
@pytest.mark.parametrize("fn", HIDDEN)
def test_no_slope_is_invented(fn):
    def root(a):
        return jaxlm.solve(jaxlm.Equations(lambda x: x - fn(a)), 0.5, method=FAST).x

    slopes = jax.vmap(jax.grad(root))(np.array([0.0, 1.0]))
    assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(jax.grad(fn)(1.0))


def pairwise(x):
    return x + jnp.tanh(x[:, None] - x[None]).mean(1) - jnp.linspace(0, 1, len(x))


def test_a_jacobian_with_huge_intermediates_is_formed_in_parts(monkeypatch):
    def jacobian(x):
        system = jaxlm.Equations(pairwise).prepare(x, False).problem.system()
        return jaxlm.Dense().linearize(system, x).dense()

    large = jax.ShapeDtypeStruct((1500,), float)
    assert jax.jit(jacobian).lower(large).compile().memory_analysis().temp_size_in_bytes < 2**31
    monkeypatch.setattr(memory, "chunk_bytes", lambda: 2**14)
    x = np.sin(np.arange(13.0))
    assert_allclose(jax.jit(jacobian)(x), jax.jit(jax.jacfwd(pairwise))(x), atol=1e-14)
