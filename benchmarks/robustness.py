"""Score jaxlm beside SciPy and optimistix on hard problems, all with their default settings.

The folder holds lcp/*.npz (M, q, solvable), qp/*.npz (P, q, r, A, l, u, opt), nist/*.dat and
friction/*.npz (W as CSR, q, mu). The minpack and generated suites need no files. Peers get exact
Jacobians and tight tolerances.

Each suite is scored as published, and again with every row and unknown in a random unit. jaxlm is
also scored in float32, on the problems as published, where the checks ask for fewer digits.
"""

import argparse
import functools
import os
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from cases import SUITES, RandomUnits

import jaxlm

# How many solvable cases jaxlm may miss under --check.
ALLOWED_MISSES = {"lcp": 0, "qp": 0, "nist": 1, "friction": 0, "minpack": 3, "generated": 3}
# Random units lie between 10^−DECADES and 10^DECADES, and may cost this fraction of the problems.
DECADES, ALLOWED_LOSS = 4, 1 / 50


def with_jaxlm(case):
    solution = jaxlm.solve(case.problem, case.x0)
    z = solution.x if solution.y is None else np.concatenate([solution.x, solution.y])
    return np.asarray(z), bool(solution.success), f"{solution.steps} steps, {solution.residual:.0e}"


def in_float32(case):
    """The case with its data rounded, and its answer checked to what single precision can give."""

    def rounded(leaf):
        return np.float32(leaf) if np.asarray(leaf).dtype == np.float64 else leaf

    checks = {
        name: check and (lambda z, check=check: check(np.float64(z), single=True))
        for name, check in (("is_correct", case.is_correct), ("is_valid", case.is_valid))
    }
    problem, x0 = jax.tree.map(rounded, (case.problem, case.x0))
    return case._replace(name=f"{case.name} in float32", problem=problem, x0=x0, **checks)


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


def outcome(solver, case, verbose):
    """Whether the case is solved, and whether success is claimed falsely."""
    z, claimed, detail = SOLVERS[solver](case)
    correct = bool(case.is_correct(z))
    # A peer gets credit for a right answer that it does not claim; jaxlm does not.
    counted = case.solvable and correct and (claimed or solver != "jaxlm")
    false_claim = claimed and not (case.is_valid or case.is_correct)(z)
    if verbose or (solver == "jaxlm" and (false_claim or (case.solvable and not counted))):
        print(f"  {solver} on {case.name}: {correct=}, {claimed=}, {detail}", file=sys.stderr)
    return counted, false_claim


def score(solver, published, rescaled, verbose, single):
    """The counts of solved cases and of false claims, with a row for each variant."""
    counts = np.zeros((3 if solver == "jaxlm" and single else 2, 2), int)
    for index, (plain, other) in enumerate(zip(published, rescaled, strict=True), 1):
        other = other._replace(name=f"{other.name} in random units")
        counts[:2] += [outcome(solver, case, verbose) for case in (plain, other)]
        if solver == "jaxlm" and single:
            with jax.enable_x64(False):
                counts[2] += outcome(solver, in_float32(plain), verbose)
        if index % 16 == 0:  # A process can hold only so much compiled code.
            jax.clear_caches()
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("cases"))
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--float32", nargs="*", choices=SUITES, default=list(SUITES))
    parser.add_argument("--check", action="store_true", help="fail if jaxlm is below its marks")
    parser.add_argument("--verbose", action="store_true", help="print every case")
    parser.add_argument("--seed", type=int, default=0, help="of the random units")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Nearly all the time goes on compiling small problems, and none of it is measured.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11, 1):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    warnings.simplefilter("ignore", RuntimeWarning)

    print("Solved (false claims of success), as published / in random units / in float32\n")
    print(f"| suite | solvable | {' | '.join(options.solvers)} |")
    print("|---" * (2 + len(options.solvers)) + "|")
    passed, total, lost = True, 0, 0
    for suite in options.suites:
        published, rescaled = (
            list(SUITES[suite](options.folder, RandomUnits(decades, options.seed)))
            for decades in (0, DECADES)
        )
        if not published:
            continue
        solvable, cells = sum(case.solvable for case in published), []
        for solver in options.solvers:
            if solver == "hybr" and suite == "nist":  # It needs a square system.
                cells.append("n/a")
                continue
            counts = score(solver, published, rescaled, options.verbose, suite in options.float32)
            cells.append(" / ".join(f"{solved} ({false})" for solved, false in counts))
            if solver == "jaxlm":
                passed &= (
                    solvable - counts[0, 0] <= ALLOWED_MISSES[suite] and not counts[:, 1].any()
                )
                total, lost = total + solvable, lost + max(counts[0, 0] - counts[1, 0], 0)
        print(f"| {suite} | {solvable} of {len(published)} | {' | '.join(cells)} |", flush=True)
    if options.check and not (passed and lost <= ALLOWED_LOSS * total):
        sys.exit("jaxlm is below its marks")


if __name__ == "__main__":
    main()
