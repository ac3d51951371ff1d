"""Tables 1 and 2 and Figures 1 to 4 of Tian, Yu and Yuan, with the published figures in brackets.

The paper gives no tolerance; its final norms suggest 1e-10. Its baseline is not in jaxlm, so the
figures show the paper's own method alone.
"""

import jax
import matplotlib.pyplot as plt
from common import Trials, choose_sizes, print_table, save

import jaxlm
from jaxlm.testproblems import noisy_wlcp, random_wlcp

STOP = 1e-10
# By (m, n): the three published means of ten runs, at t = 0.5 and at t = 1.
TABLES = {
    (200, 500): ("7.9 7.8 7.6", "7.5 7.4 7.6"),
    (400, 800): ("8.1 8.2 8.2", "8.0 8.0 8.2"),
    (500, 1000): ("8.1 8.4 8.2", "8.0 8.1 7.9"),
    (600, 1500): ("7.9 8.0 8.0", "7.9 7.8 8.0"),
    (1000, 1500): ("9.6 9.9 8.4", "9.3 8.7 9.3"),
}


def method(t):
    return jaxlm.LineSearchLM(reformulation=jaxlm.FischerBurmeister(2 - 2 * t, power=3))


def tables(shapes):
    for column, t in enumerate((0.5, 1)):
        for m, n in shapes:
            run = Trials(random_wlcp, n, m, 10, method(t), STOP)
            published = TABLES.get((m, n), "––")[column]
            yield t, m, n, f"{run.label} ({published})", f"{run.norm:.1e}", f"{run.seconds:.2f}"


def figure_1(n):
    problems = {
        f"instance {seed + 1}": random_wlcp(jax.random.key(seed), n)[0] for seed in range(2)
    }
    options = {"method": method(0.5), "tol": 1e-12, "max_steps": 30, "history": True}
    curves = {name: jaxlm.solve(problem, **options) for name, problem in problems.items()}
    jaxlm.plot.convergence(curves).set_title(f"Figure 1: family (i), n = {n}")
    save("line_search_1")


def figures_2_to_4(sizes):
    figures = {2: (0.3, ["ii"]), 3: (0.8, ["ii"]), 4: (0.6, ["i", "ii"])}
    _, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, layout="constrained")
    for (number, (t, families)), (top, bottom) in zip(figures.items(), axes.T, strict=True):
        for family in families:
            generator = random_wlcp if family == "i" else noisy_wlcp
            runs = [Trials(generator, n, n // 2, 10, method(t), STOP, 50) for n in sizes]
            print(
                f"Figure {number}, family ({family}): {[run.label for run in runs]} at n = {sizes}"
            )
            top.plot(sizes, [run.mean for run in runs], "o-", label=f"family ({family})")
            bottom.plot(sizes, [run.seconds for run in runs], "o-")
        top.set(title=f"Figure {number}: t = {t}", ylabel="mean iterations", ylim=(0, 18))
        top.legend(loc="lower right")
        bottom.set(xlabel="n", ylabel="seconds")
    save("line_search_2_to_4")


if __name__ == "__main__":
    shapes, n, sizes = choose_sizes(
        __doc__,
        quick=([(20, 40)], 40, [40]),
        default=(list(TABLES)[:2], 1000, [100, 200, 400]),
        full=(list(TABLES), 1000, [500, 1000, 1500]),
    )
    header = ["t", "m", "n", "mean iterations", "final ‖H‖", "seconds"]
    print_table("Tables 1 and 2; * marks a run over 30", header, tables(shapes))
    figure_1(n)
    figures_2_to_4(sizes)
