"""Refusing one triangle of a symmetric matrix, which is how solvers such as OSQP store it."""

from typing import Any

import jax.numpy as jnp

from jaxlm.linalg.coordinates import Coordinates
from jaxlm.support.arrays import inspecting
from jaxlm.support.pytree import is_traced

# An entry within this many ulps of √(PᵢᵢPⱼⱼ) may be the rounding error of a zero.
_ULPS = 100


def is_triangular(matrix: Any) -> Any:
    """Whether a matrix, or each of a batch, is zero on one side of its diagonal only."""
    if isinstance(matrix, Coordinates):
        rows, columns = matrix.pattern.rows, matrix.pattern.columns
        used = clear = matrix.values != 0
    else:
        xp, order = matrix.__array_namespace__(), matrix.shape[-1]
        rows, columns = xp.arange(order)[:, None], xp.arange(order)[None]
        roots = xp.sqrt(xp.abs(matrix.diagonal(0, -2, -1)) * _ULPS * jnp.finfo(matrix.dtype).eps)
        used, clear = matrix != 0, xp.abs(matrix) > roots[..., None] * roots[..., None, :]

    def somewhere(mask: Any, side: Any) -> Any:
        return (mask & side.reshape((1,) * (mask.ndim - side.ndim) + side.shape)).any(axes)

    above, below, axes = rows < columns, rows > columns, tuple(range(-rows.ndim, 0))
    upper = somewhere(clear, above) & ~somewhere(used, below)
    return upper | (somewhere(clear, below) & ~somewhere(used, above))


def require_both_triangles(name: str, matrix: Any) -> None:
    """Raise if a concrete matrix is triangular in every instance. The others get a status."""
    values = matrix.values if isinstance(matrix, Coordinates) else matrix
    if is_traced(values) or values.size == 0:
        return
    with inspecting(values) as (values,):
        first = values[(0,) * (matrix.ndim - 2)]
        if isinstance(matrix, Coordinates):
            first, values = (Coordinates(a, matrix.pattern) for a in (first, values))
        elif first[0, 1:].any() and first[1:, 0].any():  # The usual case, at a glance.
            return
        if not (is_triangular(first) and is_triangular(values).all()):
            return
    raise ValueError(
        f"{name} is triangular, but both triangles of a symmetric matrix must be given. If it is "
        f"stored as for OSQP, pass {name} + {name}.T - diag({name}.diagonal()). If only its "
        f"symmetric part is meant, pass ({name} + {name}.T) / 2."
    )
