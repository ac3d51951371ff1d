"""What the generators give to the judges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Batch(NamedTuple):
    """Instances along the first axis, in float64. The unknowns z begin with x."""

    data: dict  # of the problem, and its start `x0` if it has one
    scaling: dict  # the planted units of z, of the constants c, and of the sides a and b of a pair
    z: np.ndarray  # the planted solution
    solvable: np.ndarray
    unique: np.ndarray  # whether a solution with a regular Jacobian is the only one
    labels: dict  # the name of each variation

    def take(self, index):
        def part(field):
            if isinstance(field, dict):
                return {name: array[index] for name, array in field.items()}
            return field[index]

        return Batch(*map(part, self))


class Family(NamedTuple):
    draw: Callable  # a Draw -> a Batch
    problem: Callable  # the data -> a jaxlm problem
    conditions: Callable  # the data, the scaling and z -> `Pairs` or `Cones`
    share: float  # of all instances
    constants: str = "q"  # the data that the gradient is taken in
    unknowns: tuple = ("x",)  # the fields of a solution that make up z
    multipliers: int = 0  # how many entries end z, whose distance and gradient are not judged
    sparse: bool = False

    @property
    def block(self):
        """How many instances are drawn and solved together."""
        return 4 if self.sparse else 1000


def times(matrix, vector):
    return np.einsum("...ij,...j->...i", matrix, vector)


def diagonal(vector):
    return vector[..., None] * np.eye(vector.shape[-1])


def largest(array):
    return np.abs(array).max(axis=-1)


def where(chosen, first, second):
    """`np.where` for a condition on the instances."""
    rank = max(np.ndim(first), np.ndim(second))
    return np.where(chosen.reshape(-1, *[1] * (rank - 1)), first, second)
