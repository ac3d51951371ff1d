"""optimistix's Newton method on equations and wLCPs. For a wLCP it returns (x, s, y).

It gets the best residual we know for it, Fischer–Burmeister at τ = 0 and power 1, and stops as soon
as that is within jaxlm's default tolerance.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

TOLERANCES = {np.dtype("f8"): 1e-8, np.dtype("f4"): 1e-4}


def at_each_chunk_size(name, one, batch):
    """A contender for each of a few sizes, since the best depends on the machine's cache."""

    def run(chunk, batch):
        return jax.lax.map(one, batch, batch_size=chunk if chunk > 1 else None)

    count = len(jax.tree.leaves(batch)[0])
    return {
        (name, chunk): functools.partial(jax.jit(run, static_argnums=0), chunk, batch)
        for chunk in {1, min(16, count), min(256, count)}
    }


def best_of_each(timings):
    """The timings, with only the best chunk size of each peer."""
    best = {}
    for key, timing in timings.items():
        name = key if isinstance(key, str) else key[0]
        best[name] = min(best.get(name, timing), timing, key=lambda each: each.seconds)
    return best


class _Newton(optimistix.Newton):
    """Stops on the residual alone. The stock test also waits for a tiny step."""

    def terminate(self, fn, y, args, options, state, tags):
        return jnp.abs(fn(y, args)[0]).max() <= self.atol, optimistix.RESULTS.successful


def _root(residual, ones, zeros):
    tol, start = TOLERANCES[ones.dtype], jnp.concatenate([ones, zeros])
    solver = _Newton(tol, tol)
    return optimistix.root_find(residual, solver, start, max_steps=100, throw=False).value


def _phi(x, s, w):
    return x + s - jnp.sqrt((x - s) ** 2 + 4 * w)


def newton(p):
    """On a `WLCP`."""
    n = p.w.size

    def residual(z, _):
        x, s, y = jnp.split(z, [n, 2 * n])
        return jnp.concatenate([p.P @ x + p.Q @ s + p.R @ y - p.a, _phi(x, s, p.w)])

    z = _root(residual, jnp.ones_like(p.w, shape=2 * n), jnp.zeros_like(p.a[n:]))
    return jnp.split(z, [n, 2 * n])


def newton_on_equations(fn, start):
    return _root(lambda x, _: fn(x), start, start[:0])


def newton_on_ncp(fn, start):
    """On 0 ≤ x ⊥ fn(x) ≥ 0. Here τ = 2, whose squared residual is smooth where w = 0."""

    def residual(x, _):
        value = fn(x)
        return x + value - jnp.sqrt(x**2 + value**2 + jnp.finfo(x.dtype).tiny ** 0.5)

    return _root(residual, start, start[:0])


def newton_without_s(p):
    """On a `CenteringQP`, with s eliminated by hand."""
    n = p.f.size

    def slack(z):
        return p.M @ z[:n] + p.f - z[n:] @ p.A

    def residual(z, _):
        return jnp.concatenate([_phi(z[:n], slack(z), p.w), p.A @ z[:n] - p.b])

    z = _root(residual, jnp.ones_like(p.f), jnp.zeros_like(p.b))
    return z[:n], slack(z), z[n:]
