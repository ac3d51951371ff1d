"""Semidefinite cones, against closed forms, their definition in NumPy, and Clarabel."""

import pickle

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from samples import FAST, PAPER_METHODS, slow_except

import jaxlm
from jaxlm import PSD, smat, svec

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
MIXED = 3, PSD(3), 1, PSD(2), PSD(3)
SIZES = 3, 6, 1, 3, 6
N = sum(SIZES)


def test_svec_is_clarabels_and_smat_undoes_it():
    A = np.random.default_rng(0).normal(size=(2, 5, 4, 4))
    X, (rows, columns) = A + A.mT, np.tril_indices(4)
    np.testing.assert_allclose(
        svec(X), X[..., rows, columns] * np.where(rows == columns, 1, 2**0.5)
    )
    np.testing.assert_allclose(smat(svec(X)), X)
    np.testing.assert_allclose(svec(2 * A), svec(X))
    assert svec(np.float32(X)).dtype == smat(np.ones(3, "f4")).dtype == np.float32
    np.testing.assert_allclose(smat([1, 0, 2]), [[1, 0], [0, 2]])


def spectral(Z, w):
    """The X with X − S = Z and XS = wI, and the Daleckii–Krein matrix of its derivative."""
    values, Q = np.linalg.eigh(Z)
    roots = np.sqrt(values**2 + 4 * w)
    divided = (1 + (values[:, None] + values) / (roots[:, None] + roots)) / 2
    return Q * (values + roots) / 2 @ Q.T, lambda E: Q @ (divided * (Q.T @ E @ Q)) @ Q.T


SPECTRA = [(1, 1, 1, 1), (2, 2, -1, -1), (-3, -3, -3, -3), (5, 0.1, -0.1, -2), (1, 1, 1, -4)]


@pytest.mark.parametrize("dtype", slow_except([np.float32, np.float64], np.float64))
def test_projections_and_their_gradients_at_repeated_eigenvalues(dtype):
    rng, weights = np.random.default_rng(0), np.tile([0, 0.3], len(SPECTRA))
    Q, C = np.linalg.qr(rng.normal(size=(len(weights), 4, 4)))[0], rng.normal(size=(4, 4))
    Q[:2] = np.eye(4)
    Z, C = Q * np.repeat(SPECTRA, 2, axis=0)[:, None] @ Q.mT, C + C.T

    def loss(Z):
        problem = jaxlm.LCP(np.eye(10, dtype=dtype), -svec(Z), dtype(weights[:, None]), [PSD(4)])
        X = smat(jaxlm.solve_batch(problem, method=FAST).x)
        return jnp.sum(X * dtype(C[None])), X

    gradients, found = jax.jit(jax.grad(loss, has_aux=True))(dtype(Z))
    for (X, slope), x, gradient in zip(map(spectral, Z, weights), found, gradients, strict=True):
        np.testing.assert_allclose(x, X, atol=np.finfo(dtype).eps ** 0.5)
        np.testing.assert_allclose(gradient, slope(C), atol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("w", [0.0, 0.5])
def test_a_hessian_at_the_identity(w):
    E = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 3]])
    Z = np.diag([1.0, 1, 1 if w else -2])

    def entry(t):
        problem = jaxlm.LCP(np.eye(6), -svec(Z + t * E), w, [PSD(3)])
        return smat(jaxlm.solve(problem, method=FAST).x)[1, 1]

    ends = [spectral(Z + t * E, w)[0][1, 1] for t in (-1e-4, 0, 1e-4)]
    assert jax.hessian(entry)(0.0) == pytest.approx(np.diff(ends, 2)[0] / 1e-8, rel=1e-5)


def violation(x, s, w):
    errors, ends = [], np.cumsum(SIZES)[:-1]
    for cone, a, b, c in zip(
        MIXED, *(np.split(np.float64(v), ends) for v in (x, s, w)), strict=True
    ):
        if isinstance(cone, PSD):
            X, S, W = (np.asarray(smat(v)) for v in (a, b, c))
            errors += [*-np.linalg.eigvalsh([X, S])[:, 0], np.abs((X @ S + S @ X) / 2 - W).max()]
        else:
            errors += [np.linalg.norm(v[1:]) - v[0] for v in (a, b)]
            errors += list(np.abs(np.append(a @ b, a[0] * b[1:] + b[0] * a[1:]) - c))
    return max(errors)


def inside(rng, rank=3):
    def part(cone):
        if isinstance(cone, PSD):
            return svec((B := rng.normal(size=(cone.k, rank))) @ B.T / 3)
        return np.append(np.linalg.norm(tail := rng.normal(size=cone - 1)) + rng.random(), tail)

    return np.concatenate([part(cone) for cone in MIXED])


def monotone(seed):
    """Its weight is zero, singular or positive definite, by turns."""
    rng = np.random.default_rng(seed)
    B, skew = rng.normal(size=(2, N, N))
    M = (B @ B.T + skew - skew.T) / N
    return M, inside(rng) - 2 * M @ inside(rng), (seed % 3 > 0) * inside(rng, [1, 1, 5][seed % 3])


BUILDERS = {
    "LCP": lambda M, q, w: jaxlm.LCP(M, q, w, MIXED),
    "WLCP": lambda M, q, w: jaxlm.WLCP(M, -np.eye(N, dtype=q.dtype), None, -q, w, MIXED),
    "NCP": lambda M, q, w: jaxlm.NCP(lambda x, M, q: M @ x + q, (M, q), w, MIXED),
    "WCP": lambda M, q, w: jaxlm.WCP(lambda x, s, y, M, q: M @ x + q - s, w, 0, (M, q), MIXED),
}


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("kind", BUILDERS)
def test_mixed_cones_with_any_weight(kind, dtype):
    data = [dtype(part) for part in zip(*map(monotone, range(30)), strict=True)]
    sols = jaxlm.solve_batch(BUILDERS[kind](*data)).raise_for_status()
    for M, q, w, x in zip(*data, np.float64(sols.x), strict=True):
        assert violation(x, M @ x + q, w) <= (2e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["LCP", "WCP"])
def test_derivatives_in_all_the_data(kind):
    def loss(*data):
        return jnp.sin(jaxlm.solve(BUILDERS[kind](*data), method=FAST, tol=1e-12).x).sum()

    data, rng = monotone(2), np.random.default_rng(0)
    moves = [rng.normal(size=a.shape) for a in data]
    ends = [loss(*(a + h * d for a, d in zip(data, moves, strict=True))) for h in (1e-6, -1e-6)]
    found = sum(map(np.vdot, jax.grad(loss, (0, 1, 2))(*data), moves))
    assert found == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_published_methods(method):
    own = {"reformulation": jaxlm.FischerBurmeister()} if method is jaxlm.ShamanskiiLM else {}
    data = [np.array(part) for part in zip(*map(monotone, [0, 2, 3, 5]), strict=True)]
    sols = jaxlm.solve_batch(BUILDERS["LCP"](*data), method=method(**own)).raise_for_status()
    for M, q, w, x in zip(*data, np.asarray(sols.x), strict=True):
        assert violation(x, M @ x + q, w) <= 1e-6


def by_clarabel(G, A):
    n, settings = A.shape[1], clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    P, rows = (scipy.sparse.csc_matrix(a) for a in (np.eye(n), np.vstack([A, -np.eye(n)])))
    cones = [clarabel.ZeroConeT(len(G)), clarabel.PSDTriangleConeT(len(G))]
    b = np.append(np.ones(len(G)), np.zeros(n))
    return np.array(
        clarabel.DefaultSolver(P, -np.array(svec(G)), rows, b, cones, settings).solve().x
    )


@pytest.mark.slow
@PRECISIONS
def test_nearest_correlation_matrices_agree_with_clarabel(dtype):
    k, n, rng = 5, 15, np.random.default_rng(0)
    G, E = (a + a.mT for a in rng.uniform(-0.7, 0.7, (2, 8, k, k)))
    A = np.eye(n)[np.equal(*np.tril_indices(k))]
    P, Q, R = np.vstack([A, np.eye(n)]), -np.eye(n + k, n, -k), np.pad(-A.T, ((k, 0), (0, 0)))

    def nearest(G):
        a = jnp.pad(svec(G), ((0, 0), (k, 0)), constant_values=1)
        return jaxlm.solve_batch(jaxlm.WLCP(*map(dtype, (P, Q, R)), a, 0, [PSD(k)])).x

    x, slope = jax.jvp(nearest, (dtype(G),), (dtype(E),))

    def at(h):
        return np.array([by_clarabel(g, A) for g in G + h * E])

    # Now and then Clarabel ends 2e-5 off, which spoils one difference.
    differences = np.median([(at(h) - at(-h)) / (2 * h) for h in (1e-3, 2e-3, 4e-3)], axis=0)
    np.testing.assert_allclose(x, at(0), atol=2e-4 if dtype == np.float32 else 2e-6)
    np.testing.assert_allclose(slope, differences, atol=1e-3)


@pytest.mark.slow
@PRECISIONS
def test_bad_instances_fail_alone(dtype):
    M, q = np.tile(np.eye(3), (4, 1, 1)), np.tile([-1.0, 0, 2], (4, 1))
    w = np.tile([1.0, 0, 1], (4, 1))
    M[1], q[2, 1], w[3, 1] = 0, np.nan, 2
    sols = jaxlm.solve_batch(jaxlm.LCP(*map(dtype, (M, q, w)), [PSD(2)]), max_steps=300)
    assert sols.success.tolist() == [True, False, False, False]
    assert sols.status[2] == sols.status[3] == jaxlm.Status.INVALID_DATA
    np.testing.assert_allclose(sols.x[0], [(1 + 5**0.5) / 2, 0, 2**0.5 - 1], atol=1e-4)


def test_a_problem_is_pickled_and_exported_with_its_cones():
    problem = jaxlm.LCP(np.eye(4), np.ones(4), 2, (PSD(2), 1))
    assert problem.w.tolist() == [2, 0, 2, 2]
    assert pickle.loads(pickle.dumps(problem)).cones == (PSD(2), 1)
    exported = jax.export.export(jax.jit(lambda problem: problem))(problem)
    assert jax.export.deserialize(exported.serialize()).call(problem).cones == (PSD(2), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PSD(0), "k must be at least 1"),
        (lambda: jaxlm.LCP(np.eye(4), np.ones(4), cones=[PSD(2)]), "add up to the 4 unknowns"),
        (lambda: jaxlm.LCP(np.eye(3), np.ones(3), cones=PSD(2)), "must be a sequence"),
        (lambda: jaxlm.LCP(np.eye(3), np.ones(3), [1, 2, 1], [PSD(2)]), "inside the cones"),
        (lambda: jaxlm.WCP(lambda x, s, y: x - s, [1, 2, 1], cones=[PSD(2)]), "inside the cones"),
        (lambda: svec(np.ones((2, 3))), r"shape \(..., k, k\)"),
        (lambda: smat(np.ones(4)), r"k\(k \+ 1\)/2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
