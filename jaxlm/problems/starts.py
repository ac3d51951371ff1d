"""Deciding whether a function's start is one for all instances, or one for each.

A leaf that is as long as the batch can be read either way, so fn is traced on both readings.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxlm.problems.base import Prepared
from jaxlm.problems.inputs import Lengths
from jaxlm.problems.tracing.traced import Traced
from jaxlm.support.arrays import as_array

_NUMBERS = (jax.Array, np.ndarray, float, int)
_AMBIGUOUS = (
    "x0 is as long as the batch, and fn accepts it both as one start for all instances and as a "
    "start for each. For the first, pass jaxlm.Shared(x0). For the second, give every leaf of x0 "
    "the batch axis, and each scalar unknown the shape (batch, 1)."
)


def forms(x: Any, prefers_vector: bool, may_be_mapped: bool) -> Iterator[Any]:
    """The start as it is, and as a vector if it spells one out, the likelier first."""
    items = x if isinstance(x, tuple | list) else ()
    if items and all(isinstance(a, _NUMBERS) and np.ndim(a) == 0 for a in items):
        vector, is_named = as_array("x0", x), hasattr(x, "_fields")
        yield from [vector, x] if prefers_vector and not is_named else [x, vector]
        return
    yield x
    if getattr(x, "ndim", 0) == 2 and 1 in x.shape and not may_be_mapped:
        yield x.ravel()  # A row or column from MATLAB.


def readings(x: Any, shared: list[bool], batch: Lengths, fields: Any) -> Iterator[list[bool]]:
    """Which leaves of x have a batch axis: those that are as long as the batch, or else none.

    If `args` do not give its length, it is that of all of x's leaves, or of the other `fields`.
    """
    pairs = zip(jax.tree.leaves(x), shared, strict=True)
    own = [np.shape(leaf)[:1] if not is_shared else None for leaf, is_shared in pairs]
    others = jax.tree.leaves(fields)
    if batch is not None:
        lengths: Any = {(length,) for length in batch} or set(own) - {None}
        if not batch and len(lengths) > 1:
            lengths = {np.shape(a)[:1] for a in others if np.ndim(a) > 1}
        if any(mapped := [bool(axis) and axis in lengths for axis in own]):
            yield mapped
            if not (batch or others):
                return
    yield [False] * len(own)


def likelier(own: Prepared, whole: Prepared | None = None, *, is_fit: bool) -> Prepared:
    """The reading that suits fn better: a start for each instance, or the whole one for all.

    One whose batch axes are missing or disagree loses. Then a square system wins, or in a fit one
    with enough rows. In a tie, each instance gets its own if the whole would only repeat its rows.
    """
    if whole is None or len(_batch_lengths(whole)) != 1:
        return own
    if len(lengths := _batch_lengths(own)) != 1:
        return whole

    def misfit(fn: Traced) -> tuple[bool, int]:
        return not is_fit and fn.rows != fn.layout.size, max(fn.layout.size - fn.rows, 0)

    (count,), one, all_at_once = lengths, function_of(own), function_of(whole)
    if misfit(one) != misfit(all_at_once):
        return own if misfit(one) < misfit(all_at_once) else whole
    scalars = not any(one.layout.shapes)
    repeats = all_at_once.rows == count * one.rows
    if not repeats or (scalars and count > 1 and _combines(*all_at_once.inputs_of_x(), count)):
        raise ValueError(_AMBIGUOUS)
    return own


def function_of(prepared: Prepared) -> Traced:
    return prepared.problem.fn  # type: ignore[attr-defined]


def _batch_lengths(prepared: Prepared) -> set[int]:
    pairs = zip(jax.tree.leaves((prepared.problem, prepared.start)), prepared.ranks, strict=True)
    lengths = {len(leaf) for leaf, rank in pairs if np.ndim(leaf) > rank}
    return lengths - {1} or lengths


def _combines(jaxpr: Jaxpr, sources: set[Var], count: int) -> bool:
    """Whether some operation sums or cuts an axis of this length, in what depends on `sources`."""
    for eqn in jaxpr.eqns:
        moved = [isinstance(atom, Var) and atom in sources for atom in eqn.invars]
        if not any(moved):
            continue
        sources = sources | set(eqn.outvars)
        if eqn.primitive.name == "jit":
            (inner,) = jaxprs_in_params(eqn.params)
            inputs = {v for v, is_moved in zip(inner.invars, moved, strict=True) if is_moved}
            if _combines(inner, inputs, count):
                return True
        elif _has_axis(eqn.invars, count) and not _has_axis(eqn.outvars, count):
            return True
    return False


def _has_axis(variables: Any, length: int) -> bool:
    """An axis may have been merged with another, as when the result is flattened."""
    return any(n % length == 0 for variable in variables for n in variable.aval.shape)
