"""LU factorisation of a sparse matrix as a block-tridiagonal one, with partial pivoting."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.linalg.kernels import Solve, lapack
from jaxlm.support.platforms import platform


class _Settings(NamedTuple):
    least_block: int = 8  # Smaller blocks would spend their time in the overhead of the scan.
    widened_entries: int = 2**27  # The memory that may go on blocks wider than the band.


settings = _Settings()


# The three input blocks and four factor blocks that are held for each block row.
_BLOCKS_HELD = 7


class Band(NamedTuple):
    """A symmetric reordering under which no entry is more than `block` from the diagonal."""

    position: np.ndarray
    block: int

    @property
    def entries_held(self) -> int:
        return _BLOCKS_HELD * self.block**2 * self.block_rows

    @property
    def block_rows(self) -> int:
        """Those of the matrix, and one of padding."""
        return -(-len(self.position) // self.block) + 1


@functools.lru_cache(maxsize=8)
def find_band(pattern: Pattern) -> Band:
    """The given order or the reverse Cuthill–McKee one, whichever has the narrower band."""
    graph = pattern.to_scipy()
    reordered = np.argsort(reverse_cuthill_mckee((graph + graph.T).tocsr(), symmetric_mode=True))

    def width(position: np.ndarray) -> int:
        return int(np.max(np.abs(position[pattern.rows] - position[pattern.columns]), initial=0))

    position = min(np.arange(pattern.shape[0]), reordered, key=width)
    return Band(position.astype(np.int32), max(width(position), settings.least_block))


def _for_platform(band: Band) -> Band:
    """Blocks of √n balance the cost: a long band gets few turns, and a short one small blocks."""
    size = len(band.position)
    room = settings.widened_entries // (_BLOCKS_HELD * size)
    widened = min(math.isqrt(size), platform().widest_band_block, room)
    return band._replace(block=max(band.block, widened))


def factor(matrix: Coordinates) -> Solve:
    """b ↦ matrix⁻¹b."""
    band = _for_platform(find_band(matrix.pattern))
    b = band.block

    # Step k holds the rows of block k that earlier pivots left over, and block row k + 1. It
    # picks b pivot rows among them, solves those for xₖ, and hands on the others.
    def eliminate(left_over: Array, next_row: Array) -> tuple[Array, Any]:
        panel = jnp.vstack([jnp.pad(left_over, ((0, 0), (0, b))), next_row])
        packed, order = lapack.lu(panel[:, :b].T)
        square, eye = packed[:, :b], jnp.eye(b, dtype=panel.dtype)
        half = lapack.solve_triangular(square, eye, lower=False, transpose=True, unit=True)
        inverse = lapack.solve_triangular(square, half, lower=True, transpose=True)
        pivots, others = panel[order[:b]], panel[order[b:]]
        coupling = inverse @ pivots[:, b:]
        return others[:, b:] - others[:, :b] @ coupling, (order, inverse, others[:, :b], coupling)

    first, rest = _block_rows(matrix, band)
    orders, inverses, below, couplings = lax.scan(eliminate, first[:, b:], rest)[1]

    def forward(left_over: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        order, inverse, others, next_rhs = step
        rhs = jnp.concatenate([left_over, next_rhs])[order]
        partial = inverse @ rhs[:b]
        return rhs[b:] - others @ partial, partial

    def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        coupling, partial = step
        x = partial - coupling @ later
        return jnp.concatenate([x, later[:b]]), x

    def solve(rhs: Array) -> Array:
        blocks = jnp.zeros((len(rest) + 1) * b, rhs.dtype).at[band.position].add(rhs).reshape(-1, b)
        _, partials = lax.scan(forward, blocks[0], (orders, inverses, below, blocks[1:]))
        _, x = lax.scan(backward, jnp.zeros(2 * b, rhs.dtype), (couplings, partials), reverse=True)
        return x.ravel()[band.position]

    return solve


def _block_rows(matrix: Coordinates, band: Band) -> tuple[Array, Array]:
    """The first block row and the others, each [below, diagonal, above], padded by an identity."""
    size, b, count = len(band.position), band.block, band.block_rows
    padding = np.arange(size, count * b, dtype=np.int32)
    rows = np.concatenate([band.position[matrix.pattern.rows], padding])
    columns = np.concatenate([band.position[matrix.pattern.columns], padding])
    values = jnp.concatenate([matrix.values, jnp.ones(len(padding), matrix.dtype)])
    blocks = jnp.zeros((count * b, 3 * b), matrix.dtype)
    blocks = blocks.at[rows, columns - (rows // b - 1) * b].add(values).reshape(count, b, 3 * b)
    return blocks[0], blocks[1:]
