"""Table II of Ding, Fang, Wang and Sheng, with the published figures in brackets.

The paper's NJ is jaxlm's `steps`. Its baseline is not in jaxlm; `Auto` is shown instead.
"""

import itertools
import time

import numpy as np
from common import choose_sizes, count, iterations, print_table
from tqdm.auto import tqdm

import jaxlm
from jaxlm.testproblems import LUKSAN_SYSTEMS, luksan_ncp

SIZES = (600, 1500, 5000, 10_000)
# NJ, the final ‖H‖ and seconds, for each system and size.
TABLE_2 = """
2 6.06e-6 0.10, 3 4.30e-15 0.82, 3 9.08e-11 24.6, 3 1.09e-7 174
fails 1.35e4 5.68, fails 70.6 42.9, 8 1.19e-6 78.5, 3 1.25e-6 220
6 5.49e-7 0.24, 5 6.20e-12 2.07, 4 9.71e-7 30.8, 4 3.94e-6 310
10 1.96e-6 0.41, 13 6.29e-6 5.39, 9 2.55e-7 69.2, 10 4.82e-6 546
7 4.53e-10 0.27, 6 2.90e-6 2.53, 5 2.87e-6 39.8, 3 4.48e-7 168
"""


def row(name, n):
    line = TABLE_2.strip().splitlines()[LUKSAN_SYSTEMS.index(name)]
    published = dict(zip(SIZES, map(str.split, line.split(",")), strict=True)).get(n, "–––")
    problem, start = luksan_ncp(name, n)
    options = {"linear_solver": jaxlm.Sparse(), "tol": 1e-8, "history": True}
    for _ in range(2):  # The first run compiles.
        began = time.perf_counter()
        solution = jaxlm.solve(
            problem, start, method=jaxlm.ShamanskiiLM(), max_steps=100, **options
        )
        seconds = time.perf_counter() - began
    steps = iterations(solution, 1e-5)
    final = solution.history.norm[solution.steps if np.isnan(steps) else int(steps)]
    ours = count(steps), f"{final:.2e}", f"{seconds:.2f}"
    auto = jaxlm.solve(problem, start, **options)
    cells = (f"{a} ({b})" for a, b in zip(ours, published, strict=True))
    return name, n, *cells, auto.steps if auto.success else "fails"


if __name__ == "__main__":
    runs = list(itertools.product(LUKSAN_SYSTEMS, choose_sizes(__doc__, [40], SIZES, SIZES)))
    rows = (row(*run) for run in tqdm(runs, leave=False, disable=None))
    print_table("Table II", ["system", "n", "steps", "‖H‖", "seconds", "Auto's steps"], rows)
