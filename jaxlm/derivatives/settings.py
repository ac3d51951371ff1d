"""The constants of the derivative, beyond those that it shares with the termination test."""

from typing import NamedTuple


class Settings(NamedTuple):
    # Linearising the conditions
    undecided: float = 4.0  # With its sides within this factor, a pair may have either at zero.
    trace_power: float = 0.65  # Of ε: beside the largest unknown, one that needs its own scale.

    # Whether the implicit function theorem applies
    steps_away: int = 64  # K is compared with itself so many Newton steps away.
    most_change: int = 4  # A kink of the function changes it by less, and a multiple root by 32.
    clearance: int = 100  # A singular value that is only x's error is cut off at this multiple.
    slope_margin: int = 100  # A fit may be on a kink if gᵀH⁻¹g exceeds τ‖F‖² over this,
    slope_ulps: int = 64  # plus the square of so many ulps in each row.
    null_move: float = 0.1  # The scaled move along a null vector,
    chord_steps: int = 30  # and the steps that may bring it back to the solutions.

    # Solving Kv = rhs
    exact_ulps: int = 100  # A residual this small is no sign of a singular K.
    null_ulps: int = 8  # A K that is further from singular has a huge derivative, and not K⁺'s.
    harmless: float = 1e-4  # Below this ε‖v‖ / ‖rhs‖, rounding errors are not worth an estimate.
    most_error: float = 0.02  # That estimate is one random sample, and 10% would be wrong.
    cone_ulps: int = 2  # Rounding in a cone's eigenvectors also shifts K's diagonal by so many.
    filter_passes: int = 3  # Each takes three digits off a null part in float32.
    # Of ε: the entries of a null vector that are only errors. Each cut is tried.
    cut_powers: tuple[float, ...] = (0.9, 0.75, 0.6, 0.45, 0.3)


settings = Settings()
