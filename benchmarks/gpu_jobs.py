"""The batches that gpu.py and the benchmark notebook time, each with a peer and a check in NumPy.

A solver takes a job's data and returns its answers, followed by its claims of success if it is
jaxlm. Peers are imported only when they are traced, so that a missing one can be skipped.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import random_batch, violation

import jaxlm

# jaxlm's default tolerances. Each is relative to a row's terms, so a check allows ten times that.
TOLERANCES = {"float64": 1e-8, "float32": 1e-4}


class Job(NamedTuple):
    """`is_right(answers)` says which instances are."""

    data: Any
    ours: Callable
    peer: str
    theirs: Callable
    is_right: Callable


def _rounded(tree, dtype):
    return jax.tree.map(lambda array: np.asarray(array, dtype), tree)


def _times(matrix, vector):
    return np.einsum("...ij,...j->...i", matrix, vector, dtype=float)


def _within(errors, dtype):
    return np.abs(errors).reshape(len(errors), -1).max(axis=1) <= 10 * TOLERANCES[dtype]


def wlcps(n, count, dtype):
    """The papers' random problems, with n/2 equations."""
    with jax.default_device(jax.devices("cpu")[0]):
        problems = _rounded(random_batch(n, count).to_wlcp(), dtype)

    def ours(problems):
        sols = jaxlm.solve_batch(problems)
        return (sols.x, sols.s, sols.y), sols.success

    def theirs(problems):
        import peers

        return jax.vmap(peers.newton)(problems)

    def is_right(answers):
        return _within(violation(problems, *answers), dtype)

    return Job(problems, ours, "optimistix", theirs, is_right)


def _complementarity(data, fn, problem, dtype):
    """0 ≤ x ⊥ fn(x, M, q) ≥ 0, from ones."""
    data = _rounded(data, dtype)
    start = np.ones(data[1].shape[1], dtype)

    def ours(data):
        sols = jaxlm.solve_batch(*problem(data, start))
        return sols.x, sols.success

    def theirs(data):
        import peers

        return jax.vmap(lambda *one: peers.newton_on_ncp(lambda x: fn(x, *one), start))(*data)

    def is_right(x):
        x = np.float64(x)
        return _within(np.minimum(x, fn(x, *data)), dtype)

    return Job(data, ours, "optimistix", theirs, is_right)


def _affine(x, M, q):
    """For one instance in JAX, or a batch in NumPy."""
    return (M @ x[..., None])[..., 0] + q


def _cubic(x, M, q):
    return _affine(x, M, q) + x**3


def _monotone(n, count):
    rng = np.random.default_rng(0)
    skew = rng.normal(size=(count, n, n)) / n**0.5
    return np.eye(n) + skew - skew.mT, rng.normal(size=(count, n))


def ncps(n, count, dtype):
    def problem(data, start):
        return jaxlm.NCP(_cubic, data), jaxlm.Shared(start)

    return _complementarity(_monotone(n, count), _cubic, problem, dtype)


def partly_hard(n, count, dtype):
    """Monotone LCPs, of which every hundredth is a bimatrix game instead. All have a solution."""
    (M, q), first = _monotone(n, count), np.arange(n) < n // 2
    M[::100] = np.random.default_rng(1).uniform(1, 10, M[::100].shape) * (first[:, None] != first)
    q[::100] = -1
    return _complementarity((M, q), _affine, lambda data, _: [jaxlm.LCP(*data)], dtype)


def _peak(p, channels, xp):
    return p[0] * xp.exp(-(((channels - p[1]) / p[2]) ** 2) / 2) + p[3]


def fits(rows, count, dtype):
    """Gaussian peaks on a background. The noise is orthogonal to the Jacobian at the truth."""
    rng, channels = np.random.default_rng(0), np.linspace(-5, 5, rows)
    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.5, 0.3], (count, 4))
    moved = (truth[:, None] + 1e-20j * np.eye(4)).transpose(2, 0, 1)[..., None]
    basis = np.linalg.qr(_peak(moved, channels, np).imag.mT * 1e20)[0]
    noise = 0.05 * rng.normal(size=(count, rows))
    noise -= _times(basis, _times(basis.mT, noise))
    curves = _peak(truth.T[..., None], channels, np) + noise
    curves, channels, start = _rounded((curves, channels, np.array([1, 0, 1, 0.1])), dtype)

    def misfit(p, curve):
        return _peak(p, channels, jnp) - curve

    def ours(curves):
        sols = jaxlm.solve_batch(jaxlm.LeastSquares(misfit, (curves,)), jaxlm.Shared(start))
        return sols.x, sols.success

    def theirs(curves):
        import optimistix

        solver = optimistix.LevenbergMarquardt(TOLERANCES[dtype], TOLERANCES[dtype])
        fit = functools.partial(optimistix.least_squares, misfit, solver, start, throw=False)
        return jax.vmap(lambda curve: fit(curve).value)(curves)

    def is_right(p):
        p = np.where(np.arange(4) == 2, np.abs(p), p)  # The width's sign is free.
        return np.abs(p - truth).max(axis=1) <= TOLERANCES[dtype] ** 0.5

    return Job(curves, ours, "optimistix", theirs, is_right)


def qp_layer(n, count, dtype):
    """x and the gradient of ½‖x‖² in q, with n inequalities of which n/4 are active.

    Each x and its multipliers are drawn first, so the answers are known.
    """
    rng, k = np.random.default_rng(0), n // 4
    root, A = rng.normal(size=(2, count, n, n)) / n**0.5
    P, x, active = root @ root.mT + np.eye(n), rng.normal(size=(count, n)), np.arange(n) < k
    y, gaps = rng.uniform(0.5, 1.5, (2, count, n))
    data = -_times(P, x) - _times(A.mT, y * active), P, A, _times(A, x) + gaps * ~active
    along = np.linalg.svd(A[:, :k])[2][:, k:]
    gradient = -_times(along.mT @ np.linalg.solve(along @ P @ along.mT, along), x)

    def ours(data):
        def layer(q):
            sols = jaxlm.solve_batch(jaxlm.QP(data[1], q, data[2], upper=data[3]))
            return sols.x, sols.success

        x, pull_back, success = jax.vjp(layer, data[0], has_aux=True)
        return (x, *pull_back(x)), success

    def theirs(data):
        import qpax

        def one(q, P, A, upper):
            tol, none = TOLERANCES[dtype], (np.zeros((0, n), dtype), np.zeros(0, dtype))
            return qpax.solve_qp_primal(P, q, *none, A, upper, solver_tol=tol, target_kappa=tol)

        x, pull_back = jax.vjp(lambda q: jax.vmap(one)(q, *data[1:]), data[0])
        return x, *pull_back(x)

    def is_right(answers):
        errors = np.abs(np.hstack(answers) - np.hstack([x, gradient])).max(axis=1)
        return errors <= TOLERANCES[dtype] ** 0.5

    return Job(_rounded(data, dtype), ours, "qpax", theirs, is_right)


# Each job's name, its size and its number of instances. Those that compile longest come first.
FULL = [
    ("QP layer with its gradient", qp_layer, 32, 1000),
    ("LCP, 1% hard", partly_hard, 8, 10_000),
    *(("wLCP", wlcps, *size) for size in [(8, 100_000), (32, 10_000), (100, 1000), (1000, 8)]),
    ("NCP", ncps, 10, 100_000),
    ("fit", fits, 60, 100_000),
]
SMALL = [
    ("QP layer with its gradient", qp_layer, 4, 4),
    ("LCP, 1% hard", partly_hard, 4, 4),
    ("wLCP", wlcps, 4, 4),
    ("NCP", ncps, 4, 4),
    ("fit", fits, 30, 4),
]
