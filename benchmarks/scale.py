"""Time and peak memory of large single problems, each in a process of its own."""

import functools
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from timing import header, row, start, timed

import jaxlm
from jaxlm import testproblems


def tridiagonal(n, middle=2.0):
    return scipy.sparse.diags_array([-1.0, middle, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def _lcp(M):
    q = np.random.default_rng(0).normal(size=M.shape[0])
    return jaxlm.LCP(M, q), None, {}, lambda sol: np.minimum(sol.x, M @ np.asarray(sol.x) + q)


def grid(*sides):
    return _lcp(functools.reduce(scipy.sparse.kronsum, map(tridiagonal, sides)))


def arrow(n):
    M, rng = scipy.sparse.lil_array(tridiagonal(n, 4.0)), np.random.default_rng(1)
    M[0, 1:], M[1:, 0] = rng.normal(size=n - 1) / n**0.5, rng.normal(size=(n - 1, 1)) / n**0.5
    return _lcp(M.tocsr())


def market(buyers, goods):
    rng = np.random.default_rng(0)
    U, budgets = rng.random((buyers, goods)), rng.uniform(0.5, 1.5, buyers)

    def errors(sol):
        shares, prices = np.asarray(sol.allocation), np.asarray(sol.prices)
        overpriced = prices - (budgets / np.sum(U * shares, axis=1))[:, None] * U
        return np.append(np.minimum(shares, overpriced), shares.sum(axis=0) - 1)

    return jaxlm.FisherMarket(U, budgets), None, {}, errors


def american_put(n):
    """One implicit time step of Black and Scholes's equation, given as a function."""
    log_price, h = np.linspace(-2, 2, n, retstep=True)
    payoff, diffusion, drift = np.maximum(1 - np.exp(log_price), 0), 0.02 / h**2, 0.015 / h

    def fn(value):
        padded = jnp.concatenate([payoff[:1], value, payoff[-1:]])
        up, down = padded[2:] - value, padded[:-2] - value
        return (
            value - payoff - 0.01 * (diffusion * (up + down) + drift * (up - down) - 0.05 * value)
        )

    return jaxlm.MCP(fn, payoff, np.inf), payoff, {}, lambda s: np.minimum(s.x - payoff, fn(s.x))


def broyden(n):
    problem, x0 = testproblems.luksan_ncp("broyden_tridiagonal", n)
    options = {"linear_solver": jaxlm.Sparse(tridiagonal(n))}
    return problem, x0, options, lambda sol: np.minimum(sol.x, problem.fn(sol.x))


def dense_wlcp(n):
    problem, known = testproblems.random_wlcp(jax.random.key(0), n)
    return problem, None, {}, lambda sol: sol.x - known.x


# A usual size, and about ten times as many unknowns.
FAMILIES = {
    grid: [(158, 158), (500, 500), (15, 15, 15), (32, 32, 32)],
    arrow: [(10_000,), (100_000,)],
    market: [(300, 100), (1000, 300)],
    american_put: [(2000,), (20_000,)],
    broyden: [(100_000,), (1_000_000,)],
    dense_wlcp: [(400,), (4000,)],
}


def _measure(family, size):
    jax.config.update("jax_enable_x64", True)
    problem, x0, options, errors = family(*size)
    (_, first), (sol, seconds) = (timed(lambda: jaxlm.solve(problem, x0, **options)) for _ in "12")
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    error = np.abs(errors(sol.raise_for_status())).max()
    return int(sol.steps), f"{error:.0e}", f"{first:.1f}", f"{seconds:.2f}", f"{gigabytes:.1f}"


if __name__ == "__main__":
    options = start(__doc__, [family.__name__ for family in FAMILIES])
    columns = "size", "steps", "error", "first call (s)", "repeated (s)", "peak GB"
    header("Single problems with default settings", "problem", *columns)
    for family, sizes in FAMILIES.items():
        if family.__name__ not in options.only:
            continue
        for size in [(8,) * len(sizes[0])] if options.quick else sizes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                cells = pool.submit(_measure, family, size).result()
            row(family.__name__, " × ".join(f"{n:,}" for n in size), *cells)
