"""Tables 1 and 2 of Zhao and Tang, with the published figures in brackets."""

import itertools

import jax
import numpy as np
from common import Trials, choose_sizes, norm_at, print_table

import jaxlm
from jaxlm.testproblems import random_wlcp

THETAS, DELTAS = (0, 0.5, 1), (0.6, 1.0, 1.5, 2.0, 2.2)
# ‖F‖ after each iteration, for each θ and then each δ.
TABLE_1 = """
7.39 1.42 0.360 0.0705 0.0084 1.80e-4 8.79e-8 3.45e-14
7.36 1.41 0.266 0.0427 0.0037 3.69e-5 3.75e-9 2.93e-14
7.15 1.57 0.194 0.0111 2.80e-4 3.09e-7 3.94e-13
45.0 21.3 3.66 1.51 0.187 0.0064 2.31e-5 7.14e-10 2.58e-14
53.6 52.0 45.8 26.3 4.74 2.52 0.607 0.0652 0.0018 4.85e-6 4.04e-11
7.37 1.41 0.294 0.0510 0.0050 6.59e-5 1.19e-8 2.66e-14
7.18 1.33 0.158 0.0113 2.52e-4 2.49e-7 2.58e-13
7.50 1.98 0.290 0.0139 2.82e-4 3.10e-7 3.96e-13
36.7 9.73 3.46 1.69 0.343 0.0293 8.86e-4 1.33e-6 3.04e-12
52.6 47.1 29.2 5.97 3.20 1.35 0.427 0.0662 0.0052 4.52e-5 3.49e-9 2.61e-14
7.36 1.41 0.266 0.0429 0.0037 3.75e-5 3.87e-9 2.57e-14
7.05 1.29 0.156 0.0111 2.47e-4 2.36e-7 2.27e-13
7.80 2.31 0.404 0.0227 3.09e-4 3.10e-7 3.95e-13
18.4 3.09 0.819 0.0626 8.21e-4 4.09e-7 1.99e-13
31.3 7.04 3.36 1.56 0.418 0.0577 0.0040 2.73e-5 1.27e-9 3.10e-14
"""
# Mean iterations for θ = 0, 0.5, 1 and Fan's method, at n = 100, 300, …, 1500.
TABLE_2 = {
    1e-4: "6.8 6.6 6.6 6.8, 7.2 7.0 7.0 7.2, 7.2 7.0 7.0 7.4, 7.0* 7.0 7.0 7.0, "
    "7.0 7.0 7.0* 7.5*, 7.4 7.2 8.8* 7.4, 7.2 8.4 10.2 7.2, 7.8 7.4 10.3* 7.7*",
    1e-2: "6.4 6.4 6.4 6.6, 6.8 6.6 7.2 6.6, 7.0 7.0 7.6 7.0, 7.0 7.8 8.6 7.0, "
    "8.0 8.6 8.4 7.4, 7.2 8.4 8.2* 8.2, 8.0 9.4 8.0* 8.0*, 7.6 9.2* 8.6 8.2",
}


def table_1():
    problem, _ = random_wlcp(jax.random.key(0), 100)

    def norms(theta, delta):
        method = jaxlm.TrustRegionLM(gradient_weight=theta, exponent=delta)
        return jaxlm.solve(
            problem, method=method, tol=1e-13, max_steps=12, history=True
        ).history.norm

    ours = jax.vmap(norms)(*np.array(list(itertools.product(THETAS, DELTAS))).T).reshape(3, 5, -1)
    published = iter(
        np.array(["nan", *line.split()], float) for line in TABLE_1.strip().splitlines()
    )
    for theta, sweep in zip(THETAS, np.asarray(ours), strict=True):
        pairs = [(column, next(published)) for column in sweep]
        rows = (
            [k, *(f"{norm_at(a, k)} ({norm_at(b, k)})" for a, b in pairs)] for k in range(1, 13)
        )
        print_table(f"Table 1, θ = {theta}: ‖F‖", ["k", *(f"δ = {d}" for d in DELTAS)], rows)


def table_2(sizes):
    variants = [{"gradient_weight": theta} for theta in THETAS] + [{"averaging": 1}]
    for mu, published in TABLE_2.items():
        for n, row in zip(sizes, published.split(","), strict=False):
            methods = [jaxlm.TrustRegionLM(damping=mu, **variant) for variant in variants]
            runs = [Trials(random_wlcp, n, n // 2, 5, method, 1e-6) for method in methods]
            cells = [
                f"{run.label} ({theirs})" for run, theirs in zip(runs, row.split(), strict=True)
            ]
            yield mu, n, *cells, f"{runs[0].seconds:.2f}"


if __name__ == "__main__":
    sizes = choose_sizes(__doc__, [100], [100, 300, 500], range(100, 1501, 200))
    table_1()
    header = ["μ₀", "n", "θ = 0", "θ = 0.5", "θ = 1", "Fan", "seconds"]
    print_table("Table 2: mean iterations; * marks a run over 30", header, table_2(sizes))
