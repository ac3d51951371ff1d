"""Time and peak memory of large single problems, each in a process of its own."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import jax
import scipy.sparse
from timing import header, row, start, timed

import jaxlm
from jaxlm import testproblems


def _measure(name, n, choice):
    jax.config.update("jax_enable_x64", True)
    if name == "wlcp":
        problem, x0, options = (
            testproblems.random_wlcp(jax.random.key(0), n)[0],
            None,
            {"method": choice},
        )
    else:
        (problem, x0), options = testproblems.luksan_ncp(name, n), {"linear_solver": choice}
    _, first = timed(lambda: jaxlm.solve(problem, x0, tol=1e-8, **options))
    solution, seconds = timed(lambda: jaxlm.solve(problem, x0, tol=1e-8, **options))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return seconds, first, gigabytes, int(solution.raise_for_status().steps)


def measure(*case):
    """Seconds for a solve, seconds for the first call, the process's peak GB, and steps."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, *case).result()


def against_dense(options):
    n, small = (400, 40) if options.quick else (10_000, 4000)
    columns = "steps", "Sparse (s)", "first call (s)", f"Dense at {small} (s)", "ratio, Dense ∝ n³"
    header(f"Lukšan NCPs at n = {n}", "system", *columns)
    for name in testproblems.LUKSAN_SYSTEMS[: 1 if options.quick else None]:
        seconds, first, _, steps = measure(name, n, jaxlm.Sparse())
        dense = measure(name, small, jaxlm.Dense())[0]
        ratio = dense * (n / small) ** 3 / seconds
        row(name, steps, f"{seconds:.3f}", f"{first:.1f}", f"{dense:.1f}", f"{ratio:.0f}×")


def _report(label, *case):
    seconds, first, gigabytes, steps = measure(*case)
    row(label, steps, f"{seconds:.2f}", f"{first:.1f}", f"{gigabytes:.2f}")


def growth(options):
    header(
        "Broyden tridiagonal with Sparse(pattern)",
        "n",
        "steps",
        "seconds",
        "first call (s)",
        "peak GB",
    )
    for n in [100] if options.quick else [10_000, 100_000, 1_000_000]:
        pattern = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
        _report(f"{n:,}", "broyden_tridiagonal", n, jaxlm.Sparse(pattern))


def largest_wlcp(options):
    n = 20 if options.quick else 4000
    header(
        f"WLCP with n = {n}, m = {n // 2}",
        "method",
        "steps",
        "seconds",
        "first call (s)",
        "peak GB",
    )
    for method in (jaxlm.Auto(), jaxlm.TwoStepLM()):
        _report(type(method).__name__, "wlcp", n, method)


SECTIONS = {f.__name__: f for f in (against_dense, growth, largest_wlcp)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
