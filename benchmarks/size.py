"""How much code a jitted call with default settings hands to XLA, and how long that takes.

Compile time follows the number of fusions, which is exact for one version of JAX.
"""

import re
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

TIMES = np.linspace(0, 4, 60)


def decay(p, data):
    return p[0] * jnp.exp(-((TIMES / p[1]) ** 2)) + p[2] * TIMES + p[3] - data


def chain(x, b):
    return 3 * x + x**3 - jnp.roll(x, 1) - b


def with_gradient(layer):
    return jax.grad(lambda *data: jnp.sum(layer(*data) ** 2))


def wlcp(*data):
    return jaxlm.solve_batch(jaxlm.WLCP(*data)).x


def qp(q, P, A, lower, upper):
    return jaxlm.solve_batch(jaxlm.QP(P, q, A, lower, upper)).x


def fit(data):
    return jaxlm.solve_batch(jaxlm.LeastSquares(decay, (data,)), jaxlm.Shared(np.ones(4))).x


def root(b):
    return jaxlm.solve_batch(jaxlm.Equations(chain, (b,)), jaxlm.Shared(np.zeros(10))).x


# Each job's function, its number of instances, and the shapes of one instance's data.
JOBS = {
    "wLCP batch": (wlcp, 4096, [(12, 8), (12, 8), (12, 4), (12,), (8,)]),
    "QP layer with its gradient": (
        with_gradient(qp),
        128,
        [(32,), (32, 32), (48, 32), (48,), (48,)],
    ),
    "fit": (fit, 1024, [(60,)]),
    "root layer with its gradient": (with_gradient(root), 512, [(10,)]),
}


def compiled(fn, count, shapes):
    """The fusions, and the seconds that tracing and compiling took."""
    began = time.perf_counter()
    types = [jax.ShapeDtypeStruct((count, *shape), np.float64) for shape in shapes]
    text = jax.jit(fn).lower(*types).compile().as_text()
    return len(re.findall(r" fusion\(", text)), time.perf_counter() - began


def fusions(name):
    return compiled(*JOBS[name])[0]


def by_peers():
    """The same jobs, in the same order. The tests count fusions without these libraries."""
    import optimistix
    import peers
    import qpax

    def by_qpax(q, P, A, lower, upper):
        return qpax.solve_qp_primal(P, q, A[:16], upper[:16], A[16:], upper[16:], solver_tol=1e-8)

    def by_lm(data):
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        return optimistix.least_squares(decay, solver, jnp.ones(4), data, throw=False).value

    def by_newton(b):
        return peers.newton_on_equations(lambda x: chain(x, b), jnp.zeros(10))

    return [
        jax.vmap(lambda *data: peers.newton(jaxlm.WLCP(*data))[0]),
        with_gradient(jax.vmap(by_qpax)),
        jax.vmap(by_lm),
        with_gradient(jax.vmap(by_newton)),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}\n\n| job | fusions | first call (s) | the peer's (s) | ratio |")
    print("|---" * 5 + "|")
    for (name, (fn, *shapes)), peer in zip(JOBS.items(), by_peers(), strict=True):
        (_, theirs), (count, ours) = compiled(peer, *shapes), compiled(fn, *shapes)
        print(f"| {name} | {count} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.1f} |", flush=True)
