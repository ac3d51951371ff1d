"""Other solvers on batches of wLCPs. Each takes a batch and returns (x, s, y).

They get the best residual we know for them, Fischer–Burmeister at τ = 0 and power 1, and the
loosest stopping rule with which every instance reaches 1e-8.
"""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optimistix
import scipy.optimize

TOL = 1e-8


def _phi(x, s, w, xp=jnp):
    return x + s - xp.sqrt((x - s) ** 2 + 4 * w)


def _split(z, n):
    return z[..., :n], z[..., n : 2 * n], z[..., 2 * n :]


def _residual(z, p):
    x, s, y = _split(z, p.w.size)
    return jnp.concatenate([p.P @ x + p.Q @ s + p.R @ y - p.a, _phi(x, s, p.w)])


def _batched(run):
    def one(p):
        n = p.w.size
        return _split(run(jnp.concatenate([jnp.ones(2 * n), jnp.zeros(p.a.size - n)]), p), n)

    return jax.jit(jax.vmap(one))


class _Newton(optimistix.Newton):
    """Stops on the residual alone, as jaxlm does. The stock test also waits for a tiny step."""

    def terminate(self, fn, y, args, options, state, tags):
        return jnp.abs(fn(y, args)[0]).max() <= TOL, optimistix.RESULTS.successful


def _find_root(residual, z, p):
    return optimistix.root_find(residual, _Newton(TOL, TOL), z, p, max_steps=100, throw=False).value


@_batched
def optimistix_newton(z, p):
    return _find_root(_residual, z, p)


@_batched
def jaxopt_lm(z, p):
    options = {"solver": "cholesky", "materialize_jac": True, "damping_parameter": 1e-6}
    solver = jaxopt.LevenbergMarquardt(_residual, maxiter=100, tol=TOL, **options)
    return solver.run(z, p).params


@jax.jit
@jax.vmap
def optimistix_newton_without_s(p):
    """On a `CenteringQP`, with s eliminated by hand."""
    n = p.f.size

    def slack(z):
        return p.M @ z[:n] + p.f - z[n:] @ p.A

    def residual(z, _):
        return jnp.concatenate([_phi(z[:n], slack(z), p.w), p.A @ z[:n] - p.b])

    z = jnp.concatenate([jnp.ones(n), jnp.zeros(p.b.size)])
    z = _find_root(residual, z, None)
    return z[:n], slack(z), z[n:]


def scipy_loop(problems):
    def solve(P, Q, R, a, w):
        L, n = np.hstack([P, Q, R]), len(w)

        def value_and_jacobian(z):
            x, s, y = _split(z, n)
            slope = (x - s) / np.sqrt((x - s) ** 2 + 4 * w)
            pairs = np.hstack([np.diag(1 - slope), np.diag(1 + slope), np.zeros((n, len(y)))])
            return np.concatenate([L @ z - a, _phi(x, s, w, np)]), np.vstack([L, pairs])

        start = np.concatenate([np.ones(2 * n), np.zeros(len(a) - n)])
        return scipy.optimize.root(value_and_jacobian, start, jac=True, tol=1e-10).x

    arrays = map(np.asarray, jax.tree.leaves(problems))
    return _split(
        np.array([solve(*data) for data in zip(*arrays, strict=True)]), problems.w.shape[1]
    )
