"""Time batches of three-dimensional contact problems beside projected Gauss–Seidel in JAX.

Both run in float64 until FCLIB's measure is below 1e-8, which NumPy checks.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from cases import contact_error
from timing import header, milliseconds, race, row, start

import jaxlm

TOL, MOST_SWEEPS, SWEEPS_PER_CHECK = 1e-8, 5000, 5


def random_contacts(count, contacts, freedom):
    """W = JJᵀ for a normal J, with this many degrees of freedom for each row."""
    rng, n = np.random.default_rng(0), 3 * contacts
    J = rng.normal(size=(count, n, round(freedom * n))) / (freedom * n) ** 0.5
    q = (J @ rng.normal(size=(count, J.shape[2], 1)))[..., 0]
    return J @ J.mT, q, rng.uniform(0.1, 1, (count, contacts))


def gauss_seidel(W, q, mu):
    """Each contact in turn: a step in the normal direction, then one projected on the disc."""
    rows, offsets = W.reshape(len(mu), 3, -1), q.reshape(-1, 3)
    diagonal = jnp.diagonal(W).reshape(-1, 3)

    def relax(i, r):
        u, old = rows[i] @ r.ravel() + offsets[i], r[i]
        normal = jnp.maximum(old[0] - u[0] / diagonal[i, 0], 0)
        u += jax.lax.dynamic_index_in_dim(rows[i], 3 * i, 1, False) * (normal - old[0])
        tangent = old[1:] - u[1:] / diagonal[i, 1:].max()
        shrink = jnp.minimum(1, mu[i] * normal / jnp.maximum(jnp.linalg.norm(tangent), 1e-300))
        return r.at[i].set(jnp.append(normal, shrink * tangent))

    def sweeps(state):
        r = jax.lax.fori_loop(
            0, SWEEPS_PER_CHECK * len(mu), lambda k, r: relax(k % len(mu), r), state[0]
        )
        return r, state[1] + SWEEPS_PER_CHECK

    def going(state):
        r = state[0].ravel()
        return (contact_error(r, W @ r + q, q, mu, jnp) > TOL) & (state[1] < MOST_SWEEPS)

    return jax.lax.while_loop(going, sweeps, (jnp.zeros_like(offsets), 0))[0].ravel()


def compare(count, contacts, freedom):
    W, q, mu = data = random_contacts(count, contacts, freedom)
    problems = jaxlm.FrictionContact(*data)

    def ours(problems):
        return jaxlm.solve_batch(problems).x

    def peer(size, p):
        return jax.lax.map(lambda one: gauss_seidel(*one), (p.W, p.q, p.mu), batch_size=size)

    solvers = {"jaxlm": ours, "jaxlm inside jit": jax.jit(ours)}
    solvers |= {
        f"Gauss–Seidel in chunks of {s or 1}": jax.jit(functools.partial(peer, s))
        for s in (None, 16)
    }
    timings = race({name: functools.partial(run, problems) for name, run in solvers.items()}, 3)
    fastest = min(timing.seconds for name, timing in timings.items() if "jaxlm" not in name)
    title = f"{contacts} contacts × {count}, with W of rank {round(3 * contacts * min(freedom, 1))}"
    header(title, "solver", "ms", "ratio", "solved", "compile (s)")
    for name, timing in timings.items():
        r = np.asarray(timing.result)
        errors = np.array(list(map(contact_error, r, (W @ r[..., None])[..., 0] + q, q, mu)))
        cells = f"{fastest / timing.seconds:.1f}×", f"{np.mean(errors <= TOL):.2%}"
        row(name, milliseconds(timing), *cells, f"{timing.compile_seconds:.1f}")


if __name__ == "__main__":
    options = start(__doc__)
    for contacts in [2] if options.quick else [4, 16]:
        for freedom in [1.5] if options.quick else [1.5, 0.5]:
            compare(16 if options.quick else 4096, contacts, freedom)
