"""The problems of the robustness benchmark, each with a check that is independent of any solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import minpack
import nist
import numpy as np

import jaxlm


class Case(NamedTuple):
    """`residual(z, xp)` and `start` are the square or least-squares system that the peers get.

    `is_correct(z)` judges an answer, and `is_valid(z)` whether a claim of success is true: a fit
    can be a true local minimum without being the certified one.
    """

    name: str
    problem: Any
    x0: Any
    residual: Callable
    start: np.ndarray
    is_correct: Callable
    is_valid: Callable | None = None
    solvable: bool = True


def _fischer_burmeister(a, b, xp):
    return a + b - xp.sqrt(a**2 + b**2 + 1e-300)


def lcp_case(name, M, q, solvable=True):
    def is_correct(x):
        return np.abs(np.minimum(x, M @ x + q)).max() <= 1e-6

    def residual(x, xp):
        return _fischer_burmeister(x, M @ x + q, xp)

    return Case(name, jaxlm.LCP(M, q), None, residual, np.ones(len(q)), is_correct, None, solvable)


def lcps(folder):
    for path in sorted(folder.glob("lcp/*.npz")):
        data = np.load(path)
        yield lcp_case(path.stem, data["M"], data["q"], bool(data["solvable"]))


def _qp_case(name, P, q, r, A, lower, upper, optimum):
    n = len(q)

    def residual(z, xp):
        x, y = z[:n], z[n:]
        return xp.concatenate([P @ x + q + A.T @ y, A @ x - xp.clip(A @ x + y, lower, upper)])

    def is_correct(z):
        objective = z[:n] @ P @ z[:n] / 2 + q @ z[:n] + r
        optimal = abs(objective - optimum) <= 1e-6 * max(1, abs(optimum))
        return optimal and np.abs(residual(z, np)).max() <= 1e-6

    return Case(
        name, jaxlm.QP(P, q, A, lower, upper), None, residual, np.zeros(n + len(A)), is_correct
    )


def qps(folder):
    for path in sorted(folder.glob("qp/*.npz")):
        data = np.load(path)
        yield _qp_case(path.stem, *(data[key] for key in ("P", "q", "r", "A", "l", "u", "opt")))


def _fit_cases(name, model, data):
    def residual(b, xp):
        return model(b, data.x, xp) - data.y

    def is_correct(b):
        return np.allclose(b, data.certified, rtol=1e-6, atol=0)

    def is_stationary(b):
        steps = 1e-20j * np.eye(len(b))
        columns, misfit = np.array([residual(b + step, np).imag for step in steps]), residual(b, np)
        sizes = np.linalg.norm(columns, axis=1) * np.linalg.norm(misfit)
        return is_correct(b) or np.all(np.abs(columns @ misfit) <= 1e-4 * sizes)

    problem = jaxlm.LeastSquares(functools.partial(residual, xp=jnp))
    for number, start in enumerate(data.starts, 1):
        yield Case(f"{name} {number}", problem, start, residual, start, is_correct, is_stationary)


def fits(folder):
    for path in sorted(folder.glob("nist/*.dat")):
        yield from _fit_cases(path.stem, nist.MODELS[path.stem], nist.read(path))


def systems(folder):
    problems = {}
    for name, function, start in minpack.runs():
        problem = problems.setdefault(
            function, jaxlm.Equations(functools.partial(function, xp=jnp))
        )

        def is_correct(x, function=function):
            return np.abs(function(x, np)).max() <= 1e-6

        solvable = not name.startswith("chebyquad(8)")
        yield Case(name, problem, start, function, start, is_correct, None, solvable)


def _families(rng, n):
    """LCPs that have a solution, from the classes on which descent methods do worst."""
    triangle = np.eye(n) + 2 * np.tri(n, k=-1)
    yield "murty", triangle.T, -np.ones(n)
    yield "fathi", triangle @ triangle.T, -np.ones(n)
    half, zero = n // 2, np.zeros((n // 2, n // 2))
    losses = rng.uniform(1, 10, (2, half, half))
    yield "bimatrix game", np.block([[zero, losses[0]], [losses[1], zero]]), -np.ones(n)
    yield "copositive", rng.random((n, n)), rng.normal(size=n)
    x = np.maximum(rng.normal(size=n), 0)
    s = np.where(x > 0, 0, rng.random(n) * (rng.random(n) < 0.7))
    low_rank, skew = rng.normal(size=(n, n // 4)), rng.normal(size=(n, n))
    scale = 10 ** rng.uniform(-3, 3, n)
    for name, M in [("low rank", low_rank @ low_rank.T), ("skew", skew - skew.T)]:
        yield name, scale[:, None] * M, scale * (s - M @ x)
    yield "friction", *_friction(rng, max(n // 4, 1))


def _friction(rng, contacts):
    """A time step of planar rigid bodies with Coulomb friction, in Stewart and Trinkle's form."""
    normal, tangent = rng.normal(size=(2, 2 * contacts, contacts))
    directions = np.hstack([normal, tangent, -tangent])
    cone = np.vstack([np.zeros((contacts, contacts)), np.eye(contacts), np.eye(contacts)])
    friction = np.eye(contacts, 3 * contacts) * rng.uniform(0.1, 1.5) - cone.T
    M = np.block([[directions.T @ directions, cone], [friction, np.zeros((contacts, contacts))]])
    return M, np.pad(directions.T @ rng.normal(size=2 * contacts), (0, contacts))


def generated(folder):
    for n, seeds in [(8, 5), (32, 5), (128, 1)]:
        for seed in range(seeds):
            for name, M, q in _families(np.random.default_rng(seed), n):
                if seed == 0 or name not in ("murty", "fathi"):
                    yield lcp_case(f"{name}({n}) seed {seed}", M, q)


SUITES = {"lcp": lcps, "qp": qps, "nist": fits, "minpack": systems, "generated": generated}
