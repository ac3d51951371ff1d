"""Checking the arguments of `solve` and `solve_batch`."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.linalg.solvers.default import Fastest
from jaxlm.methods.auto import Auto
from jaxlm.methods.base import BaseMethod
from jaxlm.problems.base import Problem
from jaxlm.running.request import Request
from jaxlm.status import FLOAT32_ADVICE
from jaxlm.support.parameters import Interval, Number, checked_count, checked_number

_AUTO, _FASTEST = Auto(), Fastest()


def make_request(
    problem: Problem,
    x0: Any,
    batch: bool,
    method: BaseMethod | None,
    linear_solver: LinearSolver | None,
    tol: Number | None,
    max_steps: int | None,
    history: bool | str,
    smoothing: Number | None,
    verbose: bool,
) -> tuple[Request, list[int]]:
    """Check the arguments. Return them as a request, with the rank of each leaf in one instance."""
    method = _AUTO if method is None else method
    linear_solver = _FASTEST if linear_solver is None else linear_solver
    _check_type("problem", problem, Problem, "jaxlm.LCP(M, q) or jaxlm.Equations(fn)")
    _check_type("method", method, BaseMethod, "jaxlm.Auto() or jaxlm.TwoStepLM()")
    _check_type("linear_solver", linear_solver, LinearSolver, "jaxlm.Dense() or jaxlm.Sparse()")
    steps = (
        method.default_max_steps if max_steps is None else checked_count("max_steps", max_steps, 0)
    )
    if isinstance(history, str) and history != "iterates":
        raise ValueError(f'history must be True, False or "iterates", but is {history!r}')
    if tol is not None:
        tol = checked_number("tol", tol, Interval("[0, inf)"))
    if smoothing is not None:
        smoothing = checked_number("gradient_smoothing", smoothing, Interval("[0, inf)"))

    problem.require_labels_of(x0)
    problem, start, ranks, dtype = problem.prepare(x0, batch)
    if dtype == np.float32 and isinstance(tol, float) and tol < np.finfo(np.float32).eps:
        warnings.warn(f"tol={tol} is out of reach. {FLOAT32_ADVICE}", stacklevel=3)
    linear_solver, sparse = linear_solver.prepare(problem)
    if sparse is not problem:
        problem, start, ranks, _ = sparse.prepare(x0, batch)
    request = Request(  # Its numbers become arrays in `in_own_precision`.
        problem,
        start,
        method := method.prepared(dtype),
        linear_solver,
        tol=tol,  # type: ignore[arg-type]
        gradient_smoothing=smoothing,  # type: ignore[arg-type]
        added_weight=None,
        max_steps=np.int32(min(steps, 2**31 - 1)),  # type: ignore[arg-type]
        history_length=steps + 1 if history else None,
        dtype=dtype,
        may_be_unweighted=problem.may_be_unweighted(),
        verbose=bool(verbose),
        avoids_nan=bool(history and jax.debug_nans.value),
        records_iterates=isinstance(history, str),
    )
    # These are scalars, but for what a user's φ closes over.
    rest = jax.tree.leaves_with_path((method, linear_solver, tol, smoothing, request.max_steps))
    captured = jax.tree_util.GetAttrKey("captured")
    return request, ranks + [np.ndim(leaf) if captured in path else 0 for path, leaf in rest]


def _check_type(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, but is {value!r}")
