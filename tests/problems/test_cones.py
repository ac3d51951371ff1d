"""Second-order cones and Coulomb friction, checked by their definitions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import FAST, PAPER_METHODS, friction_violation

import jaxlm

CONES = (3, 1, 4, 2)
N = sum(CONES)


def parts(vector):
    return np.split(np.asarray(vector, float), np.cumsum(CONES)[:-1])


def cone_violation(x, s, w):
    errors = []
    for a, b, c in zip(parts(x), parts(s), parts(w), strict=True):
        errors += [np.linalg.norm(v[1:]) - v[0] for v in (a, b)]
        errors += list(np.abs(np.append(a @ b, a[0] * b[1:] + b[0] * a[1:]) - c))
    return max(errors)


def inside(rng):
    tails = [part[1:] for part in parts(rng.normal(size=N))]
    return np.concatenate([np.append(np.linalg.norm(t) + rng.uniform(0.1, 1), t) for t in tails])


def monotone(seed, weighted, rank=N):
    """A problem with a point strictly inside the cones, so that it has a solution."""
    rng = np.random.default_rng(seed)
    B, skew = rng.normal(size=(N, rank)), rng.normal(size=(N, N))
    M = (B @ B.T + (skew - skew.T) * (rank > 4)) / N
    return M, inside(rng) - 3 * M @ inside(rng), weighted * inside(rng) / 5


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([3, 6, N]), st.integers(-5, 5))
def test_monotone_problems_in_any_units(seed, weighted, rank, decade):
    M, q, w = monotone(seed, weighted, rank)
    rows, columns = (
        np.repeat(10 ** (decade * u), CONES) for u in np.random.default_rng(seed).random((2, 4))
    )
    problem = jaxlm.LCP(rows[:, None] * M * columns, rows * q, w * rows / columns, cones=CONES)
    x = columns * jaxlm.solve(problem).raise_for_status().x
    assert cone_violation(x, M @ x + q, w) <= 1e-6 * (1 + np.abs(x).max() ** 2)


def _as_wlcp(M, q, w):
    return jaxlm.WLCP(M, -np.eye(N), None, -q, w, cones=CONES)


def _as_ncp(M, q, w):
    return jaxlm.NCP(lambda x, M, q: M @ x + q, (M, q), w, cones=CONES)


def _as_lcp(M, q, w):
    return jaxlm.LCP(M, q, w, cones=CONES)


@pytest.mark.slow
@pytest.mark.parametrize("build", [_as_wlcp, _as_ncp])
def test_other_problem_types(build):
    instances = [monotone(seed, seed % 2) for seed in range(40)]
    sols = jaxlm.solve_batch(build(*map(np.array, zip(*instances, strict=True))))
    for (M, q, w), x in zip(instances, np.asarray(sols.raise_for_status().x), strict=True):
        assert cone_violation(x, M @ x + q, w) <= 1e-6


def test_a_scalar_weight_lies_along_each_axis():
    assert jaxlm.LCP(np.eye(5), np.ones(5), 2, cones=(3, 2)).w.tolist() == [2, 0, 0, 2, 0]


OPTIONS = [{"method": m()} for m in PAPER_METHODS if m is not jaxlm.ShamanskiiLM]
OPTIONS += [{"linear_solver": s} for s in (jaxlm.Sparse(), jaxlm.MatrixFree())]


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS)
def test_published_methods_and_linear_solvers(options):
    M, q, w = monotone(0, True)
    x = np.asarray(jaxlm.solve(_as_lcp(M, q, w), **options).raise_for_status().x)
    assert cone_violation(x, M @ x + q, w) <= 1e-6


def _contact(W, q, mu):
    return jaxlm.FrictionContact(W[:9, :9], q[:9] - 1, jnp.abs(mu[:3]) + 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("build", [_as_lcp, _as_wlcp, _as_ncp, _contact])
def test_derivatives_in_all_the_data(build):
    def loss(*data):
        return jnp.sin(jaxlm.solve(build(*data), method=FAST, tol=1e-13).x).sum()

    rng, data = np.random.default_rng(1), monotone(3, True)
    half = data[2] * (np.arange(N) < 4)  # Two cones have a weight, and two have none.
    data, moves = (
        (*data[:2], half),
        [rng.normal(size=a.shape) * (a != 0) for a in (*data[:2], half)],
    )
    gradients = jax.grad(loss, (0, 1, 2))(*data)
    ends = [
        loss(*(a + h * move for a, move in zip(data, moves, strict=True))) for h in (1e-6, -1e-6)
    ]
    found = sum(np.sum(g * move) for g, move in zip(gradients, moves, strict=True))
    assert found == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-5)


def _reaction(q, mu, **options):
    return jaxlm.solve(jaxlm.FrictionContact(np.eye(3), q, mu), method=FAST, **options).x


@pytest.mark.slow
def test_known_values():
    r, by_mu = jax.jvp(lambda mu: _reaction([-1, 3, 4], mu), (0.5,), (1.0,))
    np.testing.assert_allclose([r, by_mu], [[1, -0.3, -0.4], [0, -0.6, -0.8]], atol=1e-9)


@pytest.mark.slow
def test_open_sticking_sliding_and_their_borders():
    q = np.array(
        [[1, 3, 4], [-9, 3, 0], [-10, 3, 4], [0, 3, 4], [-1, 3, 4], [0, 0, 0], [-1, 0, 0.0]]
    )
    mu = np.array([0.5, 0.5, 0.5, 0.5, 0, 0.5, 0])
    sols = jaxlm.solve_batch(jaxlm.FrictionContact(np.eye(3), q, mu[:, None])).raise_for_status()
    expected = np.zeros((7, 3))
    expected[1:3], expected[[4, 6], 0] = -q[1:3], 1
    np.testing.assert_allclose(sols.x, expected, atol=1e-8)
    np.testing.assert_allclose(sols.s, expected + q, atol=1e-8)


@pytest.mark.slow
def test_smoothing_lets_a_sticking_contact_feel_mu():
    def slope(**options):
        return jax.grad(lambda mu: _reaction([-1, 0.45, 0], mu, **options)[1])(0.5)

    assert slope() == pytest.approx(0, abs=1e-9)
    assert -1 < slope(gradient_smoothing=0.01) < -0.1


@pytest.mark.slow
@pytest.mark.parametrize(("contacts", "dimension"), [(6, 3), (8, 2), (120, 3)])
def test_redundant_contacts_and_warm_starts(contacts, dimension):
    rng, n = np.random.default_rng(0), contacts * dimension
    J = rng.normal(size=(n, n // 2)) * (rng.random((n, n // 2)) < 8 / n)
    q, mu = rng.normal(size=(10, n // 2)) @ J.T, rng.uniform(0, 1, (10, contacts))
    problem = jaxlm.FrictionContact(scipy.sparse.csr_array(J @ J.T), q, mu)
    sols = jaxlm.solve_batch(problem).raise_for_status()
    assert max(friction_violation(J @ J.T, *one) for one in zip(q, mu, sols.x, strict=True)) <= 1e-6
    assert np.median(jaxlm.solve_batch(problem, sols).steps) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jaxlm.FrictionContact(np.eye(3), np.ones(3), -0.1),
            "mu must be finite and non-neg",
        ),
        (lambda: jaxlm.FrictionContact(np.eye(5), np.ones(5), 0.1), "2 or 3 entries"),
        (
            lambda: jaxlm.FrictionContact(np.eye(6), np.ones(6), 0.1),
            r"\(3,\) in 2 dim.*\(2,\) in 3",
        ),
        (lambda: jaxlm.LCP(np.eye(3), np.ones(3), cones=(2, 2)), "add up to the 3 unknowns"),
        (lambda: jaxlm.LCP(np.eye(2), np.ones(2), [1, 2], cones=(2,)), "inside the cones"),
        (
            lambda: jaxlm.solve(_as_lcp(*monotone(0, 0)), method=jaxlm.ShamanskiiLM()),
            "no form for cones",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
