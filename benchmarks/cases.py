"""The problems of the robustness benchmark, each with a check that is independent of any solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import minpack
import nist
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxlm

# In float32, conditions must hold to these fractions: of their terms, and of an optimum.
SINGLE_ERROR, SINGLE_OPTIMUM = 1e-3, 1e-2


class Case(NamedTuple):
    """`residual(z, xp)` and `start` are the square or least-squares system that the peers get.

    `is_correct(z)` judges an answer, and `is_valid(z)` whether a claim of success is true: a fit
    can be a true local minimum without being the certified one. Both convert z back to the units
    that the problem was published in. With `single=True` they ask only for what float32 can give.
    """

    name: str
    problem: Any
    x0: Any
    residual: Callable
    start: np.ndarray
    is_correct: Callable
    is_valid: Callable | None = None
    solvable: bool = True


class RandomUnits:
    """Draws units between 10^−decades and 10^decades. With no decades, all are 1."""

    def __init__(self, decades, seed=0):
        self.decades, self.rng = decades, np.random.default_rng(seed)

    def __call__(self, count):
        return 10 ** self.rng.uniform(-self.decades, self.decades, count)


def _fischer_burmeister(a, b, xp):
    return a + b - xp.sqrt(a**2 + b**2 + 1e-300)


def lcp_case(name, M, q, units, solvable=True):
    rows, columns = units(len(q)), units(len(q))
    matrix, offset = rows[:, None] * M * columns, rows * q

    def is_correct(z, single=False):
        x = columns * z
        if not single:
            return np.abs(np.minimum(x, M @ x + q)).max() <= 1e-6
        terms = np.abs(M) @ np.abs(x) + np.abs(q) + 1e-4 * np.abs(M).max(axis=1) * np.abs(x).max()
        shares = x / (np.abs(x).max() + 1e-300), (M @ x + q) / (terms + 1e-300)
        return np.abs(np.minimum(*shares)).max() <= SINGLE_ERROR

    def residual(z, xp):
        return _fischer_burmeister(z, matrix @ z + offset, xp)

    problem = jaxlm.LCP(matrix, offset)
    return Case(name, problem, None, residual, np.ones(len(q)), is_correct, None, solvable)


def lcps(folder, units):
    for path in sorted(folder.glob("lcp/*.npz")):
        data = np.load(path)
        yield lcp_case(path.stem, data["M"], data["q"], units, bool(data["solvable"]))


def _qp_residual(P, q, A, lower, upper, z, xp):
    x, y = z[: len(q)], z[len(q) :]
    return xp.concatenate([P @ x + q + A.T @ y, A @ x - xp.clip(A @ x + y, lower, upper)])


def _qp_case(name, P, q, r, A, lower, upper, optimum, units):
    lower, upper = np.where(lower <= -1e20, -np.inf, lower), np.where(upper >= 1e20, np.inf, upper)
    rows, columns, (cost,) = units(len(A)), units(len(q)), units(1)
    objective = cost * columns[:, None] * P * columns, cost * columns * q
    data = *objective, rows[:, None] * A * columns, rows * lower, rows * upper

    def is_correct(z, single=False):
        z = z * np.concatenate([columns, rows / cost])
        x = z[: len(q)]
        excess = abs(x @ P @ x / 2 + q @ x + r - optimum)
        if single:
            outside = np.abs(A @ x - np.clip(A @ x, lower, upper))
            feasible = np.all(outside <= SINGLE_ERROR * np.maximum(np.abs(A) @ np.abs(x), 1))
            return feasible and excess <= SINGLE_ERROR * max(1, abs(optimum), abs(r))
        met = np.abs(_qp_residual(P, q, A, lower, upper, z, np)).max() <= 1e-6
        return met and excess <= 1e-6 * max(1, abs(optimum))

    residual = functools.partial(_qp_residual, *data)
    return Case(name, jaxlm.QP(*data), None, residual, np.zeros(len(q) + len(A)), is_correct)


def qps(folder, units):
    for path in sorted(folder.glob("qp/*.npz")):
        data = np.load(path)
        yield _qp_case(
            path.stem, *(data[key] for key in ("P", "q", "r", "A", "l", "u", "opt")), units
        )


def _rescaled(function, z, rows, columns, xp=jnp):
    return rows * function(columns * z, xp)


def _function_case(name, kind, rescaled, start, rows, columns, *checks, solvable=True):
    """The units are arguments, so that the runs of one function share its compiled code."""

    def residual(z, xp):
        return rescaled(z, rows, columns, xp)

    def in_published_units(check):
        return check and (lambda z, **precision: check(columns * z, **precision))

    checks = map(in_published_units, checks)
    start = start / columns
    return Case(name, kind(rescaled, (rows, columns)), start, residual, start, *checks, solvable)


def _fit_cases(name, model, data, units):
    def residual(b, xp):
        return model(b, data.x, xp) - data.y

    def is_correct(b, single=False):
        return np.allclose(b, data.certified, rtol=SINGLE_OPTIMUM if single else 1e-6, atol=0)

    def is_stationary(b, single=False):
        steps = 1e-20j * np.eye(len(b))
        columns, misfit = np.array([residual(b + step, np).imag for step in steps]), residual(b, np)
        if single:  # A slope cannot tell a minimum from a valley, and a better solver can.
            best = scipy.optimize.least_squares(residual, b, args=(np,), method="lm", ftol=1e-12)
            return is_correct(b, single) or np.allclose(b, best.x, rtol=SINGLE_OPTIMUM, atol=0)
        sizes = np.linalg.norm(columns, axis=1) * np.linalg.norm(misfit)
        return is_correct(b) or np.all(np.abs(columns @ misfit) <= 1e-4 * sizes)

    rescaled = _rescaled_version(residual)
    for number, start in enumerate(data.starts, 1):
        scales = units(1), units(len(start))  # Rows in different units would be another fit.
        yield _function_case(
            f"{name} {number}",
            jaxlm.LeastSquares,
            rescaled,
            start,
            *scales,
            is_correct,
            is_stationary,
        )


@functools.cache
def _rescaled_version(function):
    return functools.partial(_rescaled, function)


def fits(folder, units):
    for path in sorted(folder.glob("nist/*.dat")):
        yield from _fit_cases(path.stem, nist.MODELS[path.stem], nist.read(path), units)


def systems(folder, units):
    for name, function, start in minpack.runs():

        def is_correct(x, function=function, single=False):
            return np.abs(function(x, np)).max() <= (SINGLE_ERROR if single else 1e-6)

        scales, rescaled = (units(len(start)), units(len(start))), _rescaled_version(function)
        solvable = not name.startswith("chebyquad(8)")
        yield _function_case(
            name, jaxlm.Equations, rescaled, start, *scales, is_correct, None, solvable=solvable
        )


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


def generated(folder, units):
    for n, seeds in [(8, 5), (32, 5), (128, 1)]:
        for seed in range(seeds):
            for name, M, q in _families(np.random.default_rng(seed), n):
                if seed == 0 or name not in ("murty", "fathi"):
                    yield lcp_case(f"{name}({n}) seed {seed}", M, q, units)


def _natural_map(r, u, mu, xp):
    """r − proj_K(r − û) for Coulomb's law."""
    r, u = r.reshape(len(mu), -1), u.reshape(len(mu), -1)
    normal = r[:, 0] - u[:, 0] - mu * xp.sqrt(xp.sum(u[:, 1:] ** 2, axis=1) + 1e-300)
    tangent = r[:, 1:] - u[:, 1:]
    radius = xp.sqrt(xp.sum(tangent**2, axis=1) + 1e-300)
    edge, inside = xp.maximum(normal + mu * radius, 0) / (1 + mu**2), radius <= mu * normal
    shrink = xp.where(inside, 1, mu * edge / radius)
    return (
        r - xp.column_stack([xp.where(inside, normal, edge), shrink[:, None] * tangent])
    ).ravel()


def contact_error(r, u, q, mu, xp=np):
    """FCLIB's measure."""
    return xp.linalg.norm(_natural_map(r, u, mu, xp)) / xp.linalg.norm(q)


def _contact_case(name, W, q, mu, units):
    """Reactions share one unit and velocities another. The measure mixes the two."""
    (speed,), (force,) = units(1), units(1)
    matrix, tolerance = speed * force * W, 1e-8 if speed == force == 1 else 1e-6

    def is_correct(z, single=False):
        error = contact_error(force * z, W @ (force * z) + q, q, mu)
        return error <= (SINGLE_ERROR if single else tolerance)

    def residual(z, xp):
        return _natural_map(z, matrix.toarray() @ z + speed * q, mu, xp)

    problem = jaxlm.FrictionContact(matrix, speed * q, mu)
    return Case(name, problem, None, residual, np.zeros(len(q)), is_correct)


def contacts(folder, units):
    for path in sorted(folder.glob("friction/*.npz")):
        data = np.load(path)
        parts, n = tuple(data[key] for key in ("data", "indices", "indptr")), len(data["q"])
        W = scipy.sparse.csr_array(parts, (n, n))
        yield _contact_case(path.stem, W, data["q"], data["mu"], units)


SUITES = {
    "lcp": lcps,
    "qp": qps,
    "nist": fits,
    "friction": contacts,
    "minpack": systems,
    "generated": generated,
}
