"""The constants of the termination tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Tolerances(NamedTuple):
    """What the default tests allow in one precision."""

    eps: float
    # The componentwise backward error, and the same where Newton's matrix is singular, so that its
    # step cannot vouch for x. That is about what the rounding of a long sum leaves.
    backward: float
    singular: float
    # A Newton or Gauss–Newton step that needs no more work, beside the size of each unknown.
    step: float
    # The estimated error of x, rounding included. An error in a program's x shows in its cost.
    forward: float
    forward_in_program: float
    # The most by which dependent rows may disagree, beside their constants.
    contradiction: float
    # A change by this factor is less than any run along an asymptote makes.
    far: float
    # The relative gradient up to which a fit whose Jacobian is singular is probed.
    gradient: float

    # A sum of many terms is computed to within so many ulps of their magnitudes.
    ulps: int = 16
    # What float64's rounding leaves in data, as in the row 0 ≤ −1e-17 from a modelling tool.
    floor: float = 2.0**-48
    # The test's own Newton steps. A decaying tail is cleared, and then finds its active set.
    corrections: int = 5
    # Refinement has met a null vector if a pass gains less than the first factor before the
    # residual is down to the second, which is the chance that a random right-hand side misses one.
    contraction: float = 0.7
    regular: float = 1e-5
    # The factor by which one random sample may fall short of the rounding errors' effect.
    one_sample: float = 30.0
    # An entry of a null vector below this fraction of the largest counts as zero.
    null_entry: float = 0.01
    # Near a root, a function's row must change by this multiple of its residual.
    variation: float = 8.0
    # A row's slope still counts at a corrected point if it predicted the change to this fraction.
    bend: float = 0.25
    # A function follows its slope if it strays by this fraction over so many Newton steps.
    stray: float = 0.05
    long_move: float = 1e3
    # The negative curvature that a semidefinite P has once it was stored in float32.
    indefinite: float = 1e-5

    # A fit's normal equations damp weak directions: their step counts up to this × backward × ‖F‖.
    trusted: float = 30.0
    # J is rank deficient along a move v if ‖v − J⁺Jv‖ exceeds this fraction of ‖v‖.
    deficient: float = 0.02
    # A term Jⱼxⱼ cancels others if it is this many times ‖Jx‖ + ‖F‖.
    cancelling: float = 30.0
    # A term above this multiple of its first size plus the first ‖F‖ has outgrown a fit's needs.
    grown: float = 1.5

    @property
    def rounding(self) -> float:
        """The relative error of a computed row."""
        return self.ulps * self.eps


_FLOAT64 = Tolerances(
    eps=2.0**-52, backward=1e-8, singular=1e-12, step=1e-6, forward=1e-3, forward_in_program=1e-3,
    contradiction=3e-10, far=5e4, gradient=1e-5,
)  # fmt: skip
_FLOAT32 = Tolerances(
    eps=2.0**-23, backward=1e-4, singular=2e-6, step=1e-3, forward=0.03, forward_in_program=3e-3,
    contradiction=3e-4, far=120.0, gradient=3e-3,
)  # fmt: skip


def tolerances(array: Array) -> Tolerances:
    return _FLOAT64 if array.dtype == jnp.float64 else _FLOAT32
