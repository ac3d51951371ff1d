"""A fit whose loss levels off, and so has many local minima."""

from dataclasses import dataclass

from jaxlm.systems.system import Fit, System


@dataclass(frozen=True, kw_only=True)
class RobustFit(Fit):
    """Far from the data all rows look like outliers, and the slopes of G lead nowhere.

    Attributes:
        relaxed: The same fit with a convex loss.
    """

    relaxed: System
