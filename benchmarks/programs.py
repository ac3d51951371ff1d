"""Time batches of ordinary QPs beside Python loops over daqp and PIQP, in float64 and to 1e-8.

The controller needs FOLDER/mpc/LIPMWALK.npz (P, q, G, h), which `--cases FOLDER` names.
"""

import functools

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import piqp
from timing import header, milliseconds, race, row, sizes, start

import jaxlm

TOL = 1e-8
solve_batch = functools.partial(jaxlm.solve_batch, tol=TOL)


def dense_qps(n, count):
    """P = BBᵀ/n + 0.1 I, with n/2 equations and n inequalities that a random point meets."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(count, n, n)), rng.normal(size=(count, n // 2 + n, n))
    upper = (A @ rng.normal(size=(count, n, 1)))[..., 0]
    upper[:, n // 2 :] += rng.random((count, n))
    lower = np.where(np.arange(n // 2 + n) < n // 2, upper, -np.inf)
    return root @ root.mT / n + 0.1 * np.eye(n), rng.normal(size=(count, n)), A, lower, upper


def _one_by_one(P, q, A, lower, upper):
    """Each instance's arrays, laid out beforehand so that no peer pays for a copy."""
    shapes = [(len(q), *a.shape[-rank:]) for a, rank in [(P, 2), (q, 1), (A, 2), (upper, 1)]]
    whole = map(np.broadcast_to, (P, q, A, upper, lower), [*shapes, shapes[-1]])
    return [[np.array(part) for part in instance] for instance in zip(*whole, strict=True)]


def daqp_loop(*data):
    instances = _one_by_one(*data)
    *_, upper, lower = instances[0]
    sense = np.where(lower == upper, 5, 0).astype(np.intc)  # 5 marks an equation.

    def run():
        results = [daqp.solve(*instance, sense, primal_tol=TOL) for instance in instances]
        return [result[0] for result in results], [result[3]["lam"] for result in results]

    return run


def piqp_loop(*data):
    instances = []
    for P, q, A, upper, lower in _one_by_one(*data):
        m = np.sum(lower == upper)
        parts = P, q, A[:m], upper[:m], A[m:], lower[m:], upper[m:]
        instances.append([np.asfortranarray(part) for part in parts])

    def solve(instance):
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = TOL / 100
        settings.eps_rel = settings.eps_duality_gap_rel = 0
        solver.setup(*instance)
        solver.solve()
        return solver.result.x.copy(), np.append(solver.result.y, solver.result.z_u)

    return lambda: list(zip(*map(solve, instances), strict=True))


def violation(P, q, A, lower, upper, x, y):
    x, y = np.asarray(x), np.asarray(y)
    v = (A @ x[..., None])[..., 0]
    gradient = (P @ x[..., None] + A.mT @ y[..., None])[..., 0] + q
    return np.abs(np.hstack([gradient, v - np.clip(v + y, lower, upper)])).max(axis=1)


def _with_jaxlm(problems):
    solution = solve_batch(problems)
    return solution.x, solution.y


def compare(title, data):
    problems = jaxlm.QP(*data)
    timings = race(
        {
            "jaxlm": functools.partial(_with_jaxlm, problems),
            "jaxlm inside jit": functools.partial(jax.jit(_with_jaxlm), problems),
            "jaxlm without kernels": jaxlm.without_kernels()(lambda: _with_jaxlm(problems)),
            "daqp loop": daqp_loop(*data),
            "PIQP loop": piqp_loop(*data),
        }
    )
    fastest = min(timings["daqp loop"].seconds, timings["PIQP loop"].seconds)
    header(title, "solver", "ms", "ratio", "solved", "worst error", "compile (s)")
    for name, timing in timings.items():
        errors = violation(*data, *timing.result)
        accuracy = f"{np.mean(errors <= TOL):.1%}", f"{errors.max():.0e}"
        ratio = f"{fastest / timing.seconds:.2f}×"
        row(name, milliseconds(timing), ratio, *accuracy, f"{timing.compile_seconds:.1f}")


def dense(options):
    for n, count in sizes(options, 3):
        compare(f"Dense QPs, n = {n} × {count}", dense_qps(n, count))


def controller(options):
    path = options.cases / "mpc" / "LIPMWALK.npz"
    if not path.exists():
        print(f"\nThe controller is left out: there is no {path}.")
        return
    P, q, G, h = (np.load(path)[key] for key in "PqGh")
    scales = np.random.default_rng(0).uniform(0.9, 1.1, (34 * len(q), 1))
    batch = P, np.tile(q, (34, 1)) * scales, G, np.full(len(G), -np.inf), np.tile(h, (34, 1))
    compare(f"A walking controller × {len(scales)}, with shared matrices", batch)

    cold, warm, previous = [], [], None
    for problem in (
        jaxlm.QP(P, now, G, upper=jnp.asarray(limits)) for now, limits in zip(q, h, strict=True)
    ):
        cold.append(jaxlm.solve(problem).raise_for_status().stats.factorisations)
        previous = jaxlm.solve(problem, previous).raise_for_status()
        warm.append(previous.stats.factorisations)
    header("Its factorisations for each time step, besides that of P", "cold", "warm")
    row(f"{np.mean(cold[1:]):.2f}", f"{np.mean(warm[1:]):.2f}")


def _spoilt_qps(n, count, share):
    """The last row is minus the sum of the three before it, and its bound may contradict them."""
    P, q, A, lower, upper = dense_qps(n, count)
    A[:, -1] = -A[:, -4:-1].sum(axis=1)
    upper[:, -1] = -upper[:, -4:-1].sum(axis=1) + np.where(
        np.arange(count) % 10 < 10 * share, -1, 4
    )
    return jaxlm.QP(P, q, A, lower, upper)


def _spoilt_lcps(n, count, share):
    """M is semidefinite with M1 = 0, so the problem is infeasible if q sums to less than 0."""
    rng = np.random.default_rng(0)
    root, q = rng.normal(size=(count, n, 2 * n)), rng.normal(size=(count, n))
    root, q = root - root.mean(axis=1, keepdims=True), q - q.mean(axis=1, keepdims=True)
    signs = np.where(np.arange(count) % 10 < 10 * share, -1, 1)
    return jaxlm.LCP(root @ root.mT / n, q + 0.3 * signs[:, None])


def infeasible(options):
    columns = "size", "clean (ms)", "10% infeasible (ms)", "ratio", "proved", "solved"
    header("Batches with infeasible instances", "problem", *columns)
    for name, make in {"QP": _spoilt_qps, "LCP": _spoilt_lcps}.items():
        for n, count in sizes(options, 3):
            runs = {s: functools.partial(jaxlm.solve_batch, make(n, count, s)) for s in (0, 0.1)}
            clean, spoilt = race(runs).values()
            shares = (
                f"{np.mean(a):.1%}" for a in (spoilt.result.infeasible, spoilt.result.success)
            )
            times = milliseconds(clean), milliseconds(spoilt)
            row(name, f"{n} × {count}", *times, f"{spoilt.seconds / clean.seconds:.1f}×", *shares)


SECTIONS = {f.__name__: f for f in (dense, controller, infeasible)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
