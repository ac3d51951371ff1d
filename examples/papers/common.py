"""What the paper scripts share: options, tables, figures, and runs on random instances."""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm.auto import tqdm

import jaxlm

jax.config.update("jax_enable_x64", True)


def choose_sizes(description, quick, default, full):
    parser = argparse.ArgumentParser(description=description)
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--full", action="store_true", help="run the paper's full sizes")
    group.add_argument("--quick", action="store_true", help="run small sizes, as a check")
    options = parser.parse_args()
    return quick if options.quick else full if options.full else default


def print_table(title, header, rows):
    rows = list(rows)
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def save(name):
    Path("figures").mkdir(exist_ok=True)
    plt.savefig(f"figures/{name}.png", dpi=110)
    print(f"\nWrote figures/{name}.png")


def iterations(solution, stop):
    """The first k with ‖F‖ < stop, as the papers count, or NaN if there is none."""
    below = np.asarray(solution.history.norm) < stop
    return np.where(below.any(axis=-1), below.argmax(axis=-1), np.nan)


def count(value):
    return "fails" if np.isnan(value) else f"{value:.0f}"


def norm_at(norms, k):
    return f"{norms[k]:.3g}" if k < len(norms) and np.isfinite(norms[k]) else "–"


class Trials:
    """One method on `count` random instances, stopped as the paper stops it."""

    def __init__(self, generator, n, m, count, method, stop, max_steps=30):
        counts, norms, seconds = [], [], []
        for seed in tqdm(range(count), desc=f"n = {n}", leave=False, disable=None):
            problem, _ = jax.block_until_ready(generator(jax.random.key(seed), n, m))
            began = time.perf_counter()
            options = {"tol": stop / 100, "max_steps": max_steps, "history": True}
            solution = jaxlm.solve(problem, method=method, **options)
            counts.append(iterations(solution, stop))
            seconds.append(time.perf_counter() - began)
            if not np.isnan(counts[-1]):
                norms.append(solution.history.norm[int(counts[-1])])
        solved = [k for k in counts if not np.isnan(k)]
        self.mean = np.mean(solved) if solved else np.nan
        self.norm = np.mean(norms) if norms else np.nan
        self.seconds = np.median(seconds)  # The first run compiles.
        self.label = f"{self.mean:.1f}" + "*" * (count - len(solved))
