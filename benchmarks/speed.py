"""Time `solve_batch` beside optimistix, jaxopt and SciPy on the papers' random wLCPs.

float64, tol 1e-8, m = n/2. A ratio is the time of the fastest peer on the wLCP over this row's.
Writes figures/speed.png.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import peers
from timing import header, milliseconds, race, random_batch, row, sizes, start, violation

import jaxlm

PEERS = {
    "optimistix Newton": peers.optimistix_newton,
    "optimistix LM": peers.optimistix_lm,
    "jaxopt LM": peers.jaxopt_lm,
    "SciPy hybr loop": peers.scipy_loop,
}
PLOTTED = ["jaxlm CenteringQP", "jaxlm WLCP", "optimistix Newton", "jaxopt LM", "SciPy hybr loop"]


def with_jaxlm(problems):
    solution = jaxlm.solve_batch(problems, tol=peers.TOL)
    return solution.x, solution.s, solution.y


def gigaflops(problems, seconds):
    """The rate of useful arithmetic: LU factors of order n + m, and the products in each step."""
    stats = jaxlm.solve_batch(problems, tol=peers.TOL).stats
    rows, n = problems.P.shape[1:]
    each_step = 2 * rows * (rows + n + (rows + n))
    work = np.sum(stats.factorisations) * 2 / 3 * rows**3 + np.sum(stats.evaluations) * float(
        each_step
    )
    return work / seconds / 1e9


def compare(n, count):
    programs = random_batch(n, count)
    plain = programs.to_wlcp()
    mixed = random_batch(n, count, jaxlm.testproblems.random_wlcp, mixed=True)
    entries = {
        "jaxlm WLCP": (with_jaxlm, plain),
        "jaxlm WLCP, dense P, Q, R": (with_jaxlm, mixed),
        "jaxlm CenteringQP": (with_jaxlm, programs),
        **{name: (peer, plain) for name, peer in PEERS.items()},
        "optimistix Newton, s eliminated": (peers.optimistix_newton_without_s, programs),
    }
    timings = race({name: functools.partial(*entry) for name, entry in entries.items()})
    fastest = min(timings[name].seconds for name in PEERS)

    header(f"n = {n} × {count}", "solver", "ms", "ratio", "solved", "worst error", "compile (s)")
    for name, timing in timings.items():
        errors = violation(mixed if "dense" in name else plain, *timing.result)
        accuracy = f"{np.mean(errors <= peers.TOL):.1%}", f"{errors.max():.0e}"
        ratio = f"{fastest / timing.seconds:.1f}×"
        row(name, milliseconds(timing), ratio, *accuracy, f"{timing.compile_seconds:.1f}")
    print(f"\njaxlm WLCP runs at {gigaflops(plain, timings['jaxlm WLCP'].seconds):.1f} GFLOP/s.")
    return {name: fastest / timing.seconds for name, timing in timings.items()}


def plot(ratios):
    _, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    for index, (name, colour) in enumerate(
        zip(PLOTTED, ["C0", "C9", "0.3", "0.55", "0.8"], strict=True)
    ):
        heights = [by_solver[name] for by_solver in ratios.values()]
        bars = ax.bar(
            np.arange(len(ratios)) + 0.17 * (index - 2), heights, 0.16, label=name, color=colour
        )
        ax.bar_label(bars, fmt="%.1f", fontsize=8)
    ax.set_xticks(range(len(ratios)), [f"n = {n} × {count}" for n, count in ratios])
    ax.set_ylabel("speed relative to the fastest peer")
    ax.legend(fontsize=9, loc="upper left")
    Path("figures").mkdir(exist_ok=True)
    plt.savefig("figures/speed.png", dpi=100)


if __name__ == "__main__":
    options = start(__doc__)
    square = jnp.ones((2000, 2000))
    product = race({"dgemm": functools.partial(jax.jit(jnp.matmul), square, square)})["dgemm"]
    print(f"dgemm runs at {2 * 2000**3 / product.seconds / 1e9:.0f} GFLOP/s.")
    plot({size: compare(*size) for size in sizes(options)})
