"""Time `solve_batch` beside optimistix, jaxopt and SciPy on the papers' random wLCPs.

float64, tol 1e-8, m = n/2. A ratio is the time of the fastest peer over this row's.
Writes figures/speed.png.
"""

import functools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import peers
from timing import header, milliseconds, race, random_batch, row, sizes, start, violation

import jaxlm

PEERS = {
    "optimistix Newton": peers.optimistix_newton,
    "jaxopt LM": peers.jaxopt_lm,
    "SciPy hybr loop": peers.scipy_loop,
}
# This peer solves a smaller system, which only a `CenteringQP` has.
REDUCED = "optimistix Newton, s eliminated"
PLOTTED = {
    "jaxlm CenteringQP": "#08519c",
    "jaxlm CenteringQP inside jit": "#6baed6",
    "jaxlm WLCP": "#a63603",
    "jaxlm WLCP inside jit": "#fd8d3c",
    REDUCED: "0.35",
    "optimistix Newton": "0.7",
}


def with_jaxlm(problems):
    solution = jaxlm.solve_batch(problems, tol=peers.TOL)
    return solution.x, solution.s, solution.y


WAYS = {
    "": with_jaxlm,
    " inside jit": jax.jit(with_jaxlm),
    " without kernels": jaxlm.without_kernels()(with_jaxlm),
}


def compare(n, count):
    programs = random_batch(n, count)
    plain = programs.to_wlcp()
    kinds = {"WLCP": plain, "CenteringQP": programs}
    entries = {
        **{f"jaxlm {kind}{way}": (run, kinds[kind]) for kind in kinds for way, run in WAYS.items()},
        **{name: (peer, plain) for name, peer in PEERS.items()},
        REDUCED: (peers.optimistix_newton_without_s, programs),
    }
    timings = race({name: functools.partial(*entry) for name, entry in entries.items()})
    fastest = min(timings[name].seconds for name in PEERS)
    strongest = min(fastest, timings[REDUCED].seconds)

    columns = "ms", "over general peers", "over all peers", "solved", "worst error", "compile (s)"
    header(f"n = {n} × {count}", "solver", *columns)
    for name, timing in timings.items():
        errors = violation(plain, *timing.result)
        accuracy = f"{np.mean(errors <= peers.TOL):.1%}", f"{errors.max():.0e}"
        ratios = (f"{peer / timing.seconds:.1f}×" for peer in (fastest, strongest))
        row(name, milliseconds(timing), *ratios, *accuracy, f"{timing.compile_seconds:.1f}")
    return {name: timing.seconds for name, timing in timings.items()}


def plot(times):
    _, ax = plt.subplots(figsize=(9, 3.8), layout="constrained")
    for index, (name, colour) in enumerate(PLOTTED.items()):
        heights = [1e3 * by_solver[name] for by_solver in times.values()]
        places = np.arange(len(times)) + 0.14 * (index - (len(PLOTTED) - 1) / 2)
        ax.bar_label(
            ax.bar(places, heights, 0.13, label=name, color=colour), fmt="%.0f", fontsize=7
        )
    ax.set_xticks(range(len(times)), [f"n = {n} × {count}" for n, count in times])
    ax.set(ylabel="milliseconds for the batch (lower is better)", yscale="log")
    ax.figure.legend(fontsize=8, loc="outside upper center", ncols=3, frameon=False)
    Path("figures").mkdir(exist_ok=True)
    plt.savefig("figures/speed.png", dpi=100)


if __name__ == "__main__":
    plot({size: compare(*size) for size in sizes(start(__doc__))})
