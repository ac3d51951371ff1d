"""Time derivatives: their cost over the solve alone, and a batched QP layer beside qpax.

Everything runs under `jit` in float64, and is differentiated in all of its data.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from timing import header, in_chunks, milliseconds, race, random_batch, row, sizes, start, timed

import jaxlm


def loss(problems, **options):
    return jnp.sum(jaxlm.solve_batch(problems, tol=1e-8, **options).x ** 2)


def cost_of_gradient(options):
    n, count = sizes(options, 2)[-1]
    programs, method = random_batch(n, count), jaxlm.Auto(fallbacks=False)
    value = functools.partial(loss, method=method)
    runs = {f: functools.partial(jax.jit(f), programs) for f in (value, jax.value_and_grad(value))}
    alone, both = race(runs).values()
    header(f"CenteringQP, n = {n} × {count}: ms", "solve", "with gradient", "ratio")
    row(milliseconds(alone), milliseconds(both), f"{both.seconds / alone.seconds:.2f}×")


def _objective(x):
    return jnp.sum(x**2), x


def as_qp(P, q, A, b, G, h):
    lower, upper = jnp.hstack([b, jnp.full_like(h, -jnp.inf)]), jnp.hstack([b, h])
    return _objective(
        jaxlm.solve_batch(jaxlm.QP(P, q, jnp.hstack([A, G]), lower, upper), tol=1e-8).x
    )


def with_qpax(*data):
    solve = functools.partial(qpax.solve_qp_primal, solver_tol=1e-10, target_kappa=1e-8)
    return _objective(in_chunks(solve, data[1].shape[1])(*data))


def qp_layer(options):
    columns = (
        "jaxlm (ms)",
        "qpax (ms)",
        "ratio",
        "largest gap in x",
        "median gap in ∂/∂q",
        "qpax's NaN",
    )
    header("A QP layer with n/2 equations and n inequalities, both ways", "size", *columns)
    for n, count in sizes(options, 2):
        rng = np.random.default_rng(0)
        root, A, G = (rng.normal(size=(count, rows, n)) / n**0.5 for rows in (n, n // 2, n))
        x = rng.normal(size=(count, n, 1))
        P, q = root @ root.mT + 0.1 * np.eye(n), rng.normal(size=(count, n))
        data = [
            jnp.asarray(a)
            for a in (P, q, A, (A @ x)[..., 0], G, (G @ x)[..., 0] + rng.random((count, n)))
        ]
        layers = [jax.jit(jax.grad(f, range(6), has_aux=True)) for f in (as_qp, with_qpax)]
        ours, theirs = race({f: functools.partial(f, *data) for f in layers}).values()
        (our_gradients, our_x), (their_gradients, their_x) = ours.result, theirs.result
        gaps = np.abs(np.asarray(our_gradients[1] - their_gradients[1])).max(axis=1)
        accuracy = f"{np.nanmax(np.abs(our_x - their_x)):.0e}", f"{np.nanmedian(gaps):.0e}"
        times = milliseconds(ours), milliseconds(theirs), f"{theirs.seconds / ours.seconds:.1f}×"
        row(f"{n} × {count}", *times, *accuracy, np.isnan(gaps).sum())


def first_call(options):
    n, count = (4, 16) if options.quick else (32, 128)
    bounds = -np.eye(n), np.zeros(n)

    def ours(method, programs):
        return jaxlm.solve_batch(programs, method=method).x.sum()

    def theirs(p):
        layer = in_chunks(lambda *data: qpax.solve_qp_primal(*data, *bounds), n)
        return layer(p.M, p.f, p.A, p.b).sum()

    layers = {
        "qpax": theirs,
        "jaxlm": functools.partial(ours, None),
        "Auto(fallbacks=False)": functools.partial(ours, jaxlm.Auto(fallbacks=False)),
    }
    programs, seconds = random_batch(n, count), []
    for layer in layers.values():
        jax.clear_caches()
        seconds.append(timed(functools.partial(jax.jit(jax.grad(layer)), programs))[1])
    header(f"First call of a jitted gradient, CenteringQP, n = {n} × {count}: s", *layers)
    row(*(f"{time:.1f} ({time / seconds[0]:.1f}×)" for time in seconds))


SECTIONS = {f.__name__: f for f in (first_call, cost_of_gradient, qp_layer)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
