"""The constants of the termination tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_Moves = tuple[tuple[float, float, float], ...]


class Tolerances(NamedTuple):
    """What the default tests allow in one precision."""

    eps: float
    # The componentwise backward error, and the same where Newton's matrix is singular, so that its
    # step cannot vouch for x. That is about what the rounding of a long sum leaves.
    backward: float
    singular: float
    step: float  # A Newton or Gauss–Newton step that is short, beside the size of each unknown.
    # The estimated error of x, rounding included. An error in a program's x shows in its cost.
    forward: float
    forward_in_program: float
    contradiction: float  # The most by which dependent rows may disagree, beside their constants.
    rounding_in_cones: float  # An ulp of any row, beside the largest constant. Sixteen are 10τ.
    far: float  # |x| > far × its scale counts as divergence.
    promising: float  # √backward: one Newton step from the tolerance, and worth a test.
    curved: float  # With all eigenvalues of a scaled P above this, the backward error bounds x's.
    least_size: float  # The forward error of a smaller scaled x is measured against this.
    pole_fraction: float  # At a pole, moving off the bound changes ‖F‖ by more than this fraction.
    gradient: float  # The relative gradient up to which a fit with a singular J is probed.

    ulps: int = 16  # A sum of many terms is computed to within so many ulps of their magnitudes.
    floor: float = 2.0**-48  # What float64's rounding leaves in data, as in the row 0 ≤ −1e-17.
    # The usual tolerance of a numerical rank is nε. Below it, a large degenerate program has many
    # active sets that differ only by rounding, and Newton's steps would find an exact one by luck.
    per_unknown: float = 2.0**-52
    floor_power: float = 0.45  # Of an underflow. Nearer its root, a tail gains one entry a step.
    pole: float = 0.75  # A row's floor is min(|G′|·floor, ‖floor‖^pole), as G′ may be huge.
    corrections: int = 7  # Newton steps enough to clear a decaying tail and find its active set.
    shrinking: float = 0.99  # At a root of multiplicity below 100, a step leaves less of x.

    # K + δI is factored. δ is ε to this power in monotone rows, which is ten ulps in float32. The
    # other rows get two ulps, which only keep a pivot from being exactly zero.
    shift_power: float = 0.85
    cutoff_power: float = 0.75  # Of least squares: far above a singular value that should be zero.
    # Refinement has met a null vector if a pass gains less than `contraction` before the residual
    # is down to `regular`, which is the chance that a random right-hand side misses one.
    contraction: float = 0.7
    regular: float = 1e-5
    refinements: int = 40  # At the slowest contraction that counts, these gain six digits.
    filter_passes: int = 2  # Each shrinks a null vector by ε/δ.
    one_sample: float = 30.0  # One random sample may fall short of the rounding's effect by this.
    null_samples: int = 4  # Random right-hand sides that estimate a row's part in the null vectors.
    null_entry: float = 0.01  # An entry of a null vector that is zero, beside the largest.

    nearby: float = 0.01  # A short move from a function's root, beside an unknown's size.
    variation: float = 8.0  # Near a root, a row must change by this multiple of its residual.
    nonlinearity: float = 0.25  # A slope counts at a corrected point if it misses by no more.
    stray: float = 0.05  # A function follows its slope if it strays by this fraction
    long_move: float = 1e3  # over so many Newton steps.
    stairs: tuple[float, ...] = (0, 0.25, 0.6)  # G is sampled at long_move + these steps.
    tiny_power: float = 0.25  # Of an underflow: tiny, but with a fourth power that survives.
    indefinite: float = 1e-5  # The negative curvature of a semidefinite P stored in float32.
    curvature_steps: int = 300  # CG finds an eigenvalue −λ in about 1/√λ, where the largest is 1.

    trusted: float = 30.0  # The normal equations suffice if ‖d‖ ≤ this × τ‖F‖ + ρ.
    qr_passes: int = 16  # Each pass through the damped QR factors shrinks a null direction tenfold.
    deficient: float = 0.02  # J is rank deficient along v if ‖v − J⁺Jv‖ exceeds this × ‖v‖.
    cancelling: float = 30.0  # A term Jⱼxⱼ cancels others if it is this many times ‖Jx‖ + ‖F‖.
    turned: float = 8.0  # Jv for a null vector v is at most so many ulps of its terms.
    grown: float = 1.5  # No fit needs a term above this × its first size plus the first ‖F‖.
    # The moves that look for a lower ‖F‖, as multiples of an unknown's size, of ‖F‖ / ‖Jⱼ‖, and of
    # the unknown itself. The first three are local, and the others look for the end of a plateau.
    probes: _Moves = ((1e-3, 0, 0), (0.1, 0, 0), (0, 0.1, 0), (0, 0, 1), (1e3, 0, 0))
    # Unknowns that seem unused move together by these multiples of their sizes, both ways.
    joint_probes: tuple[float, ...] = (1, 1e3, 1e7)

    @property
    def rounding(self) -> float:
        """The relative error of a computed row."""
        return self.ulps * self.eps


_FLOAT64 = Tolerances(
    eps=2.0**-52, backward=1e-8, singular=1e-13, step=1e-6, forward=1e-3, forward_in_program=1e-3,
    contradiction=3e-10, far=5e4, promising=1e-4, curved=1e-4, least_size=1e-4,
    pole_fraction=1e-4, gradient=1e-5, rounding_in_cones=6e-9,
)  # fmt: skip
_FLOAT32 = Tolerances(
    eps=2.0**-23, backward=1e-4, singular=2e-6, step=1e-3, forward=0.03, forward_in_program=3e-3,
    contradiction=3e-4, far=120.0, promising=0.01, curved=0.01, least_size=0.01,
    pole_fraction=0.01, gradient=3e-3, rounding_in_cones=6e-5,
)  # fmt: skip


def tolerances(array: Array) -> Tolerances:
    return _FLOAT64 if array.dtype == jnp.float64 else _FLOAT32
