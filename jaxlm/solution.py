"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlm.support.pytree import Node, exportable, is_traced, static


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these codes, and compares equal to them.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.Equations(lambda x: x**2 - 2), 100.0, max_steps=1)
        >>> print(sol.status == jaxlm.Status.STEP_LIMIT)
        True
    """

    SOLVED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_DATA = 4

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The point meets the problem's conditions.",
    Status.STEP_LIMIT: (
        "The step limit came before a solution. Raise max_steps, or continue by passing this "
        "solution as x0."
    ),
    Status.STALLED: (
        "The solver stalled at a point that is no solution. The problem may have none: check the "
        "model, or try another start x0. If the residual is already tiny, raise tol."
    ),
    Status.NON_FINITE: (
        "The function is not finite (NaN or infinity) at the start. Choose an x0 inside its "
        "domain, or state the domain as the bounds of an MCP."
    ),
    Status.INVALID_DATA: (
        "The data are invalid. Check this instance for NaN or infinite entries, negative weights, "
        "lower > upper, and parameters out of range."
    ),
}

_RUNNING_AWAY = (
    "The iterates are running away: an unknown keeps growing while its effect fades, as along an "
    "asymptote. Bound or fix that unknown, or simplify the model."
)

FLOAT32_ADVICE = (
    "float32 rarely reaches a residual below 1e-6: raise tol, or use float64 data after "
    "jax.config.update('jax_enable_x64', True)."
)


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status` when an instance is not solved."""


@exportable
class Stats(NamedTuple):
    """The work of a solve: function evaluations, Jacobians and factorisations."""

    evaluations: Array
    jacobians: Array
    factorisations: Array


@exportable
class History(NamedTuple):
    """`norm[k]` is the 2-norm of the method's own system after k steps, and NaN past the end."""

    norm: Array


@exportable
class Diagnosis(NamedTuple):
    """What `Solution.message` knows about a failure beyond its status."""

    running_away: Array


@exportable
class Solution(Node):
    """The best point found, and the verdict on it. In a batch every array has a leading axis.

    Attributes:
        x: The unknowns, shaped as the problem states them.
        s: The complementary slacks, or None. For an `MCP` this is `fn(x)`.
        y: The free unknowns or multipliers, or None.
        success: Whether the point solves the user's problem.
        status: A `Status` code.
        residual: The largest violation of the problem's conditions.
        steps: The number of outer iterations.
        stats: The work done.
        history: The convergence history if it was asked for, else None.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]))
        >>> print(sol.raise_for_status().x.round(3), sol.success)
        [0.5] True
    """

    x: Any
    s: Any
    y: Any
    success: Array
    status: Array
    residual: Array
    steps: Array
    stats: Stats
    history: History | None
    _diagnosis: Diagnosis | None = dataclasses.field(default=None, init=False)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, one line for each status that occurs."""
        codes = np.asarray(self.status)
        lines = []
        for status, count in self._counts().items():
            line = status.message
            unsolved = np.asarray(self.residual)[codes == status]
            if status in (Status.STALLED, Status.STEP_LIMIT) and unsolved.dtype == np.float32:
                line += f" {FLOAT32_ADVICE}" if unsolved.min() < 1e-3 else ""
            if self._diagnosis and np.any(
                np.asarray(self._diagnosis.running_away)[codes == status]
            ):
                line += f" {_RUNNING_AWAY}"
            if codes.ndim:
                first = np.argmax(codes.ravel() == status)
                line = f"{count} of {codes.size} {_label(status)} (first: {first}). {line}"
            lines.append(line)
        return "\n".join(lines)

    def raise_for_status(self) -> "Solution":
        """Raise `SolveError` unless every instance is solved; otherwise return the solution."""
        if is_traced(self.status):
            raise TypeError("raise_for_status needs values: call it outside jit, or use success")
        if not np.all(self.success):
            raise SolveError(self.message)
        return self

    def _counts(self) -> dict[Status, int]:
        codes, counts = np.unique(self.status, return_counts=True)
        return {Status(code): int(count) for code, count in zip(codes, counts, strict=True)}

    def __repr__(self) -> str:
        concrete = isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self)
        if not concrete or self.status.dtype.kind != "i":
            return super().__repr__()
        counts, residual = self._counts(), np.max(np.asarray(self.residual), initial=0)
        if self.status.ndim:
            by_status = ", ".join(f"{count} {_label(status)}" for status, count in counts.items())
            summary = f"{self.status.size} instances: {by_status}; worst residual {residual:.1e}"
            return f"Solution({summary})"
        summary = f"Solution({_label(*counts)}, residual {residual:.1e}, {self.steps} steps)"
        return summary if self.success else f"{summary}\n{self.message}"


@exportable
class MarketSolution(Solution):
    """The solution of a `FisherMarket`."""

    _buyers: int = static()  # type: ignore[misc]

    @property
    def prices(self) -> Array:
        """The price of each good, with shape (goods,)."""
        return self.y[..., self._buyers :]

    @property
    def allocation(self) -> Array:
        """What each buyer gets of each good, with shape (buyers, goods)."""
        goods = self.y.shape[-1] - self._buyers
        return self.x[..., self._buyers :].reshape(*self.x.shape[:-1], self._buyers, goods)


def _label(status: Status) -> str:
    return status.name.lower().replace("_", " ")
