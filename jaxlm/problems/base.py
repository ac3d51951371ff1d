"""What every problem type provides."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Pattern
from jaxlm.problems.inputs import Lengths, as_vector, require_finite
from jaxlm.problems.labels import Axis, checked_labels
from jaxlm.solution import Certificate, RowNames, Solution
from jaxlm.support.arrays import as_array
from jaxlm.support.numerics import concatenate
from jaxlm.support.pytree import Node, cast
from jaxlm.systems.dual import Dual
from jaxlm.systems.polyhedron import Polyhedron
from jaxlm.systems.scaling import Scaling
from jaxlm.systems.system import Box, System
from jaxlm.termination.certificates import Farkas

# Modelling tools write a missing bound as one of these. Any other number is a real bound.
_STAND_INS = 1e20, 1e30


class Variables(NamedTuple):
    """A point in the user's terms. In a start, None means the default."""

    x: Any = None
    s: Any = None
    y: Any = None


class Prepared(NamedTuple):
    """A problem and its start as arrays alone, with the rank each leaf has in one instance."""

    problem: "Problem"
    start: Variables
    ranks: list[int]
    dtype: np.dtype


class Problem(Node):
    """The base of all problem types. Its methods are for the solvers, and are not public."""

    # The labels of any pandas data, which a start's must agree with. They are no part of the tree.
    _labels: ClassVar[tuple[Axis, ...]] = ()

    def require_labels_of(self, x0: Any) -> None:
        if self._labels:
            checked_labels(self._labels, x0=x0)

    def in_precision(self, dtype: Any) -> Self:
        return cast(self, dtype)

    def prepare(self, x0: Any, batch: bool) -> Prepared:
        """Check the start against the problem, before anything is compiled."""
        raise NotImplementedError

    def system(self) -> System:
        raise NotImplementedError

    def scaling(self) -> Scaling | None:
        """The scaling that equilibrates the problem. Well-scaled unknowns are left as they are.

        A function has none, as it is scaled at a point.
        """
        return None

    def pack(self, variables: Variables, ones: Array) -> Array:
        """The system's unknowns at a point. Where x or s is not given, it is taken from `ones`."""
        raise NotImplementedError

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        """The point that the system's unknowns stand for, given G there."""
        raise NotImplementedError

    def sparsity(self, pattern: Pattern | None) -> tuple[Self, Pattern | None]:
        """The problem made ready for `Sparse`, and G′'s pattern unless its matrices tell it."""
        raise NotImplementedError

    def evident_sparsity(self) -> Pattern | None:
        """The pattern of a function's Jacobian, if it is large and plainly sparse."""
        return None

    def densified(self, largest: int) -> Self:
        """With dense matrices if it has at most so many unknowns: all patterns then share code."""
        return self

    def as_in_papers(self) -> "Problem":
        """The form that the published methods iterate on."""
        return self

    def with_finite_slopes(self) -> Self:
        """The problem as a derivative linearises it."""
        return self

    def hides_a_slope(self, x: Array, moving: list[int]) -> Array | bool:
        """Whether G's slope in these leaves is 0 × ∞ at x, so that the guarded one is arbitrary."""
        return False

    def may_be_unweighted(self) -> bool:
        """False if it is known before tracing that no instance can use the steps for w = 0."""
        return False

    def has_dual(self) -> bool:
        """Whether the form in the multipliers alone is small enough to be worth trying."""
        return False

    def dual(self) -> Dual:
        raise NotImplementedError

    def completed(self, unknowns: Array, box: Box) -> Array:
        """The unknowns, with those filled in that a solution does not store."""
        return unknowns

    def is_valid(self) -> Array:
        """Rules for traced data, beyond those on bounds and weights."""
        return jnp.array(True)

    def has_nan_data(self) -> Array:
        """Whether the data, not the start, are to blame if G is not finite there."""
        return jnp.array(True)

    def calls_lapack(self) -> bool:
        """Whether evaluating G factors a matrix."""
        return False

    def is_tied_to_mesh(self) -> bool:
        """Whether G closes over an array on a mesh, and so cannot run inside a `shard_map`."""
        return False

    def cost(self, unknowns: Array, value: Array) -> Array | None:
        """The objective, if there is one."""
        return None

    def row_names(self) -> RowNames:
        """What the rows of G are called in a failure's message."""
        raise NotImplementedError

    def region(self) -> Polyhedron | None:
        """The linear constraints that any solution meets, if the problem can be infeasible."""
        return None

    def infeasibility(self, unknowns: Array, scaling: Scaling) -> Farkas | None:
        """The Farkas certificate in these huge unknowns. None if they can never hold one."""
        return None

    def descent_ray(self, unknowns: Array, scaling: Scaling) -> Array:
        """For a program, the ray in these unknowns along which its objective falls, or zeros."""
        raise NotImplementedError

    def certificate(self, farkas: Farkas) -> Certificate:
        return Certificate(farkas.x, None, farkas.y)

    def unknown_count(self) -> int:
        """The size of the problem's system."""
        raise NotImplementedError

    def solution(self, *fields: Any) -> Solution:
        return Solution(*fields)


def start_variables(x0: Any) -> Variables:
    """Read a start that is a `Solution`, a tuple (x, s, y), or x alone."""
    if isinstance(x0, Solution):
        return Variables(x0.x, x0.s, x0.y)
    if isinstance(x0, tuple) and len(x0) == 3 and (x0[0] is None or _is_vector(x0[0])):
        return Variables(*x0)
    return Variables(x0)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) or jnp.ndim(value) > 0


def start_vectors(x0: Any, sizes: Variables, batch: Lengths) -> Variables:
    """Read a start as vectors of the given sizes, dropping the parts whose size is None."""
    pair = isinstance(x0, tuple) and len(x0) == 2 and all(map(_is_vector, x0))
    if pair and (batch is None or np.shape(x0[0]) != np.shape(x0[1])):
        raise TypeError(
            "x0 is a pair, but a start with several parts is the triple (x, s, y), with None for "
            "any that you lack. For a primal and a dual guess, pass x0=(x, None, y)."
        )
    parts: list[Any] = []
    for name, part, size in zip(sizes._fields, start_variables(x0), sizes, strict=True):
        if part is None or size is None:
            parts.append(None)
            continue
        label = "x0" if name == "x" else f"x0's {name}"
        vector = as_vector(label, as_array(label, part), size, scalar=True, batch=batch)
        if not isinstance(x0, Solution):
            require_finite(label, vector, 1)
        parts.append(vector)
    return Variables(*parts)


def concatenated(*parts: tuple[Any, Array]) -> Array:
    """Join pairs of a vector, or None, and its default into one vector."""
    return concatenate(
        [default if part is None else part.astype(default.dtype) for part, default in parts]
    )


def bounded_box(lower: Array, upper: Array, weight: Array) -> Box:
    lower = jnp.where(_stands_for_infinity(-lower), -jnp.inf, lower)
    return Box(weight, (lower, jnp.where(_stands_for_infinity(upper), jnp.inf, upper)))


def _stands_for_infinity(bound: Array) -> Array:
    """A stand-in may have passed through float32, or be the largest float."""
    near = [jnp.abs(bound - value) <= value * np.finfo("f4").eps for value in _STAND_INS]
    return near[0] | near[1] | (bound >= jnp.finfo(bound.dtype).max / 2)
