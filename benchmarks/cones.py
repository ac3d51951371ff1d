"""Nearest correlation matrices beside Clarabel and SCS, and random monotone semidefinite problems.

The nearest correlation matrix to G minimises ‖X − G‖ over X ⪰ 0 with a unit diagonal.
"""

import clarabel
import jax
import numpy as np
import scipy.sparse
import scs
from timing import header, milliseconds, race, row, start

import jaxlm

TOL = 1e-8


def _with_jaxlm(problems):
    solution = jaxlm.solve_batch(problems)
    return solution.x, solution.y


def clarabel_loop(A, targets):
    (k, n), settings = A.shape, clarabel.DefaultSettings()
    settings.verbose, settings.chordal_decomposition_enable = False, False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-13  # X's error is about the root of the gap.
    P, rows = (scipy.sparse.csc_matrix(a) for a in (np.eye(n), np.vstack([A, -np.eye(n)])))
    cones, b = [clarabel.ZeroConeT(k), clarabel.PSDTriangleConeT(k)], np.r_[np.ones(k), np.zeros(n)]
    found = [clarabel.DefaultSolver(P, -g, rows, b, cones, settings).solve() for g in targets]
    return np.array([each.x for each in found]), -np.array([each.z[:k] for each in found])


def scs_loop(A, targets):
    """It keeps its factors, and reads the lower triangle by columns."""
    k, n = A.shape
    by_columns = np.eye(n)[np.lexsort(np.tril_indices(k))]
    P, rows = (scipy.sparse.csc_matrix(a) for a in (np.eye(n), np.vstack([A, -by_columns])))
    data = {"P": P, "A": rows, "b": np.r_[np.ones(k), np.zeros(n)], "c": -targets[0]}
    solver = scs.SCS(data, {"z": k, "s": [k]}, eps_abs=TOL / 2, eps_rel=0, verbose=False)
    found = []
    for target in targets:
        solver.update(c=-target)
        found.append(solver.solve(warm_start=False))
    return np.array([each["x"] for each in found]), -np.array([each["y"][:k] for each in found])


def error(G, x, y):
    """The solution is the projection of G + diag(y) on the cone, and has a unit diagonal."""
    X, eye = np.asarray(jaxlm.smat(x)), np.eye(G.shape[-1])
    values, Q = np.linalg.eigh(G + np.asarray(y)[..., None] * eye)
    misfit = X - Q * np.maximum(values, 0)[:, None] @ Q.mT
    return np.abs(np.concatenate([misfit, (X - 1) * eye], axis=1)).max(axis=(1, 2))


def correlations(options):
    k, count = (3, 8) if options.quick else (10, 1000)
    G = np.tril(np.random.default_rng(0).uniform(-1, 1, (count, k, k)), -1)
    G, n = G + G.mT + np.eye(k), k * (k + 1) // 2
    A, targets = np.eye(n)[np.equal(*np.tril_indices(k))], np.asarray(jaxlm.svec(G))
    # Ax = 1 and x − s − Aᵀy = svec(G).
    P, Q, R = np.vstack([A, np.eye(n)]), -np.eye(n + k, n, -k), np.pad(-A.T, ((k, 0), (0, 0)))
    problems = jaxlm.WLCP(P, Q, R, np.c_[np.ones((count, k)), targets], 0, [jaxlm.PSD(k)])
    jitted = jax.jit(_with_jaxlm)
    runs = {"jaxlm": lambda: _with_jaxlm(problems), "jaxlm inside jit": lambda: jitted(problems)}
    runs |= {"Clarabel": lambda: clarabel_loop(A, targets), "SCS": lambda: scs_loop(A, targets)}
    timings = race(runs, rounds=3, patience=3)
    fastest = min(timings["Clarabel"].seconds, timings["SCS"].seconds)
    columns = "ms", "ratio", "within 1e-7", "worst error", "compile (s)"
    header(f"{count} nearest correlation matrices of order {k}", "solver", *columns)
    for name, timing in timings.items():
        errors = error(G, *timing.result)
        accuracy = f"{np.mean(errors <= 10 * TOL):.1%}", f"{errors.max():.0e}"
        ratio = f"{fastest / timing.seconds:.2f}×"
        row(name, milliseconds(timing), ratio, *accuracy, f"{timing.compile_seconds:.1f}")


def monotone(options):
    header("Random monotone wLCPs, half with w = 0", "order", "solved", "steps", "worst error in x")
    for k, count in [(2, 8)] if options.quick else [(3, 1000), (10, 400), (20, 200)]:

        def draw(key, w, k=k):
            return jaxlm.testproblems.random_cone_wlcp(key, [jaxlm.PSD(k)], k // 2, w=w)

        keys = jax.random.split(jax.random.key(0), count)
        problems, known = jax.jit(jax.vmap(draw))(keys, np.arange(count) % 2 * 1.0)
        sols = jaxlm.solve_batch(problems)
        worst = np.abs(sols.x - known.x)[sols.success].max()
        row(k, f"{np.mean(sols.success):.1%}", f"{np.mean(sols.steps):.1f}", f"{worst:.0e}")


SECTIONS = {f.__name__: f for f in (correlations, monotone)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
