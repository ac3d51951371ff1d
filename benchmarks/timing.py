"""Timing, printing and random problems, for all the benchmarks."""

import argparse
import platform
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlm import testproblems

SIZES = {8: 4096, 32: 512, 100: 64, 1000: 1}


class Timing(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float


def timed(fn):
    began = time.perf_counter()
    result = jax.block_until_ready(fn())
    return result, time.perf_counter() - began


def race(contenders, rounds=7, patience=6.0):
    """The best time of each function. They take turns, so a slow spell of the machine hits all.

    Compile time is what the first call takes beyond the best. A function stops being repeated
    once it has used `patience` seconds, and a quick one is repeated within each round.
    """
    first = {name: timed(fn) for name, fn in contenders.items()}
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, fn in contenders.items():
            if sum(times[name]) < patience:
                times[name].append(timed(fn)[1])
                repeats = min(int(0.4 / times[name][-1]), 10)
                times[name] += [timed(fn)[1] for _ in range(repeats)]
    return {
        name: Timing(result, min(times[name]), max(seconds - min(times[name]), 0))
        for name, (result, seconds) in first.items()
    }


def start(description, sections=None):
    """Read the options, switch to float64, and say what the figures are measured on."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, as a check")
    parser.add_argument("--cases", type=Path, default=Path("cases"), help="public test problems")
    parser.add_argument("--check", action="store_true", help="fail if jaxlm is below its marks")
    if sections:
        parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    jax.config.update("jax_enable_x64", True)
    options = parser.parse_args()
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind} ({platform.machine()})")
    return options


def sizes(options, count=4):
    return [(4, 16)] if options.quick else list(SIZES.items())[:count]


def in_chunks(fn, n):
    """`vmap`, in the chunks that suit a peer on the CPU. One big `vmap` of qpax can deadlock."""
    size = 32 if n <= 16 else None
    return lambda *batch: jax.lax.map(lambda one: fn(*one), batch, batch_size=size)


def random_batch(n, count, generator=testproblems.random_centering_qp, **options):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(lambda key: generator(key, n, **options)[0]))(keys)


def dense_qps(n, count):
    """P = BBᵀ/n + 0.1 I, with n/2 equations and n inequalities that a random point meets."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(count, n, n)), rng.normal(size=(count, n // 2 + n, n))
    upper = (A @ rng.normal(size=(count, n, 1)))[..., 0]
    upper[:, n // 2 :] += rng.random((count, n))
    lower = np.where(np.arange(n // 2 + n) < n // 2, upper, -np.inf)
    return root @ root.mT / n + 0.1 * np.eye(n), rng.normal(size=(count, n)), A, lower, upper


def violation(problems, x, s, y):
    """The largest violation in each wLCP of a batch, in NumPy; NaN counts as infinite."""
    P, Q, R, a, w, x, s, y = (np.asarray(v, float) for v in (*jax.tree.leaves(problems), x, s, y))
    linear = sum((matrix @ v[..., None])[..., 0] for matrix, v in [(P, x), (Q, s), (R, y)]) - a
    pairs = (x + s - np.sqrt((x - s) ** 2 + 4 * w)) / 2
    return np.nan_to_num(np.abs(np.hstack([linear, pairs])).max(axis=1), nan=np.inf)


def header(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def milliseconds(timing):
    return f"{1e3 * timing.seconds:,.{1 if timing.seconds < 0.1 else 0}f}"
