"""What every problem type provides."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.inputs import as_array, as_vector, require_finite
from jaxlm.linalg.coordinates import Pattern
from jaxlm.pytree import Node
from jaxlm.solution import Solution
from jaxlm.system import Box, System

# Modelling tools write a missing bound as 1e20 or more.
_INFINITY = 1e20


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
    dtype: Any


class Problem(Node):
    """The base of all problem types. Its methods are for the solvers, and are not public."""

    def prepare(self, x0: Any, batch: bool) -> Prepared:
        """Check the start against the problem, before anything is compiled."""
        raise NotImplementedError

    def system(self) -> System:
        raise NotImplementedError

    def pack(self, variables: Variables) -> Array:
        """The system's unknowns at a point."""
        raise NotImplementedError

    def unpack(self, unknowns: Array, value: Array) -> Variables:
        """The point that the system's unknowns stand for, given G there."""
        raise NotImplementedError

    def sparsity(self, pattern: Pattern | None) -> tuple["Problem", Pattern | None]:
        """The problem made ready for `Sparse`, and G′'s pattern unless its matrices tell it."""
        raise NotImplementedError

    def as_in_papers(self) -> "Problem":
        """The form that the published methods iterate on."""
        return self

    def is_valid(self) -> Array:
        """Rules for traced data, beyond those on bounds and weights."""
        return jnp.array(True)

    def has_nan_data(self) -> Array:
        """Whether the data, not the start, are to blame if G is not finite there."""
        return jnp.array(True)

    def solution(self, *fields: Any) -> Solution:
        return Solution(*fields)


def start_variables(x0: Any) -> Variables:
    """Read a start that is a `Solution`, a tuple (x, s, y), or x alone."""
    if isinstance(x0, Solution):
        return Variables(x0.x, x0.s, x0.y)
    if isinstance(x0, tuple) and len(x0) == 3 and (isinstance(x0[0], list) or jnp.ndim(x0[0])):
        return Variables(*x0)
    return Variables(x0)


def start_vectors(x0: Any, sizes: Variables) -> Variables:
    """Read a start as vectors of the given sizes, dropping the parts whose size is None."""
    parts: list[Any] = []
    for name, part, size in zip(sizes._fields, start_variables(x0), sizes, strict=True):
        if part is None or size is None:
            parts.append(None)
            continue
        label = "x0" if name == "x" else f"x0's {name}"
        vector = as_vector(label, as_array(label, part), size, scalar=True)
        if not isinstance(x0, Solution):
            require_finite(label, vector, 1)
        parts.append(vector)
    return Variables(*parts)


def concatenated(dtype: Any, *parts: tuple[Any, int, float]) -> Array:
    """Join (vector or None, size, default) triples into one vector."""
    vectors = [jnp.full(size, default) if part is None else part for part, size, default in parts]
    return jnp.concatenate([vector.astype(dtype) for vector in vectors])


def bounded_box(lower: Array, upper: Array, weight: Array) -> Box:
    lower = jnp.where(lower <= -_INFINITY, -jnp.inf, lower)
    return Box(weight, (lower, jnp.where(upper >= _INFINITY, jnp.inf, upper)))
