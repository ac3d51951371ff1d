"""Batches of problems that are given by a function, inside `jit`, beside optimistix.

A ratio is the peer's time over jaxlm's. The defaults were tuned on the first five models.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import peers
from timing import header, milliseconds, race, random_batch, row, start, timed

import jaxlm
from jaxlm import testproblems


class Model(NamedTuple):
    """rows(x, data) = 0, or with `paired` an NCP. The data have the batch axis."""

    rows: Callable
    x0: np.ndarray
    data: np.ndarray
    paired: bool = False

    def errors(self, x):
        x = np.asarray(x)
        value = np.asarray(jax.vmap(self.rows)(x, self.data))
        return np.abs(np.minimum(x, value) if self.paired else value).max(axis=1)


def ring(rng, count, n):
    def rows(x, load):
        return x**3 + 2 * x - jnp.roll(x, 1) - load

    return Model(rows, np.zeros(n), rng.normal(size=(count, n)))


def monotone(rng, count, n):
    skew = rng.normal(size=(n, n)) / n**0.5
    M = np.eye(n) + skew - skew.T
    q = rng.normal(size=(count, n))
    return Model(lambda x, q: M @ x + jnp.arctan(x) + q, np.ones(n), q, paired=True)


def trade(rng, count, plants=5, markets=8):
    """Shipments, outputs and prices under a tariff on each route, from a start of all ones."""
    cost, capacity = rng.uniform([20, 300], [50, 900], (plants, 2)).T
    volume, elasticity = rng.uniform([100, 0.5], [500, 2], (markets, 2)).T
    freight = rng.uniform(5, 40, (plants, markets))

    def rows(z, tariff):
        shipped, made, at_plant, at_market = jnp.split(z, freight.size + plants * np.arange(3))
        shipped = shipped.reshape(freight.shape)
        margins = (at_plant[:, None] + freight) * (1 + tariff) - at_market
        marginal_cost = cost + cost / 2 * (made / capacity) ** 2
        bought = volume * (60 / at_market) ** elasticity
        balances = made - shipped.sum(1), shipped.sum(0) - bought
        return jnp.concatenate([margins.ravel(), marginal_cost - at_plant, *balances])

    tariffs = rng.uniform(0, 0.5, (count, plants, markets))
    return Model(rows, np.ones(freight.size + 2 * plants + markets), tariffs, paired=True)


def power_flow(rng, count, buses=16):
    """The voltages of a meshed AC grid under random loads, from a flat start."""
    lines = np.triu(rng.random((buses, buses)) < 0.15, 1) | np.eye(buses, k=1, dtype=bool)
    lines = lines * rng.uniform(8, 20, lines.shape)
    Y = (np.diag((lines + lines.T).sum(1)) - lines - lines.T) * (0.2 - 1j)

    def rows(z, load):
        real, imaginary = (jnp.append(fixed, z[k::2]) for k, fixed in enumerate([1.0, 0.0]))
        a, b = Y.real @ real - Y.imag @ imaginary, Y.real @ imaginary + Y.imag @ real
        power = jnp.stack([real * a + imaginary * b, imaginary * a - real * b], axis=1)
        return power[1:].ravel() + load

    loads = rng.uniform(0, [0.4, 0.15], (count, buses - 1, 2)).reshape(count, -1)
    return Model(rows, np.tile([1.0, 0], buses - 1), loads)


def generators(rng, count, plants=12):
    """Outputs, scarcity rents and the price of a power market with steep costs."""
    cost, capacity = rng.uniform([10, 50], [80, 400], (plants, 2)).T

    def rows(z, peak):
        made, rent, price = jnp.split(z, [plants, 2 * plants])
        marginal_cost = cost * jnp.exp(made / capacity / 2)
        cleared = made.sum() - peak * jnp.exp(-price / 200)
        return jnp.concatenate([marginal_cost + rent - price, capacity - made, cleared])

    return Model(rows, np.ones(2 * plants + 1), rng.uniform(500, 3000, count), paired=True)


MODELS = {
    "`Equations`": [(4096, functools.partial(ring, n=10)), (256, functools.partial(ring, n=64))],
    "`NCP`": [(4096, functools.partial(monotone, n=10)), (256, functools.partial(monotone, n=64))],
    "trade": [(128, trade)],
    "power flow": [(512, power_flow)],
    "power market": [(512, generators)],
}


def report(title, ours, peer, batch, errors):
    """`ours` takes the whole batch, and `peer` one instance."""
    runs = {"jaxlm": functools.partial(jax.jit(ours), batch)}
    runs = race(runs | peers.at_each_chunk_size("peer", peer, batch), rounds=4, patience=2)
    ours, theirs = peers.best_of_each(runs).values()
    solved = (f"{np.mean(errors(run.result) <= 1e-6):.1%}" for run in (ours, theirs))
    ratio = f"{theirs.seconds / ours.seconds:.1f}×"
    compiling = f"{ours.compile_seconds:.0f}, {theirs.compile_seconds:.0f}"
    row(title, milliseconds(ours), milliseconds(theirs), ratio, ", ".join(solved), compiling)


COLUMNS = "jaxlm (ms)", "optimistix (ms)", "ratio", "solved by each", "compile (s)"


def _compare(name, model):
    def ours(data):
        problem = (jaxlm.NCP if model.paired else jaxlm.Equations)(model.rows, (data,))
        return jaxlm.solve_batch(problem, jaxlm.Shared(model.x0)).x

    def peer(data):
        solve = peers.newton_on_ncp if model.paired else peers.newton_on_equations
        return solve(lambda x: model.rows(x, data), jnp.asarray(model.x0))

    title = f"{name}, n = {model.x0.size} × {len(model.data)}"
    report(title, ours, peer, jnp.asarray(model.data), model.errors)


def models(options):
    header("The default method beside Newton's", "model", *COLUMNS)
    for name, entries in list(MODELS.items())[-1 if options.quick else 0 :]:
        for count, make in entries:
            _compare(name, make(np.random.default_rng(0), 4 if options.quick else count))


def _levenberg_marquardt(equations, z0):
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(
        lambda z, _: equations(z), solver, z0, max_steps=200, throw=False
    ).value


def _on_wlcps(method, n, count):
    problems, tau = random_batch(n, count, testproblems.random_wlcp), method.reformulation.tau

    def ours(problems):
        sols = jaxlm.solve_batch(problems, method=method)
        return jnp.hstack([sols.x, sols.s, sols.y])

    def equations(p, z, tau=tau, power=3):
        x, s, y = jnp.split(z, [n, 2 * n])
        phi = (x + s) ** power - ((x - s) ** 2 + tau * x * s + (4 - tau) * p.w) ** (power / 2)
        return jnp.concatenate([phi, p.P @ x + p.Q @ s + p.R @ y - p.a])

    def peer(p):
        return _levenberg_marquardt(
            functools.partial(equations, p), np.repeat([1.0, 0], [2 * n, n // 2])
        )

    def errors(z):
        return np.abs(jax.vmap(lambda p, z: equations(p, z, 0, 1))(problems, z)).max(axis=1)

    report(f"`{type(method).__name__}`, wLCPs with n = {n} × {count}", ours, peer, problems, errors)


def _on_ncp(method, problem, starts, peer):
    def errors(x):
        return np.abs(np.minimum(x, jax.vmap(problem.fn)(x))).max(axis=1)

    title = f"`{type(method).__name__}`, NCPs with n = {starts.shape[1]} × {len(starts)}"
    report(title, lambda x0: jaxlm.solve_batch(problem, x0, method=method).x, peer, starts, errors)


def published(options):
    header("Each published method beside Levenberg–Marquardt on its equations", "method", *COLUMNS)
    (n, count), rng = (4, 4) if options.quick else (100, 16), np.random.default_rng(0)
    for method in jaxlm.TrustRegionLM(), jaxlm.TwoStepLM(), jaxlm.LineSearchLM():
        _on_wlcps(method, n, count)
    banded, x0 = testproblems.luksan_ncp("broyden_tridiagonal", n)
    cubic, _ = testproblems.smoothing_example(1)

    def by_modulus(x0):
        u = _levenberg_marquardt(lambda u: banded.fn(abs(u) + u) - abs(u) + u, x0 / 2)
        return abs(u) + u

    def by_minimum(x0):
        return _levenberg_marquardt(lambda x: jnp.minimum(x, cubic.fn(x)), x0)

    _on_ncp(jaxlm.ShamanskiiLM(), banded, x0 * rng.uniform(0.8, 1.2, (4 * count, n)), by_modulus)
    _on_ncp(jaxlm.SmoothingLM(), cubic, rng.uniform(0, 10, (count**3, 3)), by_minimum)


def first_calls(options):
    """Outside `jit`, the fallbacks are compiled by the first batch that needs them."""
    model = power_flow(np.random.default_rng(0), 16 if options.quick else 512)
    overloaded = np.vstack([100 * model.data[:1], model.data[1:]])

    def solved(loads):
        return jaxlm.solve_batch(jaxlm.Equations(model.rows, (loads,)), jaxlm.Shared(model.x0))

    jax.clear_caches()
    calls = [timed(functools.partial(solved, loads)) for loads in (model.data, overloaded)]
    header("Power flow outside jit", "batch", "solved", "first call (s)")
    for name, (sols, seconds) in zip(("clean", "one overloaded"), calls, strict=True):
        row(name, f"{np.mean(sols.success):.1%}", f"{seconds:.1f}")


SECTIONS = {f.__name__: f for f in (models, published, first_calls)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
