"""The test problems of the five papers, written from their formulas."""

from jaxlm.testproblems.ncps import LUKSAN_SYSTEMS, luksan_ncp, smoothing_example
from jaxlm.testproblems.wlcps import noisy_wlcp, random_centering_qp, random_wlcp

__all__ = [
    "LUKSAN_SYSTEMS",
    "luksan_ncp",
    "noisy_wlcp",
    "random_centering_qp",
    "random_wlcp",
    "smoothing_example",
]
