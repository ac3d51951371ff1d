"""The sizes at which one way of doing the linear algebra overtakes another."""

from typing import NamedTuple


class Crossovers(NamedTuple):
    """Orders of matrices, unless a name says otherwise."""

    # The compiled kernels against LAPACK and XLA
    kernel_lu: int = 256  # Up to here a matrix stays in the cache, and needs no blocking.
    kernel_product: int = 256  # Likewise for a product's factors.
    kernel_cholesky: int = 128  # Beyond this, LAPACK's blocks gain more than its calls cost.
    kernel_jacobi: int = 16  # Up to here, matrices are diagonalised side by side in a vector.
    kernel_qr_entries: int = 2**15  # With more, the columns do not stay in the cache.
    kernel_matvec_entries: int = 2**17  # A larger product is left to XLA, which uses all cores.
    active_set: int = 1024  # Beyond so many multipliers, the kernel's rows leave the cache.

    # float32 factors save more than the extra steps that they need.
    single_precision: int = 96
    single_precision_as_formed: int = 32  # Sooner where the kernel rounds as it forms the matrix.

    # Structure against one dense matrix
    densified: int = 300  # Sparse data are quicker to solve as dense up to so many unknowns.
    saddle_elimination: int = 200  # From here two Cholesky factors beat one LU.
    joined_pairs: int = 16  # With more, copying P, Q and R into one matrix does not pay.
    dense_market: int = 2000  # A market's damped step has no structure, and is sparse beyond this.
    small_block: int = 8  # A larger diagonal block is written out to multiply a dense matrix.

    # What XLA fuses
    fused_inner_product: int = 1024  # A longer one is quicker as a dot product.
    long_pivots: int = 60  # From here JAX's loop over the pivots costs a tenth of a solve.
    unrolled_swaps: int = 16  # In each turn of the loop that replaces it. More compile slowly.
    batched_qr: int = 128  # With more columns one matrix keeps a GPU busy, so a batch takes turns.


crossovers = Crossovers()
