"""Levenberg–Marquardt solvers in JAX for nonlinear equations and complementarity problems.

The names in `__all__` are the public interface. All other modules are internal.
"""

from jaxlm import extend, pickles, plot, testproblems
from jaxlm.api import solve, solve_batch
from jaxlm.linalg.kernels.native.library import kernels_in_use, without_kernels
from jaxlm.linalg.solvers.dense import Dense
from jaxlm.linalg.solvers.matrix_free import MatrixFree
from jaxlm.linalg.solvers.sparse import Sparse
from jaxlm.methods.auto import Auto
from jaxlm.methods.line_search import LineSearchLM
from jaxlm.methods.shamanskii import ShamanskiiLM
from jaxlm.methods.smoothing import SmoothingLM
from jaxlm.methods.trust_region import TrustRegionLM
from jaxlm.methods.two_step import TwoStepLM
from jaxlm.problems.centering import CenteringQP
from jaxlm.problems.equations import Equations
from jaxlm.problems.fisher import FisherMarket
from jaxlm.problems.fits import LeastSquares
from jaxlm.problems.friction import FrictionContact
from jaxlm.problems.functions import Shared
from jaxlm.problems.lcp import LCP
from jaxlm.problems.losses import poisson_residuals
from jaxlm.problems.ncp import MCP, NCP
from jaxlm.problems.phi import ComplementarityFunction
from jaxlm.problems.qp import QP
from jaxlm.problems.wcp import WCP
from jaxlm.problems.wlcp import WLCP
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.modulus import Modulus
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.solution import Solution, SolveError
from jaxlm.status import Stage, Status
from jaxlm.systems.cones.semidefinite import PSD, smat, svec
from jaxlm.uncertainty import covariance

__version__ = "0.4.0"

__all__ = [
    "LCP",
    "MCP",
    "NCP",
    "PSD",
    "QP",
    "WCP",
    "WLCP",
    "Auto",
    "CenteringQP",
    "ComplementarityFunction",
    "Dense",
    "Equations",
    "FischerBurmeister",
    "FisherMarket",
    "FrictionContact",
    "LeastSquares",
    "LineSearchLM",
    "MatrixFree",
    "Modulus",
    "ShamanskiiLM",
    "Shared",
    "SmoothedMin",
    "SmoothingLM",
    "Solution",
    "SolveError",
    "Sparse",
    "Stage",
    "Status",
    "TrustRegionLM",
    "TwoStepLM",
    "covariance",
    "extend",
    "kernels_in_use",
    "plot",
    "poisson_residuals",
    "smat",
    "solve",
    "solve_batch",
    "svec",
    "testproblems",
    "without_kernels",
]

_restore = pickles.register(globals()[name] for name in __all__)
