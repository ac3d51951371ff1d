"""Large sparse QPs and infeasible LPs beside PIQP, with default settings and in float64.

`--cases FOLDER` holds large_qp/*.mat and infeasible/*.mat (P, q, A, l, u). A QP counts as
solved if its relative primal residual, dual residual and duality gap are each below 1e-6.
"""

import sys

import jax
import numpy as np
import piqp
import scipy.io
import scipy.sparse
from timing import header, row, start, timed

import jaxlm

TOL, SHIFT = 1e-6, 0.1
ALLOWED_MISSES = 2  # By `--check`, in each set.
LONG_SECONDS = 60  # A longer first call is not repeated, so its time includes the compiling.


def read(path):
    data = scipy.io.loadmat(path)
    P, A = (scipy.sparse.csc_array(data[key], dtype=float) for key in "PA")
    q, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    return P, q, A, np.where(lower <= -1e20, -np.inf, lower), np.where(upper >= 1e20, np.inf, upper)


def _support(y, lower, upper):
    """The terms of uᵀmax(y, 0) + lᵀmin(y, 0)."""
    return y * np.where(y > 0, upper, np.where(y < 0, lower, 0))


def error(P, q, A, lower, upper, x, y):
    def relative(residual, *terms):
        return np.abs(residual).max() / (1 + max(np.abs(term).max() for term in terms))

    v, Px, pull = A @ x, P @ x, A.T @ y
    inside, bounded = np.clip(v, lower, upper), np.isfinite(_support(y, lower, upper))
    costs = x @ Px, q @ x, _support(y, lower, upper)[bounded].sum()
    return max(
        relative(v - inside, v, inside),
        relative(np.append(Px + q + pull, y[~bounded]), Px, q, pull),
        relative(sum(costs), *costs),
    )


def with_piqp(P, q, A, lower, upper):
    """A function that sets PIQP up and solves. The last n rows of A become its bounds on x."""
    m = A.shape[0] - len(q)
    rows, equal = A.tocsr()[:m], (lower == upper)[:m]
    E, G = (scipy.sparse.csc_matrix(rows[part]) for part in (equal, ~equal))
    sides = lower[:m][~equal], upper[:m][~equal], lower[m:], upper[m:]

    def run():
        solver = piqp.SparseSolver()
        solver.setup(scipy.sparse.csc_matrix(P), q, E, upper[:m][equal], G, *sides)
        status, result, y = solver.solve(), solver.result, np.zeros(m)
        y[equal], y[~equal] = result.y, result.z_u - result.z_l
        return status, result.x.copy(), np.append(y, result.z_bu - result.z_bl)

    return run


def solvable(options):
    columns = "entries", "steps", "error", "claimed", "first call (s)", "s", "PIQP error", "PIQP s"
    header("Maros–Mészáros QPs", "problem", *columns)
    table = []
    for path in sorted(options.cases.glob("large_qp/*.mat")):
        data = read(path)
        jax.clear_caches()
        sol, first = timed(run := lambda d=data: jaxlm.solve(jaxlm.QP(*d)))
        times = first, first if first > LONG_SECONDS else timed(run)[1]
        (_, *point), peer_seconds = timed(with_piqp(*data))
        ours, theirs = error(*data, np.asarray(sol.x), np.asarray(sol.y)), error(*data, *point)
        cells = sol.steps, f"{ours:.0e}", sol.success, f"{times[0]:.1f}", f"{times[1]:.3f}"
        row(path.stem, data[0].nnz + data[2].nnz, *cells, f"{theirs:.0e}", f"{peer_seconds:.3f}")
        false = (sol.success and not ours <= TOL) or sol.infeasible or sol.unbounded
        table.append([ours <= TOL and sol.success, false, theirs <= TOL, *times, peer_seconds])
    if not table:
        return True
    solved, false, by_peer, first, *seconds = np.array(table, float).T
    ours, theirs = np.exp(np.log(np.array(seconds) + SHIFT).mean(axis=1)) - SHIFT
    print(
        f"\nOf {len(table)}, jaxlm solves {solved.sum():.0f} with {false.sum():.0f} false claims, "
        f"and PIQP {by_peer.sum():.0f}. Shifted geometric means: {ours:.3f} s and {theirs:.3f} s "
        f"({ours / theirs:.1f}×). Median first call: {np.median(first):.1f} s."
    )
    return len(table) - solved.sum() <= ALLOWED_MISSES and not false.any()


def proves_infeasible(A, lower, upper, y):
    """Aᵀy = 0 beside the terms of each entry, and the bounds that y picks sum to less than 0."""
    exact = np.all(np.abs(A.T @ y) <= 1e-9 * (abs(A).T @ np.abs(y)))
    return exact and _support(y, lower, upper).sum() < 0


def infeasible(options):
    header("Infeasible LPs", "problem", "claimed", "confirmed", "first call (s)", "PIQP's status")
    table = []
    for path in sorted(options.cases.glob("infeasible/*.mat")):
        data = read(path)
        jax.clear_caches()
        sol, seconds = timed(lambda d=data: jaxlm.solve(jaxlm.QP(*d)))
        confirmed = proves_infeasible(*data[2:], np.asarray(sol.certificate.y))
        row(path.stem, sol.infeasible, confirmed, f"{seconds:.1f}", with_piqp(*data)()[0].name)
        table.append([confirmed, sol.success or sol.unbounded or sol.infeasible != confirmed])
    confirmed, false = np.array(table, int).reshape(-1, 2).sum(axis=0)
    print(f"\nOf {len(table)}, {confirmed} get a confirmed certificate, with {false} false claims.")
    return len(table) - confirmed <= ALLOWED_MISSES and not false


SECTIONS = {f.__name__: f for f in (solvable, infeasible)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    passed = [SECTIONS[section](options) for section in options.only]
    if options.check and not all(passed):
        sys.exit("jaxlm is below its marks")
