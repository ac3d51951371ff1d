"""What a solve returns."""

import dataclasses
import json
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.status import (
    FLOAT32_ADVICE,
    INFEASIBLE,
    NO_SLOPE,
    NOT_CONVEX,
    RUNNING_AWAY,
    UNBOUNDED,
    Status,
)
from jaxlm.support.pytree import Node, exportable, is_traced, static

# The name and shape of each part of a residual.
RowNames = tuple[tuple[str, tuple[int, ...]], ...]


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status` when an instance is not solved."""


@exportable
class Stats(NamedTuple):
    """The work of a solve, as papers count it: a Jacobian for each iteration that moves."""

    evaluations: Array
    jacobians: Array
    factorisations: Array


@exportable
class History(NamedTuple):
    """Entry k is what k iterations gave, and entry 0 the start. Past the end they are NaN.

    Attributes:
        norm: The 2-norm of the method's own equations.
        residual: The problem's own, as in `Solution.residual`.
        x: With `history="iterates"`, the iterates. Otherwise it is None, as are the next two.
        damping, step_length: What the method reported of the iteration, or else NaN.
    """

    norm: Array
    residual: Array | None = None
    x: Any = None
    damping: Array | None = None
    step_length: Array | None = None


@exportable
class Certificate(NamedTuple):
    """A direction x of unboundedness, or multipliers (s, y) of infeasibility. Otherwise zeros."""

    x: Array
    s: Array | None
    y: Array


@exportable
class Diagnosis(Node):
    """What `Solution.message` knows about a failure beyond its status. `names` is JSON."""

    running_away: Array
    worst_row: Array
    worst_value: Array
    names: str = static()
    not_convex: Array | None = None
    lacks_slope: Array | None = None

    def worst(self, index: tuple[Any, ...]) -> str:
        row, value = (np.asarray(a)[index] for a in (self.worst_row, self.worst_value))
        for name, shape in json.loads(self.names):
            if 0 <= row < math.prod(shape):
                place = [int(i) for i in np.unravel_index(row, shape)] if shape else ""
                return f"The worst row is {name}{place}, which is off by {value:.3g}."
            row -= math.prod(shape)
        return ""


@exportable
class Solution(Node):
    """The best point found, and its status. In a batch every array has a leading axis.

    `sols[i]` is one instance of a batch, and a slice or a mask gives a smaller batch.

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
        cost: ½‖fn‖² for `LeastSquares`, the objective for a quadratic program, and else None.
        certificate: The Farkas certificate behind `infeasible` or `unbounded`: a named tuple
            (x, s, y) that is zero if there is none. It is None for problems that never get one.
        stage: A `Stage` code, which says what found the point.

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
    cost: Array | None = dataclasses.field(default=None, init=False)
    certificate: Certificate | None = dataclasses.field(default=None, init=False)
    stage: Array | None = dataclasses.field(default=None, init=False)
    _diagnosis: Diagnosis | None = dataclasses.field(default=None, init=False)

    @property
    def infeasible(self) -> Array:
        """Whether `certificate.y` proves that no point meets the constraints."""
        return self._has_nonzeros(self.certificate and self.certificate.y)

    @property
    def unbounded(self) -> Array:
        """Whether the objective is proved to fall without end along `certificate.x`."""
        return self._has_nonzeros(self.certificate and self.certificate.x)

    def _has_nonzeros(self, ray: Any) -> Array:
        return jnp.zeros_like(self.success) if ray is None else (ray != 0).any(axis=-1)

    def __getitem__(self, index: Any) -> "Solution":
        """One instance of a batch, or a smaller batch for a slice, a mask or a list of indices."""
        shape = len(self), *self.status.shape[1:]
        if not is_traced(index):
            np.broadcast_to(0, shape)[index]  # This rejects an index that JAX would only clamp.
            index = np.array(index, None if index else int) if isinstance(index, list) else index
        return jax.tree.map(lambda array: array[index], self)

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("This Solution is one instance. Only a batch can be indexed.")
        return len(self.status)

    def __bool__(self) -> bool:
        return True  # As for any object. It says nothing of success.

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, one line for each outcome that occurs."""
        lines = []
        for (label, line), members in self._outcomes().items():
            first = np.unravel_index(np.argmax(members), members.shape)
            sentences = [line]
            if label in ("stalled", "step limit"):
                sentences += [FLOAT32_ADVICE] if self.residual.dtype == np.float32 else []
                if self._diagnosis and np.asarray(self._diagnosis.running_away)[members].any():
                    sentences += [RUNNING_AWAY]
            if self._diagnosis and label not in ("solved", "not convex"):
                sentences += [self._diagnosis.worst(first)]
            if members.ndim:
                count = f"{members.sum()} of {members.size} {label}"
                sentences.insert(0, f"{count} (first: {np.argmax(members)}).")
            lines.append(" ".join(filter(None, sentences)))
        return "\n".join(lines)

    def raise_for_status(self) -> "Solution":
        """Raise `SolveError` unless every instance is solved; otherwise return the solution."""
        if is_traced(self.status):
            raise TypeError("raise_for_status needs values: call it outside jit, or use success")
        if not np.asarray(self.success).all():
            raise SolveError(self.message)
        return self

    def _outcomes(self) -> dict[tuple[str, str], np.ndarray]:
        """The label and the advice of each outcome that occurs, and which instances have it."""
        infeasible, unbounded = np.asarray(self.infeasible), np.asarray(self.unbounded)
        found = (getattr(self._diagnosis, name, None) for name in ("not_convex", "lacks_slope"))
        saddle, steep = (np.zeros_like(infeasible) if a is None else np.asarray(a) for a in found)
        codes = np.where(infeasible | unbounded | saddle | steep, -1, self.status)
        outcomes = {(s.name.lower().replace("_", " "), s.message): codes == s for s in Status}
        outcomes |= {("infeasible", INFEASIBLE): infeasible, ("unbounded", UNBOUNDED): unbounded}
        outcomes |= {("not convex", NOT_CONVEX): saddle, ("stalled on a kink", NO_SLOPE): steep}
        return {key: np.asarray(members) for key, members in outcomes.items() if members.any()}

    def __repr__(self) -> str:
        concrete = isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self)
        if not concrete or self.status.dtype.kind != "i":
            return super().__repr__()
        counts = {label: members.sum() for (label, _), members in self._outcomes().items()}
        residual = np.max(np.asarray(self.residual), initial=0)
        if self.status.ndim:
            by_status = ", ".join(f"{count} {label}" for label, count in counts.items())
            summary = f"{self.status.size} instances: {by_status}; worst residual {residual:.1e}"
            return f"Solution({summary})"
        summary = f"Solution({next(iter(counts))}, residual {residual:.1e}, {self.steps} steps)"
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
