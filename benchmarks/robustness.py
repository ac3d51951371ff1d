"""Score jaxlm beside SciPy and optimistix on hard problems, all with their default settings.

The folder holds lcp/*.npz (M, q, solvable), qp/*.npz (P, q, r, A, l, u, opt) and nist/*.dat. The
minpack and generated suites need no files. Peers get exact Jacobians and tight tolerances.
"""

import argparse
import functools
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from cases import SUITES

import jaxlm

# How many solvable cases jaxlm may miss under --check.
ALLOWED_MISSES = {"lcp": 0, "qp": 0, "nist": 1, "minpack": 3, "generated": 3}


def with_jaxlm(case):
    solution = jaxlm.solve(case.problem, case.x0)
    z = solution.x if solution.y is None else np.concatenate([solution.x, solution.y])
    return np.asarray(z), bool(solution.success), f"{solution.steps} steps, {solution.residual:.0e}"


def with_scipy(method, case):
    fn = functools.partial(case.residual, xp=np)
    jacobian = jax.jit(jax.jacfwd(functools.partial(case.residual, xp=jnp)))
    if method == "least_squares":
        tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
        result = scipy.optimize.least_squares(fn, case.start, jacobian, max_nfev=1000, **tolerances)
    else:
        options = {"maxfev": 5000} if method == "hybr" else {"maxiter": 1000, "ftol": 1e-14}
        result = scipy.optimize.root(
            fn, case.start, jac=jacobian, method=method, tol=1e-14, options=options
        )
    return result.x, result.success, ""


def with_optimistix(case):
    import optimistix

    solver = optimistix.LevenbergMarquardt(rtol=1e-12, atol=1e-12)
    run = optimistix.least_squares if case.is_valid else optimistix.root_find
    start = jnp.asarray(case.start)
    result = run(lambda z, _: case.residual(z, jnp), solver, start, max_steps=1000, throw=False)
    return np.asarray(result.value), bool(result.result == optimistix.RESULTS.successful), ""


SOLVERS = {
    "jaxlm": with_jaxlm,
    **{name: functools.partial(with_scipy, name) for name in ("hybr", "lm", "least_squares")},
    "optimistix": with_optimistix,
}


def score(solver, cases, verbose):
    """Return how many cases are solved, and how many claims of success are false."""
    solved = false_claims = 0
    for case in cases:
        z, claimed, detail = SOLVERS[solver](case)
        correct = bool(case.is_correct(z))
        # A peer gets credit for a right answer that it does not claim; jaxlm does not.
        counted = case.solvable and correct and (claimed or solver != "jaxlm")
        solved += counted
        false_claims += claimed and not (case.is_valid or case.is_correct)(z)
        if verbose or (solver == "jaxlm" and case.solvable and not counted):
            print(f"  {solver} on {case.name}: {correct=}, {claimed=}, {detail}", file=sys.stderr)
    jax.clear_caches()
    return solved, false_claims


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("cases"))
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--check", action="store_true", help="fail if jaxlm is below its marks")
    parser.add_argument("--verbose", action="store_true", help="print every case")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)

    print("Solved (false claims of success)\n")
    print(f"| suite | solvable | {' | '.join(options.solvers)} |")
    print("|---" * (2 + len(options.solvers)) + "|")
    passed = True
    for suite in options.suites:
        cases = list(SUITES[suite](options.folder))
        if not cases:
            continue
        solvable, cells = sum(case.solvable for case in cases), []
        for solver in options.solvers:
            if solver == "hybr" and suite == "nist":  # It needs a square system.
                cells.append("n/a")
                continue
            solved, false_claims = score(solver, cases, options.verbose)
            cells.append(f"{solved} ({false_claims})")
            if solver == "jaxlm":
                passed &= solvable - solved <= ALLOWED_MISSES[suite] and not false_claims
        print(f"| {suite} | {solvable} of {len(cases)} | {' | '.join(cells)} |", flush=True)
    if options.check and not passed:
        sys.exit("jaxlm is below its marks")


if __name__ == "__main__":
    main()
