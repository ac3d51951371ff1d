"""Planted LCPs and QPs with tridiagonal matrices, too large to be made dense by the solver."""

import numpy as np
import scipy.sparse

from planted.batch import Family, diagonal, times, where
from planted.linear import lcp, lcp_conditions, stated_lcp
from planted.programs import qp, qp_conditions, stated_qp
from planted.variations import CONDITION, contradict

SIZE = 304
UNSOLVABLE = 0.06


def _tridiagonal(middle, beside):
    above = np.roll(diagonal(np.pad(beside, [(0, 0), (0, 1)])), 1, axis=2)
    return diagonal(middle) + above + above.mT


def _chain(draw, n):
    """A positive definite matrix: an implicit step of diffusion, or nearly singular 2×2 blocks."""
    ones = np.ones((draw.count, n))
    kind = draw.choose("matrix", diffusion=2, laplacian=1, blocks=2)
    mass = where(kind == "laplacian", 0.0, draw.decades(-3, 1, 1))
    diffusion = _tridiagonal(ones, -ones[:, 1:] / (2 + mass))
    coupling = 1 - draw.decades(1 - CONDITION[draw.precision], -1, 1)
    blocks = _tridiagonal(ones, coupling * (np.arange(n - 1) % 2 == 0))
    return where(kind == "blocks", blocks, diffusion)


def _profile(draw, M, weighted):
    """x and s: scattered, all free, with one region of contact, or with a tail that decays."""
    n = M.shape[1]
    x, s = draw.pairs(draw.coin(0.6, n), weighted)
    kind = draw.choose("profile", scattered=1, free=1, obstacle=1, tail=1)
    position = np.arange(n) - np.round(draw.uniform(0.1, 0.5, 1) * n)
    touching = (position < 0) * draw.uniform(0.3, 2, 1)
    arch = np.sin(np.pi * np.maximum(position + 1, 0) / (position[:, -1:] + 2))
    # As for an American option, q = 0 beyond the boundary, where x falls by a factor each node.
    source = (position == 0) * 1.0
    beyond = (position >= 0)[:, :, None] & (position >= 0)[:, None, :]
    tail = np.abs(np.linalg.solve(np.where(beyond, M, np.eye(n)), source[..., None])[..., 0])
    free = draw.uniform(0.3, 2, n)
    x = draw.pick(kind, scattered=x, free=free, obstacle=arch, tail=tail / tail.max(1)[:, None])
    s = draw.pick(kind, scattered=s, free=0 * s, obstacle=touching, tail=touching)
    q = s - times(M, x)
    rounding = np.abs(q) < 1e-13 * times(np.abs(M), x)
    return x, s, np.where(rounding & (kind == "tail")[:, None], 0, q)


def draw_lcp(draw, n=SIZE):
    draw.defects("inconsistent", share=UNSOLVABLE)
    M = _chain(draw, n)
    x, s, q = _profile(draw, M, weighted=True)
    contradict(M, q, ~draw.solvable, draw.inconsistency())
    return stated_lcp(draw, M, q, x * s, x, draw.solvable, draw.units(n))


def draw_qp(draw, n=SIZE):
    """x ≥ 0, and a budget that may bind."""
    draw.defects("concave", share=UNSOLVABLE)
    P = _chain(draw, n)
    x, _, q = _profile(draw, P, weighted=False)
    A, binds = np.full((draw.count, 1, n), 1 / n), draw.choose("budget", slack=1, binds=1)
    y = where(binds == "binds", draw.uniform(0.3, 2, 1), 0)
    lower = np.concatenate([0 * x, np.full_like(y, -np.inf)], axis=1)
    upper = np.concatenate([np.full_like(x, np.inf), times(A, x) + (y == 0)], axis=1)
    chosen = ~draw.solvable  # Its only KKT point is a maximiser.
    P[chosen], lower[chosen, :n], lower[chosen, n] = -np.eye(n), -np.inf, upper[chosen, n]
    z = np.concatenate([x, y], axis=1)
    return stated_qp(draw, P, q - times(A.mT, y), A, lower, upper, z, draw.solvable)


def _banded(matrix):
    """Zeros in the band are kept, so that all instances have one pattern."""
    rows, columns = np.nonzero(np.abs(np.subtract.outer(*[np.arange(len(matrix))] * 2)) <= 1)
    return scipy.sparse.csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)


def sparse_lcp(data):
    return lcp(data | {"M": _banded(data["M"])})


def sparse_qp(data):
    return qp(data | {"P": _banded(data["P"]), "A": scipy.sparse.csr_array(data["A"])})


FAMILIES = {
    "sparse-lcp": Family(draw_lcp, sparse_lcp, lcp_conditions, 2e-4, sparse=True),
    "sparse-qp": Family(draw_qp, sparse_qp, qp_conditions, 2e-4, "q", ("x", "y"), 1, sparse=True),
}
