"""The test problems of the five papers, written from their formulas, and others of their field."""

from jaxlm.testproblems.ncps import LUKSAN_SYSTEMS, luksan_ncp, smoothing_example
from jaxlm.testproblems.planted import (
    csizmadia_lcp,
    random_cone_wlcp,
    random_market,
    random_sufficient_lcp,
)
from jaxlm.testproblems.wlcps import noisy_wlcp, random_centering_qp, random_wlcp

__all__ = [
    "LUKSAN_SYSTEMS",
    "csizmadia_lcp",
    "luksan_ncp",
    "noisy_wlcp",
    "random_centering_qp",
    "random_cone_wlcp",
    "random_market",
    "random_sufficient_lcp",
    "random_wlcp",
    "smoothing_example",
]
