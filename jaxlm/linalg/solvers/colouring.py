"""The entries of a sparse Jacobian from a few forward and reverse passes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.support.memory import in_parts
from jaxlm.support.numerics import any_of, epsilon, norm_inf, positive_or, scattered


class _Settings(NamedTuple):
    reverse_cost: int = 4  # In forward passes. A reverse one is slower, and more to compile.
    cancelled_ulps: int = 100  # Any row may be off by so many ulps of the largest one.


settings = _Settings()


class _Passes(NamedTuple):
    """Each column's colour, and the rows that are too long to colour and get a reverse pass."""

    colours: np.ndarray
    long_rows: np.ndarray


def sparse_jacobian(fn: Callable[[Array], Array], x: Array, pattern: Pattern) -> Coordinates:
    """The Jacobian on its pattern. It is NaN if the pattern misses an entry at x."""
    matrix, missing = _checked(fn, x, pattern)
    return matrix * jnp.where(missing, jnp.nan, 1)


def misses_entries(fn: Callable[[Array], Array], x: Array, pattern: Pattern) -> Array:
    return _checked(fn, x, pattern)[1]


def _checked(fn: Callable[[Array], Array], x: Array, pattern: Pattern) -> tuple[Coordinates, Array]:
    """Columns of one colour share no row, so one forward pass gives them all.

    One more pass gives the true product with a random vector, which a missing entry would spoil.
    """
    (colours, long_rows), (rows, size) = _passes(pattern), pattern.shape
    sizes = jnp.abs(lax.stop_gradient(x))
    probe = scattered(x.shape, x.dtype) * positive_or(sizes + jnp.mean(sizes), 1.0)
    seeds = jax.nn.one_hot(colours, colours.max() + 1, dtype=x.dtype, axis=0)
    passes = in_parts(lambda seed: jax.jvp(fn, (x,), (seed,))[1], jnp.vstack([seeds, probe]))
    found, places = passes.ravel(), colours[pattern.columns].astype(np.int64) * rows + pattern.rows
    if len(long_rows):
        (whole_rows,) = jax.vmap(jax.vjp(fn, x)[1])(jax.nn.one_hot(long_rows, rows, dtype=x.dtype))
        in_rows = found.size + np.searchsorted(long_rows, pattern.rows) * size + pattern.columns
        places = np.where(np.isin(pattern.rows, long_rows), in_rows, places)
        found = jnp.concatenate([found, whole_rows.ravel()])
    matrix = Coordinates(found[places], pattern)

    products, true = lax.stop_gradient((matrix.values * probe[pattern.columns], passes[-1]))
    terms, eps = matrix.totals(jnp.abs(products), 1), epsilon(x)
    # Terms that cancel inside fn leave rounding errors that no entry of their row shows.
    tolerance = eps**0.5 * terms + settings.cancelled_ulps * eps * norm_inf(terms)
    return matrix, any_of(jnp.abs(matrix.totals(products, 1) - true) > tolerance)


@functools.lru_cache(maxsize=8)
def _passes(pattern: Pattern) -> _Passes:
    matrix = pattern.to_scipy()
    lengths = np.diff(matrix.indptr)
    # Colouring takes at least as many passes as the longest row that is left to it.
    longest_first = np.argsort(-lengths, kind="stable")
    count = np.argmin(settings.reverse_cost * np.arange(len(lengths)) + lengths[longest_first])
    short = matrix[np.sort(longest_first[count:])]
    return _Passes(_colours(short), np.sort(longest_first[:count]))


def _colours(matrix: Any) -> np.ndarray:
    """Each column in turn takes the first colour that none of its rows has met."""
    rows, size = matrix.shape
    least, entries = max(np.diff(matrix.indptr).max(), 1), matrix.tocoo()
    # Cycling through the fewest colours possible serves a band, and needs no loop.
    met = np.sort(entries.row.astype(np.int64) * least + entries.col % least)
    if np.all(met[1:] != met[:-1]):
        return (np.arange(size) % least).astype(np.int32)

    by_column = matrix.tocsc()
    starts, members = by_column.indptr.tolist(), by_column.indices.tolist()
    taken, colours = [0] * rows, np.zeros(size, np.int32)  # Sets of colours, as bits.
    for column in range(size):
        own, used = members[starts[column] : starts[column + 1]], 0
        for row in own:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in own:
            taken[row] |= free
        colours[column] = free.bit_length() - 1
    return colours
