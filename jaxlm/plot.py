"""Convergence curves and performance profiles. These need the `plot` extra."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxlm.solution import Solution
from jaxlm.support.extras import import_extra

__all__ = ["convergence", "performance_profile"]


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    ax: Any = None,
    of: str = "norm",
) -> Any:
    """Plot a history against the iteration, on a logarithmic scale.

    Args:
        solutions: One solution, several, or several by label, each solved with `history=True`.
            A batch is drawn as a bundle of curves in one colour.
        ax: The Matplotlib axes to draw on; new ones by default.
        of: The history's field. Different methods compare by "residual".

    Returns:
        The axes.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0], w=0.1), history=True)
        >>> jaxlm.plot.convergence({"Auto": sol}).get_xlabel()
        'iteration'
    """
    if isinstance(solutions, Solution):
        solutions = [solutions]
    labelled = isinstance(solutions, Mapping)
    items = solutions.items() if isinstance(solutions, Mapping) else enumerate(solutions)
    ax = _axes(ax)
    for label, solution in items:
        if (recorded := getattr(solution.history, of, None)) is None:
            raise ValueError(f"A solution has no history of its {of}: solve with history=True")
        curves = np.atleast_2d(recorded)[:, : np.max(solution.steps) + 1]
        curves = np.where(curves > 0, curves, np.nan)  # An exact zero has no place on a log axis.
        style = {"marker": "o", "markersize": 4} if len(curves) == 1 else {"alpha": 0.4}
        (first,) = ax.semilogy(curves[0], label=str(label), **style)
        for curve in curves[1:]:
            ax.semilogy(curve, color=first.get_color(), **style)
    ax.set(xlabel="iteration", ylabel="‖F‖" if of == "norm" else of)
    ax.locator_params(axis="x", integer=True)
    if labelled:
        ax.legend()
    return ax


def performance_profile(costs: Mapping[str, Any], *, ax: Any = None) -> Any:
    """Plot the fraction of problems that each solver solves within a factor of the best one.

    Args:
        costs: For each solver, one positive cost for each problem, with infinity or NaN for a
            failure. A batched `Solution` stands for its step counts.
        ax: The Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.

    Examples:
        >>> ax = jaxlm.plot.performance_profile({"a": [1, 2, np.inf], "b": [2, 2, 5]})
        >>> [line.get_ydata()[-1].round(2).item() for line in ax.lines]
        [0.67, 1.0]
    """
    rows = [_costs(cost) for cost in costs.values()]
    if len({row.shape for row in rows}) != 1 or np.any(np.array(rows) <= 0):
        raise ValueError("costs must hold, for each solver, equally many positive numbers")
    table = np.array(rows)
    best = table.min(axis=0)
    ratios = table / np.where(np.isfinite(best), best, 1)
    factors = np.unique(np.append(ratios[np.isfinite(ratios)], 1))
    factors = np.append(factors, 1.2 * factors[-1])
    ax = _axes(ax)
    for label, row, style in zip(costs, ratios, itertools.cycle(["-", "--", "-.", ":"])):
        fractions = np.mean(row[:, None] <= factors, axis=0)
        ax.step(factors, fractions, where="post", label=label, linestyle=style)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="cost relative to the best solver", ylabel="fraction of problems", ylim=(0, 1.03))
    ax.legend(loc="lower right")
    return ax


def _costs(cost: Any) -> np.ndarray:
    if isinstance(cost, Solution):
        cost = np.where(cost.success, np.maximum(cost.steps, 1), np.inf)
    return np.nan_to_num(np.asarray(cost, float).ravel(), nan=np.inf, posinf=np.inf)


def _axes(ax: Any) -> Any:
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        _, ax = pyplot.subplots(layout="constrained")
    ax.grid(alpha=0.3)
    return ax
