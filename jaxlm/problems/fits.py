"""Least squares, with robust losses and missing rows."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.problems import inputs
from jaxlm.problems.entries import as_entries, is_tree
from jaxlm.problems.equations import WithinBounds
from jaxlm.problems.functions import FunctionProblem, Shared
from jaxlm.problems.losses import LOSSES, REDESCENDING, tempered
from jaxlm.problems.tracing.signature import IMAGINARY, Layout
from jaxlm.solution import RowNames
from jaxlm.support.arrays import as_array
from jaxlm.support.pytree import assign, replace, static
from jaxlm.systems.robust import RobustFit
from jaxlm.systems.system import Fit, System


class LeastSquares(WithinBounds):
    """Find a local minimiser of ½‖F‖² with lower ≤ x ≤ upper, where F = fn(x, *args).

    With a robust loss ρ and its scale C, the cost is ½ Σ C² ρ(Fᵢ²/C²) instead, as in SciPy's
    `least_squares`. `Solution.cost` is the cost. `Solution.residual` is maxⱼ |JⱼᵀF| / ‖Jⱼ‖ over the
    Jacobian's columns Jⱼ: how much of F one unknown could still remove, if no bound holds it.

    Args:
        fn: A function written with `jax.numpy`. x and the result may be any pytrees, and a complex
            row counts as two real ones. It is never evaluated outside the bounds.
        args: Further arguments, as a tuple of pytrees.
        lower: A scalar, or an array or pytree like x. A start outside the bounds is clipped.
        upper: Likewise.
        loss: ρ(z). It is z for "linear", 2(√(1 + z) − 1) for "soft_l1", z up to 1 and then
            2√z − 1 for "huber", log(1 + z) for "cauchy", and arctan z for "arctan".
        f_scale: C > 0, the size of residual at which outliers begin. A batch may have one each.
        where: Booleans shaped like fn's result. Rows where they are false do not exist, and may be
            NaN. A batch may share the mask, or have one for each instance.

    Examples:
        >>> t, y = np.array([0.0, 1.0, 2.0]), np.array([1.0, 2.0, 4.5])
        >>> line = jaxlm.LeastSquares(lambda c: c[0] + c[1] * t - y)
        >>> print(jaxlm.solve(line, np.zeros(2)).x.round(2))
        [0.75 1.75]
        >>> y = np.array([1.0, np.nan, 1.2, 0.8, 50.0])
        >>> level = jaxlm.LeastSquares(lambda c: c - y, loss="huber", where=np.isfinite(y))
        >>> print(jaxlm.solve(level, 0.0).x.round(2))
        1.33
    """

    loss: str = static(default="linear")
    f_scale: Any = None
    where: Any = None

    is_fit: ClassVar[bool] = True

    def __init__(
        self,
        fn: Any,
        args: Any = (),
        *,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        loss: str = "linear",
        f_scale: Any = 1.0,
        where: Any = None,
    ) -> None:
        if where is not None:  # A masked entry is harmless in a row that does not exist.
            args = jax.tree.map(_nan_if_masked, args)
        super().__init__(fn, args, lower, upper, where=where)
        if not (isinstance(loss, str) and loss in LOSSES):
            raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, but is {loss!r}")
        f_scale = f_scale.value if isinstance(f_scale, Shared) else f_scale
        scales = inputs.own_copy(as_array("f_scale", f_scale))
        inputs.require("f_scale", scales, 0, _is_scale, "finite and positive")
        plain = type(f_scale) in (int, float)  # Such a number has no precision of its own.
        unused = plain and (loss == "linear" or f_scale == 1)
        assign(self, loss=loss, f_scale=None if unused else float(f_scale) if plain else scales)
        if where is not None:
            mask = as_entries("where", where.value if isinstance(where, Shared) else where)
            assign(self, where=Shared(mask) if isinstance(where, Shared) else mask)

    def batch_axes(self) -> dict[str, int]:
        return super().batch_axes() | (
            {"f_scale": len(self.f_scale)} if np.ndim(self.f_scale) else {}
        )

    def traced(
        self, layout: Layout, start: list[Any], batch: bool, fields: dict[str, Array]
    ) -> tuple[FunctionProblem, list[int]]:
        problem, ranks = super().traced(layout, start, batch, fields)
        if self.f_scale is not None:
            problem, ranks = replace(problem, f_scale=self.f_scale * 1.0), [*ranks, 0]
        if self.where is not None:
            mask = _row_mask(self.where, problem.fn.row_names)
            problem, ranks = replace(problem, where=mask), [*ranks, 1]
        return problem, ranks

    def is_valid(self) -> Array:
        return jnp.any(self.present()) & (self.f_scale is None or _is_scale(self.f_scale))

    def present(self) -> Array:
        return super().present() if self.where is None else self.where

    def tempered(self, residuals: Array) -> Array:
        scale = 1.0 if self.f_scale is None else self.f_scale
        return residuals if self.loss == "linear" else tempered(residuals, self.loss, scale)

    def evaluate(self, unknowns: Array) -> Array:
        if self.where is None:
            return self.tempered(self.fn.guarded(unknowns, self.args))
        return self.tempered(jnp.where(self.where, self.fn.tolerant(unknowns, self.args), 0))

    def system(self) -> System:
        def stand_in(x: Array) -> Array:
            return replace(self, loss="linear", fn=self.fn.without_plateaus()).system().fn(x)

        # A loss that levels off bends the cost almost as sharply as a kink does.
        smooth = self.fn.is_smooth and self.loss not in REDESCENDING
        fit = replace(self._system(Fit), may_have_kinks=not smooth, without_plateaus=stand_in)
        if self.loss not in REDESCENDING:
            return fit
        return RobustFit(**vars(fit), relaxed=replace(self, loss="soft_l1").system())

    def cost(self, unknowns: Array, value: Array) -> Array:
        return jnp.dot(value, value) / 2


def _nan_if_masked(leaf: Any) -> Any:
    return np.where(leaf.mask, np.nan, leaf.data) if np.ma.is_masked(leaf) else leaf


def _is_scale(scale: Any) -> Any:
    return (scale > 0) & (scale < np.inf)


def _row_mask(where: Any, names: RowNames) -> Array:
    """The mask with one entry for each real row, after any batch axis."""
    where = as_entries("where", where.value) if isinstance(where, Shared) else where
    masks = [as_array("where", a) for a in (jax.tree.leaves(where) if is_tree(where) else [where])]
    shapes = [shape for name, shape in names if not name.startswith(IMAGINARY)]
    if len(masks) != len(shapes) or any(
        mask.shape[max(mask.ndim - len(shape), 0) :] != shape
        for mask, shape in zip(masks, shapes, strict=True)
    ):
        expected, given = (", ".join(map(str, s)) for s in (shapes, [a.shape for a in masks]))
        raise ValueError(f"where must have the shape of fn's result, {expected}, but has {given}")
    if any(mask.dtype != bool for mask in masks):
        raise TypeError(f"where must hold booleans, but has dtype {masks[0].dtype}")
    owners = np.cumsum([not name.startswith(IMAGINARY) for name, _ in names]) - 1
    flat = [a.reshape(*a.shape[: a.ndim - len(s)], -1) for a, s in zip(masks, shapes, strict=True)]
    parts = [flat[owner] for owner in owners]
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in parts], axis=-1)
