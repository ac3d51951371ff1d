"""Tables 1 to 3 and Figure 1 of the smoothing paper, with the published figures in brackets.

Runs stop at ‖H‖ < 1e-6 or 50 iterations. The one-step method is set beside the paper's two
one-step baselines, SLM and MSLM, though it is neither of them.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import choose_sizes, count, iterations, print_table, save

import jaxlm
from jaxlm.testproblems import smoothing_example

# For each example and start: the iterations of the paper's method, SLM and MSLM.
TABLES = {
    1: [(4, 6, 4), (5, 8, 7), (7, 14, 8), (8, 39, 14)],
    2: [(6, 10, 10), (7, 7, 6), (9, 14, 12), (19, "fails", 19), (13, 23, 22)],
    3: [(3, 8, 6), (7, 14, 11), (7, 13, 9), (7, 15, 11), (8, 14, 12)],
}


def run(problem, start, inner_steps):
    method = jaxlm.SmoothingLM(inner_steps=inner_steps)
    return jaxlm.solve(problem, start, method=method, tol=1e-9, max_steps=50, history=True)


def tables(examples):
    for number in examples:
        problem, starts = smoothing_example(number)
        for start, (theirs, slm, mslm) in zip(starts, TABLES[number], strict=True):
            two, one = (count(iterations(run(problem, start, k), 1e-6)) for k in (2, 1))
            auto = jaxlm.solve(problem, start)
            label = ", ".join(f"{value:.4g}" for value in start)
            yield (
                number,
                label,
                f"{two} ({theirs})",
                f"{one} ({slm}, {mslm})",
                auto.steps if auto.success else "fails",
            )


def figure_1():
    problem, _ = smoothing_example(2)
    rng = np.random.default_rng(0)
    _, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    for scale, ax in zip((10, 100, 1000), axes, strict=True):
        start = scale * rng.random(4)
        curves = {"two steps": run(problem, start, 2), "one step": run(problem, start, 1)}
        jaxlm.plot.convergence(curves, ax=ax).set_title(f"Kojima–Shindo from {scale}·rand")
    save("smoothing")


if __name__ == "__main__":
    examples = choose_sizes(__doc__, [2], TABLES, TABLES)
    header = ["example", "start", "two steps", "one step (SLM, MSLM)", "Auto's steps"]
    print_table("Tables 1 to 3: iterations", header, tables(examples))
    figure_1()
