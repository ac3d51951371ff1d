"""The data of a quadratic program, and where its x lies among the unknowns."""

from typing import NamedTuple

from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix


class Quadratic(NamedTuple):
    """The objective ½xᵀPx + qᵀx and the constraints' matrix. x begins at unknown `first`."""

    P: AnyMatrix
    q: Array
    A: AnyMatrix
    first: int

    @property
    def x(self) -> slice:
        return slice(self.first, self.first + self.q.size)
