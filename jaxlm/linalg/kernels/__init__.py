"""Factorisations of plain arrays."""

from collections.abc import Callable

from jax import Array

# What a factorisation gives: a function from a right-hand side to the solution.
Solve = Callable[[Array], Array]
