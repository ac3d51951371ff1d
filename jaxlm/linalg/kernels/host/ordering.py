"""An order of elimination that keeps a factor sparse, and the size that the factor then has."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from jaxlm.linalg.coordinates import Pattern


class _Settings(NamedTuple):
    dense: int = 10  # A row or column is dense with this many times √n entries, as in AMD.
    mirrored: float = 0.5  # A pattern is symmetric if this fraction of it has a mirror image.


settings = _Settings()


class Ordering(NamedTuple):
    """What is known of a factorisation before any value is.

    Attributes:
        order: The columns, in the order of elimination.
        symmetric: Whether the rows go in that order too. If not, pivoting picks them.
        dense_rows: The rows that would fill the factor if they were taken early.
        counts: The entries in each column of one triangular factor.
    """

    order: np.ndarray
    symmetric: bool
    dense_rows: np.ndarray
    counts: np.ndarray

    @property
    def work(self) -> float:
        """The multiplications in one factorisation."""
        return float(np.sum(self.counts**2.0))


@functools.lru_cache(maxsize=8)
def find_ordering(pattern: Pattern) -> Ordering:
    """Minimum degree, with dense rows and columns last."""
    size, graph = pattern.shape[0], pattern.to_scipy()
    limit, eye = settings.dense * size**0.5, scipy.sparse.eye_array(size, dtype=bool, format="csr")
    diagonal = graph.diagonal().sum()
    mirrored = (graph.multiply(graph.T).nnz - diagonal) / max(graph.nnz - diagonal, 1)
    symmetric = bool(mirrored == 1 or (mirrored >= settings.mirrored and diagonal == size))
    graph = (graph + eye + graph.T if symmetric else graph + eye).tocsr()
    dense_rows = np.diff(graph.indptr) > limit
    width = int(np.abs(pattern.rows - pattern.columns).max(initial=0))
    if width * size <= graph.nnz:  # No order improves much on a nearly full band.
        return Ordering(np.arange(size), symmetric, dense_rows, np.full(size, width + 1))
    last = dense_rows | (np.bincount(graph.indices, minlength=size) > limit)

    first = np.flatnonzero(~last)
    inner = _library_order(graph[first][:, first], "MMD_AT_PLUS_A" if symmetric else "COLAMD")
    order = np.concatenate([first[inner], np.flatnonzero(last)])
    if symmetric:
        edges = graph[order][:, order].tocoo().coords
    else:
        # Whatever the pivots, the factors fit in those of JᵀJ. There each row of J links all its
        # columns, and linking them to the row's first gives the same factor.
        rows = graph[~dense_rows][:, order].sorted_indices()
        edges = np.repeat(rows.indices[rows.indptr[:-1]], np.diff(rows.indptr)), rows.indices
    counts = _column_counts(size, *edges) + (not symmetric) * dense_rows.sum()
    return Ordering(order, symmetric, dense_rows, counts)


def _library_order(graph: Any, method: str) -> np.ndarray:
    """SuperLU orders only as part of a factorisation, so it gets one that drops every entry."""
    size = graph.shape[0]
    if size == 0:
        return np.zeros(0, int)
    dominant = (1e-9 * graph + scipy.sparse.eye_array(size)).tocsc()
    options = {"SymmetricMode": method != "COLAMD"}
    factors = spilu(dominant, 1.0, 1, permc_spec=method, diag_pivot_thresh=0, options=options)
    return np.argsort(factors.perm_c)


def _column_counts(size: int, ends: np.ndarray, other_ends: np.ndarray) -> np.ndarray:
    """The entries in each column of a graph's Cholesky factor, without forming it.

    Row i of the factor is the union of the paths up the elimination tree from i's earlier
    neighbours to i. Put +1 on each such neighbour, −1 where the paths of two successive ones meet,
    and −1 on i. The sum over a node's subtree is then the number of rows that pass through it.
    """
    later = ends < other_ends
    low, high = ends[later], other_ends[later]
    parent = _elimination_tree(size, low, high)
    tree = scipy.sparse.csr_array((np.ones(size), (parent[:-1], np.arange(size))), (size + 1,) * 2)
    visits = csgraph.depth_first_order(tree, size, return_predecessors=False)
    place = np.argsort(visits)

    by_row = np.argsort(high.astype(np.int64) * (size + 1) + place[low])
    low, high = low[by_row], high[by_row]
    pairs = (high[1:] == high[:-1]) & (low[1:] != low[:-1])
    # A parent has a higher number than its children, so two nodes meet at the highest parent of
    # those that are visited after the first, up to the second.
    meets = _range_maxima(parent[visits], place[low[:-1][pairs]] + 1, place[low[1:][pairs]] + 1)
    distinct = np.append(pairs | (high[1:] != high[:-1]), True)[: len(low)]
    marks = np.bincount(low[distinct], minlength=size + 1)
    marks -= np.bincount(np.concatenate([meets, np.unique(high)]), minlength=size + 1)
    counts, parents = marks.tolist(), parent.tolist()
    for node in range(size):
        counts[parents[node]] += counts[node]
    return np.array(counts[:size]) + 1


def _elimination_tree(size: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each node's parent, with one more node as the root of all."""
    # Only the edges that first join two components matter, and a spanning tree has just those.
    graph = scipy.sparse.csr_array((np.ones(len(low)), (high, low)), (size, size))
    graph.data = np.repeat(np.arange(1.0, size + 1), np.diff(graph.indptr))
    joins = np.sort(csgraph.minimum_spanning_tree(graph).tocoo().coords, axis=0)
    parent, leader = [size] * (size + 1), list(range(size))
    for node, later in joins[:, np.argsort(joins[1])].T.tolist():
        while leader[node] != node:
            leader[node], node = later, leader[node]
        parent[node] = leader[node] = later
    return np.array(parent)


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """max(values[start:stop]) for each range, from two windows whose length is a power of two."""
    levels, maxima = np.log2(stops - starts).astype(int), np.zeros(len(starts), int)
    for level in range(levels.max(initial=-1) + 1):
        here, width = levels == level, 2**level
        maxima[here] = np.maximum(values[starts[here]], values[stops[here] - width])
        values = np.maximum(values[:-width], values[width:])
    return maxima
