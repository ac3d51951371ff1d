"""Time batches of ordinary QPs with default settings beside daqp and moreau, in float64.

The walking controller needs FOLDER/mpc/LIPMWALK.npz (P, q, G, h), which `--cases FOLDER` names.
"""

import functools

import daqp
import jax
import moreau
import numpy as np
from timing import dense_qps, header, milliseconds, race, row, sizes, start

import jaxlm

TOL = 1e-8


def _one_by_one(P, q, A, lower, upper):
    """Each instance's arrays, laid out beforehand so that no peer pays for a copy."""
    shapes = [(len(q), *a.shape[-rank:]) for a, rank in [(P, 2), (q, 1), (A, 2), (upper, 1)]]
    whole = map(np.broadcast_to, (P, q, A, upper, lower), [*shapes, shapes[-1]])
    return [[np.array(part) for part in instance] for instance in zip(*whole, strict=True)]


def daqp_loop(*data):
    instances = _one_by_one(*data)
    *_, upper, lower = instances[0]
    sense = np.where(lower == upper, 5, 0).astype(np.intc)  # 5 marks an equation.

    def each_anew():
        return [daqp.solve(*instance, sense, primal_tol=TOL) for instance in instances]

    def by_updates():
        model, results = daqp.Model(), []
        model.setup(*instances[0], sense)
        model.settings = {"primal_tol": TOL}
        for _, q, _, upper, lower in instances:
            model.update(f=q, bupper=upper, blower=lower)
            results.append(model.solve())
        return results

    def run():
        results = by_updates() if data[0].ndim == 2 else each_anew()
        return [result[0] for result in results], [result[3]["lam"] for result in results]

    return run


def moreau_batch(P, q, A, lower, upper):
    """It takes equations and then upper bounds, in the order that these programs have."""
    (m, n), equations = A.shape[-2:], int(np.sum(lower == upper) // len(q))
    cones = moreau.Cones(num_zero_cones=equations, num_nonneg_cones=m - equations)
    settings = moreau.Settings(solver="active_set", device="cpu", batch_size=len(q))
    patterns = [part for k in (n, m) for part in (n * np.arange(k + 1), np.tile(np.arange(n), k))]
    solver = moreau.CompiledSolver(n, m, *patterns, cones, settings)
    values = [matrix.reshape(*matrix.shape[:-2], -1) for matrix in (P, A)]

    def run():
        solver.setup(*values)
        solution = solver.solve(q, upper)
        return solution.x, solution.z

    return run


def violation(P, q, A, lower, upper, x, y):
    x, y = np.asarray(x), np.asarray(y)
    v = (A @ x[..., None])[..., 0]
    gradient = (P @ x[..., None] + A.mT @ y[..., None])[..., 0] + q
    return np.abs(np.hstack([gradient, v - np.clip(v + y, lower, upper)])).max(axis=1)


def _with_jaxlm(problems):
    solution = jaxlm.solve_batch(problems)
    return solution.x, solution.y


def compare(title, data):
    problems = jaxlm.QP(*data)
    timings = race(
        {
            "jaxlm": functools.partial(_with_jaxlm, problems),
            "jaxlm inside jit": functools.partial(jax.jit(_with_jaxlm), problems),
            "jaxlm without kernels": jaxlm.without_kernels()(lambda: _with_jaxlm(problems)),
            "daqp": daqp_loop(*data),
            "moreau": moreau_batch(*data),
        },
        rounds=4,
    )
    fastest = min(timings["daqp"].seconds, timings["moreau"].seconds)
    header(title, "solver", "ms", "ratio", "solved", "worst error", "compile (s)")
    for name, timing in timings.items():
        errors = violation(*data, *timing.result)
        accuracy = f"{np.mean(errors <= TOL):.1%}", f"{errors.max():.0e}"
        ratio = f"{fastest / timing.seconds:.2f}×"
        row(name, milliseconds(timing), ratio, *accuracy, f"{timing.compile_seconds:.1f}")


def dense(options):
    for n, count in sizes(options, 3):
        compare(f"Dense QPs, n = {n} × {count}", dense_qps(n, count))


def cart_controller(horizon, count):
    """Steer a cart home from far away, so that its limits on force and speed are often active."""
    steps, rng = np.tril(np.ones((horizon, horizon))), np.random.default_rng(0)
    speed, position = 0.1 * steps, 0.01 * steps @ steps
    starts = rng.uniform([-3, -0.5], [3, 0.5], (count, 2))
    drift = starts[:, :1] + 0.1 * starts[:, 1:] * np.arange(1, horizon + 1)
    ones, eye = np.ones((count, horizon)), np.eye(horizon)
    upper = np.hstack([ones, ones, ones - starts[:, 1:], ones + starts[:, 1:]])
    A = np.vstack([eye, -eye, speed, -speed])
    return position.T @ position + 0.1 * eye, drift @ position, A, np.full(len(A), -np.inf), upper


def controllers(options):
    for horizon, count in [] if options.quick else [(30, 1000), (100, 300)]:
        title = f"A cart with a horizon of {horizon} × {count}, with shared matrices"
        compare(title, cart_controller(horizon, count))
    path = options.cases / "mpc" / "LIPMWALK.npz"
    if not path.exists():
        print(f"\nThe walking controller is left out: there is no {path}.")
        return
    P, q, G, h = (np.load(path)[key] for key in "PqGh")
    scales = np.random.default_rng(0).uniform(0.9, 1.1, (34 * len(q), 1))
    batch = P, np.tile(q, (34, 1)) * scales, G, np.full(len(G), -np.inf), np.tile(h, (34, 1))
    compare(f"A walking controller × {len(scales)}, with shared matrices", batch)

    def step(last, now):
        solution = jaxlm.solve(jaxlm.QP(P, now[0], G, upper=now[1]), last)
        return solution, solution.success

    first, scan = step(None, (q[0], h[0]))[0], jax.jit(functools.partial(jax.lax.scan, step))
    (timing,) = race({"": lambda: scan(first, (batch[1], batch[4]))[1]}).values()
    header("Its time steps inside scan, each started from the last", "µs each", "solved")
    row(f"{1e6 * timing.seconds / len(scales):.0f}", f"{np.mean(timing.result):.1%}")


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


SECTIONS = {f.__name__: f for f in (dense, controllers, infeasible)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
