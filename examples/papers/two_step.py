"""Tables 1 and 2 of the TS-LMM paper, with the published figures in brackets.

The paper's baseline, Tang and Zhou's LMM, is not in jaxlm. `LineSearchLM` at the same τ stands in.
"""

import jax
import numpy as np
from common import Trials, choose_sizes, norm_at, print_table, save

import jaxlm
from jaxlm.testproblems import random_wlcp

# By τ: ‖F‖ after each iteration of TS-LMM and of LMM.
TABLE_1 = {
    0: (
        [13.1, 0.892, 0.0333, 4.35e-5, 3.07e-13],
        [28.1, 13.0, 3.80, 0.294, 0.0063, 5.79e-6, 3.55e-11],
    ),
    2: (
        [7.54, 0.599, 0.0273, 8.21e-5, 8.06e-12],
        [17.6, 6.49, 2.37, 0.257, 0.0090, 3.33e-5, 8.62e-10],
    ),
}
# By τ: mean iterations of TS-LMM, its seconds, and mean iterations of LMM, at n = 1000, 1500, ….
TABLE_2 = {
    0: (
        [5.0, 5.0, 5.0, 5.0, 5.0, 5.1, 5.0],
        [2.69, 7.18, 14.6, 25.7, 41.6, 63.9, 89.0],
        [8.5, 7.8, 8.4, 8.1, 8.2, 8.1, 8.1],
    ),
    2: (
        [5.1, 5.2, 5.2, 5.1, 5.3, 5.2, 5.6],
        [2.76, 7.53, 15.4, 21.7, 43.9, 62.5, 95.1],
        [8.1, 8.1, 8.3, 8.3, 9.4, 9.0, 9.1],
    ),
}


def methods(tau):
    phi = jaxlm.FischerBurmeister(tau, power=3)
    return jaxlm.TwoStepLM(reformulation=phi), jaxlm.LineSearchLM(reformulation=phi)


def table_1(n):
    problem, _ = random_wlcp(jax.random.key(0), n)
    curves = {}
    for tau, published in TABLE_1.items():
        columns = []
        for method, theirs in zip(methods(tau), published, strict=True):
            solution = jaxlm.solve(problem, method=method, tol=1e-10, max_steps=30, history=True)
            curves[f"{type(method).__name__}, τ = {tau}"] = solution
            columns.append((np.asarray(solution.history.norm), [np.nan, *theirs]))
        rows = (
            [k, *(f"{norm_at(a, k)} ({norm_at(b, k)})" for a, b in columns)] for k in range(1, 9)
        )
        print_table(
            f"Table 1, τ = {tau}, n = {n}: ‖F‖", ["k", "TwoStepLM", "LineSearchLM (LMM)"], rows
        )
    jaxlm.plot.convergence(curves)
    save("two_step")


def table_2(sizes):
    for tau, published in TABLE_2.items():
        by_size = dict(zip(range(1000, 4001, 500), zip(*published, strict=True), strict=True))
        for n in sizes:
            steps, seconds, baseline = by_size.get(n, "–––")
            two, one = (Trials(random_wlcp, n, n // 2, 10, method, 1e-8) for method in methods(tau))
            yield (
                tau,
                n,
                f"{two.label} ({steps})",
                f"{two.seconds:.2f} ({seconds})",
                f"{one.label} ({baseline})",
            )


if __name__ == "__main__":
    sizes = choose_sizes(__doc__, [50], [1000], range(1000, 4001, 500))
    table_1(min(sizes[0], 500))
    header = ["τ", "n", "TwoStepLM", "seconds", "LineSearchLM (LMM)"]
    print_table("Table 2: mean iterations; * marks a run over 30", header, table_2(sizes))
