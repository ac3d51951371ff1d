"""What the unhappy paths cost, each as a ratio of CPU times with the limit that it should keep."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from timing import header, row, start

import jaxlm


def cold(run, *data):
    before = time.process_time()
    result = jax.block_until_ready(run(*data))
    return time.process_time() - before, result


def warm(run, *data):
    return min(cold(run, *data)[0] for _ in range(4))


def monotone_lcps(rng, count, n):
    noise = rng.normal(size=(count, n, n))
    return np.eye(n) + (noise - noise.mT) / n**0.5, rng.normal(size=(count, n))


def hard_lcps(rng, quick):
    """A jitted batch with 1% of random LCPs, over a clean one"""
    M, q = monotone_lcps(rng, 200 if quick else 4096, 8)
    mixed = M.copy()
    mixed[::100] = rng.normal(size=mixed[::100].shape)
    solved = jax.jit(lambda M: jaxlm.solve_batch(jaxlm.LCP(M, q, 0.1)).success)
    assert solved(M).all()
    return warm(solved, mixed) / warm(solved, M)


def chain(x, c):
    return x**2 + 0.1 * jnp.roll(x, 1) - c


def rootless_instance(rng, quick):
    """A jitted batch with one rootless instance, over the two apart"""
    c, ones = rng.uniform(1, 2, (256, 16)), np.ones(16)
    mixed = np.vstack([-c[:1], c[1:]])
    many, one = (
        jax.jit(lambda c, solve=solve: solve(jaxlm.Equations(chain, (c,)), ones).success)
        for solve in (jaxlm.solve_batch, jaxlm.solve)
    )
    assert many(mixed).sum() == 255
    return warm(many, mixed) / (warm(many, c) + warm(one, mixed[0]))


def new_lengths(rng, quick):
    """300 more batch lengths outside `jit`, over the first call"""
    M, q = monotone_lcps(rng, 600, 6)

    def solve(count):
        return jaxlm.solve_batch(jaxlm.LCP(M[:count], q[:count], 0.1)).raise_for_status()

    first, _ = cold(solve, 600)
    return sum(cold(solve, count)[0] for count in range(300, 600, 100 if quick else 1)) / first


def large_model(rng, quick):
    """The first call of a fit with an unrolled model, over optimistix's"""

    def misfit(rates, seen):
        def growth(herds):
            (prey, hunters), (birth, death, loss, gain) = herds, rates
            return herds * jnp.stack([birth - loss * hunters, gain * prey - death])

        path = [np.array([2.0, 1.0])]
        for _ in range(2 if quick else 12):
            path.append(path[-1] + 0.2 * growth(path[-1] + 0.1 * growth(path[-1])))
        return jnp.stack(path[1:]) - seen

    guess, solver = np.array([1, 1, 0.5, 0.3]), optimistix.LevenbergMarquardt(1e-8, 1e-8)
    exact = misfit(1.1 * guess, 0)
    seen = exact + 0.01 * rng.normal(size=(16, *exact.shape))
    ours = jax.jit(lambda y: jaxlm.solve_batch(jaxlm.LeastSquares(misfit, (y,)), guess).x)
    peer = jax.vmap(lambda y: optimistix.least_squares(misfit, solver, guess, y, throw=False).value)
    return cold(ours, seen)[0] / cold(jax.jit(peer), seen)[0]


def fit_around_a_solve(rng, quick):
    """The first call of a fit around a solve, over that of the solve's Jacobian"""

    def equilibrium(level):
        return jaxlm.solve(jaxlm.NCP(lambda x: x**3 + x - level), np.ones(2)).x

    once, _ = cold(jax.jit(jax.jacfwd(equilibrium)), guess := np.full(2, 3.0))
    fit = jaxlm.LeastSquares(lambda level: equilibrium(level) - np.array([1.0, 2.0]))
    seconds, solution = cold(jaxlm.solve, fit, guess)
    np.testing.assert_allclose(solution.x, [2, 10], rtol=1e-6)
    return seconds / once


def calibration(rng, quick):
    """Fitting 13 parameters to 20 Cournot equilibria, over SciPy around the same solve"""
    demand, wages = rng.uniform(50, 200, 20), rng.uniform(0.5, 2, (20, 6))

    def margins(output, demand, wage, parameters):
        cost, slope, elasticity = parameters[:6], parameters[6:12], parameters[12]
        price = (demand / output.sum()) ** (1 / elasticity)
        return cost * wage + slope * output - price * (1 - output / output.sum() / elasticity)

    def outputs(parameters):
        markets = jaxlm.NCP(margins, (demand, wages, jaxlm.Shared(parameters)))
        return jaxlm.solve_batch(markets, jaxlm.Shared(np.ones(6))).x.ravel()

    guess = np.r_[np.full(6, 2.0), np.full(6, 0.3), 1.3]
    seen = outputs(guess * rng.uniform(0.7, 1.3, 13)) * rng.lognormal(0, 0.02, 120)

    def misfit(parameters):
        return outputs(parameters) - seen

    jax.clear_caches()
    fn, jacobian = jax.jit(misfit), jax.jit(jax.jacfwd(misfit))
    theirs, peer = cold(lambda: scipy.optimize.least_squares(fn, guess, jacobian).x)
    jax.clear_caches()
    ours, solution = cold(jaxlm.solve, jaxlm.LeastSquares(misfit), guess)
    np.testing.assert_allclose(solution.raise_for_status().x, peer, rtol=1e-3)
    return ours / theirs


LIMITS = {
    hard_lcps: 25,
    rootless_instance: 2,
    new_lengths: 3,
    large_model: 2.5,
    fit_around_a_solve: 2.5,
    calibration: 2,
}

if __name__ == "__main__":
    quick = start(__doc__).quick
    header("Ratios of CPU time", "measure", "ratio", "limit")
    for measure, limit in list(LIMITS.items())[: 3 if quick else None]:
        row(measure.__doc__, f"{measure(np.random.default_rng(0), quick):.1f}", str(limit))
