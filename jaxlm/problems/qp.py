"""Convex quadratic programs with two-sided constraints."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix
from jaxlm.linalg.products import times
from jaxlm.linalg.structured.ranges import RangeBlocks
from jaxlm.problems.base import Variables, bounded_box, concatenated
from jaxlm.problems.inputs import require, require_bounds, require_weights
from jaxlm.problems.matrices import Data, MatrixProblem
from jaxlm.problems.programs import Program
from jaxlm.problems.triangles import is_triangular, require_both_triangles
from jaxlm.solution import Certificate, RowNames
from jaxlm.support.arrays import as_array
from jaxlm.support.numerics import concatenate, positive_or, power_of_two, split
from jaxlm.support.pytree import assign, exportable, is_traced, replace
from jaxlm.systems.dual import Dual
from jaxlm.systems.polyhedron import Polyhedron
from jaxlm.systems.quadratic import Quadratic
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import Box, QuadraticProgram, System
from jaxlm.termination import certificates


@exportable
class QP(MatrixProblem):
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper and x_lower ≤ x ≤ x_upper.

    The multipliers satisfy Px + q + Aᵀy + s = 0. Each is ≤ 0 at a lower bound and ≥ 0 at an upper
    one. `s` belongs to the bounds on x, and is None if there are none.

    Args:
        P: Positive semidefinite, with shape (n, n). Only its symmetric part counts, and one
            triangle alone is refused. If it is indefinite, the default test passes only a local
            minimiser.
        q: Shape (n,).
        A: Shape (m, n), or None if m = 0. Rows may be zero or redundant.
        lower: Bounds on Ax: a scalar or shape (m,). They may be infinite or equal.
        upper: Likewise.
        w: The weight of a logarithmic barrier on each inequality, which smooths the solution as
            a function of the data. A scalar applies to the bounds on x too, and a vector of shape
            (m,) only to the rows of A.
        x_lower: A scalar or shape (n,), or None for no bound.
        x_upper: Likewise.
        penalty: A scalar or shape (m,). A row with a finite penalty is *soft*: it may leave its
            bounds, and the objective gains the penalty times its distance from them. Its
            multiplier is then at most the penalty in size.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.QP(np.eye(2), [-1, -2], [[1, 1]], upper=2))
        >>> print(sol.x.round(3), sol.y.round(3))
        [0.5 1.5] [0.5]
        >>> sol = jaxlm.solve(jaxlm.QP(np.eye(2), [-1, -3], x_upper=2))
        >>> print(sol.x.round(3), abs(sol.s).round(3))
        [1. 2.] [0. 1.]
        >>> print(jaxlm.solve(jaxlm.QP([[1]], [0], [[1]], lower=5, penalty=2)).x.round(3))
        [2.]
    """

    P: AnyMatrix
    q: Array
    A: AnyMatrix
    lower: Array
    upper: Array
    w: Array
    x_lower: Array | None = None
    x_upper: Array | None = None
    _x_weight: Array | None = None
    penalty: Array | None = None

    def __init__(
        self,
        P: Any,
        q: Any,
        A: Any = None,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        *,
        w: Any = 0,
        x_lower: Any = None,
        x_upper: Any = None,
        penalty: Any = math.inf,
    ) -> None:
        bounded = x_lower is not None or x_upper is not None
        on_x = {
            "x_lower": -math.inf if x_lower is None else x_lower,
            "x_upper": math.inf if x_upper is None else x_upper,
            "_x_weight": 0,
        }
        soft = not (penalty is None or (isinstance(penalty, float) and penalty == math.inf))
        optional = (on_x if bounded else {}) | ({"penalty": penalty} if soft else {})
        data = Data(P=P, q=q, A=A, lower=lower, upper=upper, w=w, **optional)
        n = data.square_matrix("P")
        data.finite_vector("q", n)
        m, _ = data.matrix("A", None, n, " to go with P")
        require_bounds(data.vector("lower", m, scalar=True), data.vector("upper", m, scalar=True))
        on_rows = data.weights("w", m)
        if A is None:
            _require_no_rows(
                lower=(lower, -math.inf), upper=(upper, math.inf), penalty=(penalty, math.inf)
            )
        if bounded:
            low, high = (data.vector(name, n, scalar=True) for name in ("x_lower", "x_upper"))
            require_bounds(low, high, prefix="x_")
            if _is_scalar(weights := as_array("w", w), on_rows):
                data.substitute("_x_weight", w)
            batch = set(weights.shape[:1])  # The rows have settled what a column means.
            require_weights("w", data.vector("_x_weight", n, scalar=True, batch=batch))
        if soft:
            penalties = data.vector("penalty", m, scalar=True)
            require("penalty", penalties, 1, lambda price: price >= 0, "non-negative")
        assign(self, **data.fields())
        require_both_triangles("P", self.P)

    def is_valid(self) -> Array:
        return ~is_triangular(self.P)

    def one_each(self, name: str, column: Any) -> dict[str, Any]:
        fields = super().one_each(name, column)
        if name == "w" and self._x_weight is not None:
            fields["_x_weight"] = jnp.repeat(column, self.q.shape[-1], axis=1)
        return fields

    def matrices(self) -> tuple[str, ...]:
        return "P", "A"

    def sizes(self) -> Variables:
        return Variables(self.q.shape[-1], None, self.lower.shape[-1])

    def unknown_count(self) -> int:
        return super().unknown_count() + self.sizes().y

    def _x_box(self) -> Box | None:
        if self.x_lower is None or self.x_upper is None or self._x_weight is None:
            return None
        return bounded_box(self.x_lower, self.x_upper, self._x_weight)

    def _free_box(self) -> Box:
        far = jnp.full_like(self.q, jnp.inf)
        return Box(jnp.zeros_like(far), (-far, far))

    def _y_box(self) -> Box | None:
        if self.penalty is None:
            return None
        limit = jnp.where(self.penalty == 0, jnp.inf, self.penalty)
        return bounded_box(-limit, limit, self.w)

    def _hard_rows(self) -> Array | bool:
        return (y_box := self._y_box()) is None or jnp.isinf(y_box.upper)

    def system(self) -> System:
        """The unknowns are (v, x, y): v stands for Ax, and is paired with −y.

        A soft row's y has the bounds ±penalty, and is paired with v − Ax.
        """
        return self._system(self._program())

    def _system(self, program: Program) -> QuadraticProgram:
        m, x_box = self.lower.size, program.x_box
        matrix, offset = RangeBlocks.of(program.P, self.A), jnp.pad(program.q, (m, m))
        boxes, y_box = [Box(program.w, (program.lower, program.upper)), x_box], self._y_box()
        if y_box is not None:
            boxes = [boxes[0], x_box or self._free_box(), y_box._replace(weight=program.w)]
        box = jax.tree.map(lambda *parts: concatenate(parts), *(b for b in boxes if b is not None))
        hard = self._hard_rows()

        def with_objective_scale(factor: Array) -> QuadraticProgram:
            if self.penalty is None:
                return self._system(program.with_objective_scale(factor))
            prices = jnp.where(hard & (self.penalty > 0), jnp.inf, self.penalty * factor)
            priced = replace(self, penalty=prices)
            return priced._system(priced._program().with_objective_scale(factor))

        return QuadraticProgram(
            lambda z: matrix.affine(z, offset),
            box,
            *matrix.shape,
            matrix,
            quadratic=Quadratic(program.P, program.q, self.A, m),
            with_objective_scale=with_objective_scale,
            hard=hard,
        )

    def has_dual(self) -> bool:
        return self._program().has_small_dual(bounded=self.x_lower is not None)

    def dual(self) -> Dual:
        def unknowns(x: Array, a: Array, v: Array) -> Array:
            # The dual treats every row as hard, which is right unless some |y| exceeds its penalty.
            if (y_box := self._y_box()) is not None:
                a = jnp.where(jnp.abs(a) <= y_box.upper, a, jnp.nan)
            return concatenate([v, x, 0 - a])

        return self._program().dual(self._x_box(), unknowns)

    def completed(self, z: Array, box: Box) -> Array:
        """A soft row's v is Ax moved to its bounds, or by what a barrier on its y asks."""
        if self.penalty is None:
            return z
        (x, _), m = self._x_and_y(z), self.lower.size
        rows = self.A @ x
        pushed = rows + jnp.nan_to_num(box.barrier(z)[z.size - m :], posinf=0, neginf=0)
        v = jnp.where(box.weight[:m] > 0, pushed, jnp.clip(rows, box.lower[:m], box.upper[:m]))
        return z.at[:m].set(jnp.where(self._hard_rows(), rows, v))

    def _program(self) -> Program:
        box = bounded_box(self.lower, self.upper, self.w)
        lower, upper = box.lower, box.upper
        P = (self.P + self.P.T) * 0.5  # type: ignore[operator]
        if self.penalty is not None:  # A row that costs nothing has no bounds.
            free = self.penalty == 0
            lower, upper = jnp.where(free, -jnp.inf, lower), jnp.where(free, jnp.inf, upper)
        return Program(P, self.q, self.A, lower, upper, self.w, self._x_box())

    def scaling(self) -> Scaling:
        (unknowns, rows), n = self._program().scaling(), self.q.size
        v, y = power_of_two(rows[n:]), unknowns[n:]
        return Scaling(concatenate([v, unknowns]), concatenate([y, rows]))

    def pack(self, variables: Variables, ones: Array) -> Array:
        n, _, m = self.sizes()
        x = concatenated((variables.x, ones[m : m + n]))
        z = concatenate([times(self.A, x), x, concatenated((variables.y, jnp.zeros_like(self.w)))])
        return z if self.penalty is None else self.completed(z, self.system().box)

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        (n, _, m), (x, y) = self.sizes(), self._x_and_y(unknowns)
        return Variables(x, None if self.x_lower is None else 0 - value[m : m + n], y)

    def _x_and_y(self, unknowns: Array) -> list[Array]:
        n, _, m = self.sizes()
        return split(unknowns, (m, n, m))[1:]

    def cost(self, unknowns: Array, value: Array) -> Array:
        (x, y), program = self._x_and_y(unknowns), self._program()
        objective = x @ (self.P @ x / 2 + self.q)
        if (y_box := self._y_box()) is None:
            return objective
        # A row whose y is far below its penalty holds, and its rounding error is not charged.
        rows, gives = self.A @ x, (2 * jnp.abs(y) > y_box.upper) | (self.w > 0)
        prices = jnp.where(gives & (y_box.upper < jnp.inf), y_box.upper, 0)
        return objective + prices @ jnp.abs(rows - jnp.clip(rows, program.lower, program.upper))

    def row_names(self) -> RowNames:
        n, _, m = self.sizes()
        return ("the constraint Ax", (m,)), ("(Px + q + Aᵀy + s)", (n,)), ("the soft row Ax", (m,))

    def region(self) -> Polyhedron:
        program, box = self._program(), self._x_box() or self._free_box()
        hard = self._hard_rows()
        sides = jnp.where(hard, program.lower, -jnp.inf), jnp.where(hard, program.upper, jnp.inf)
        return Polyhedron(self.A, *sides, box.lower, box.upper)

    def infeasibility(self, unknowns: Array, scaling: Scaling) -> certificates.Farkas:
        (x, y), (x_scale, y_scale) = map(self._x_and_y, (unknowns, scaling.unknowns))
        sizes = jnp.maximum(x_scale, jnp.abs(x))
        return certificates.infeasibility(self.region(), y, y_scale, sizes, rebalance=True)

    def descent_ray(self, unknowns: Array, scaling: Scaling) -> Array:
        (x, _), sizes = map(self._x_and_y, (unknowns, scaling.unknowns))
        program, y_box = self._program(), self._y_box()

        def slopes(d: Array) -> Array:
            if y_box is None:
                return self.q * d
            leaving = jnp.abs(certificates.bounded(self.A @ d, program.lower, program.upper))
            return concatenate([self.q * d, positive_or(y_box.upper, 0.0) * leaving])

        return certificates.descent_ray(self.region(), program.P, slopes, x, *sizes)

    def certificate(self, farkas: certificates.Farkas) -> Certificate:
        return Certificate(farkas.x, None if self.x_lower is None else farkas.s, farkas.y)


def _require_no_rows(**pairs: tuple[Any, float]) -> None:
    """Raise if an argument for the rows of A is given, and is not at its default."""
    for name, (value, default) in pairs.items():
        array = as_array(name, default if value is None else value)
        if array.size and (is_traced(array) or np.any(np.asarray(array) != default)):
            raise ValueError(
                f"{name} belongs to the rows of A, but there is no A. For bounds on x, pass "
                "x_lower and x_upper, or A=np.eye(n) if they are to be soft."
            )


def _is_scalar(given: Any, on_rows: Any) -> bool:
    """Whether w is one number for an instance, and so applies to the bounds on x too."""
    if on_rows.shape[-1] != 1 or given.ndim == 0:
        return given.shape[-1:] in ((), (1,)) and on_rows.ndim >= given.ndim
    if given.ndim > 1 and (is_traced(given) or np.any(given)):
        raise ValueError(
            f"w has shape {given.shape} and A has one row, so it could be a scalar for each "
            "instance, which weights the bounds on x too, or a vector for the row alone. Use "
            "jax.vmap over w: with shape (batch,) for the first, or (batch, 1) for the second."
        )
    return False
