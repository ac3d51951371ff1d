"""Time jaxlm on other workloads than the main benchmark's, in float64 and to 1e-8."""

import functools
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import piqp
import qpax
from timing import header, in_chunks, milliseconds, race, random_batch, row, sizes, start, violation

import jaxlm
from jaxlm import testproblems

TOL = 1e-8
solve_batch = functools.partial(jaxlm.solve_batch, tol=TOL)


def _cell(timing, errors, reference):
    ratio = timing.seconds / reference.seconds
    return f"{milliseconds(timing)} ({ratio:.1f}×, {np.mean(errors <= TOL):.1%})"


def with_qpax(p):
    n = p.f.size
    x, _, s, y, *_ = qpax.solve_qp(p.M, p.f, p.A, p.b, -jnp.eye(n), jnp.zeros(n), solver_tol=1e-11)
    return x, s, -y


def with_piqp(M, f, A, b):
    def solve(M, f, A, b):
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 1e-11
        settings.eps_rel = settings.eps_duality_gap_rel = 0
        solver.setup(M, f, A, b, x_l=np.zeros(len(f)))
        solver.solve()
        return solver.result.x.copy(), solver.result.z_bl.copy(), -solver.result.y

    return [np.array(part) for part in zip(*map(solve, M, f, A, b), strict=True)]


def zero_weights(options):
    header(
        "CenteringQP with w = 0: ms (time over jaxlm's, share solved)",
        "size",
        "jaxlm",
        "qpax",
        "PIQP loop",
    )
    for n, count in sizes(options, 3):
        p = random_batch(n, count, zero_share=1.0)
        on_host = [
            [np.asfortranarray(a) for a in np.asarray(part)] for part in (p.M, p.f, p.A, p.b)
        ]
        timings = race(
            {
                "jaxlm": lambda p=p: jax.tree.leaves(solve_batch(p))[:3],
                "qpax": functools.partial(jax.jit(in_chunks(with_qpax, n)), p),
                "PIQP": functools.partial(with_piqp, *on_host),
            }
        )
        cells = [
            _cell(t, violation(p.to_wlcp(), *t.result), timings["jaxlm"]) for t in timings.values()
        ]
        row(f"{n} × {count}", *cells)


def shared_matrices(options):
    header("WLCP: ms (time over the first, share solved)", "size", "own", "shared matrices")
    for n, count in sizes(options, 3):
        programs = random_batch(n, count)
        own, M, A = programs.to_wlcp(), programs.M[0], programs.A[0]
        x = jax.random.uniform(jax.random.key(1), (count, n))
        shared = jaxlm.CenteringQP(M, programs.f, A, x @ A.T, x * (x @ M + programs.f)).to_wlcp()
        timings = list(race({p: functools.partial(solve_batch, p) for p in (own, shared)}).values())
        row(f"{n} × {count}", *(_cell(t, t.result.residual, timings[0]) for t in timings))


def nonlinear(options):
    columns = "jaxlm", "optimistix Newton", "optimistix LM"
    header("Nonlinear batches: ms (time over jaxlm's, share solved)", "problem", *columns)
    count, rng = 16 if options.quick else 10_000, np.random.default_rng(0)
    newton, lm = optimistix.Newton(TOL, TOL), optimistix.LevenbergMarquardt(TOL, TOL)
    limits = {"max_steps": 100, "throw": False}

    ncp, starts = testproblems.smoothing_example(2)[0], jnp.asarray(rng.uniform(0, 10, (count, 4)))

    def root(solver, x0):
        def phi(x, _):
            return x + ncp.fn(x) - jnp.sqrt(x**2 + ncp.fn(x) ** 2 + 1e-300)

        return optimistix.root_find(phi, solver, x0, **limits).value

    runs = {
        s: functools.partial(jax.jit(jax.vmap(functools.partial(root, s))), starts)
        for s in (newton, lm)
    }
    timings = list(race({"jaxlm": lambda: solve_batch(ncp, starts).x} | runs).values())
    errors = [np.abs(np.minimum(t.result, ncp.fn(t.result.T).T)).max(axis=1) for t in timings]
    row(
        f"Kojima–Shindo × {count}",
        *(_cell(t, e, timings[0]) for t, e in zip(timings, errors, strict=True)),
    )


def small_solves(options):
    header("One small solve outside jit, repeated", "problem", "µs")
    cases = {
        "LCP, n = 2": (jaxlm.LCP([[2.0, 1], [1, 2]], [-4.0, 1]), None),
        "WLCP, n = 8": (testproblems.random_wlcp(jax.random.key(0), 8)[0], None),
        "Equations, n = 2": (
            jaxlm.Equations(lambda x, a: x**3 - a, (jnp.array([2.0, 3]),)),
            jnp.ones(2),
        ),
    }
    for name, case in cases.items():
        times = timeit.repeat(
            lambda case=case: jaxlm.solve(*case).x.block_until_ready(), number=200, repeat=15
        )
        row(name, f"{min(times) / 200 * 1e6:.0f}")


SECTIONS = {f.__name__: f for f in (zero_weights, shared_matrices, nonlinear, small_solves)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
