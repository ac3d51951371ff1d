"""The format of jaxlm's pickles, which does not depend on where a class is defined.

A pickle names one function, `jaxlm._restore`, and gives it a class's name, the format's version
and the fields. A field that is renamed needs a new version, and a migration in that function.
"""

import copyreg
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any

from jaxlm.linalg.coordinates import Coordinates, Pattern
from jaxlm.problems.base import Variables
from jaxlm.solution import Certificate, Diagnosis, History, MarketSolution, Stats
from jaxlm.status import Stage, Status
from jaxlm.support.pytree import Node
from jaxlm.systems.cones.semidefinite import PSD

VERSION = 4

_PARTS = Coordinates, Pattern, Variables, Certificate, Diagnosis, History, MarketSolution, Stats
_CLASSES: dict[str, Any] = {}

# Versions 1 to 3 name each class by the module that it was in. This table is frozen.
_OLD_MODULES = {
    "linalg.coordinates": "Coordinates Pattern",
    "linalg.dense": "Dense",
    "linalg.matrix_free": "MatrixFree",
    "linalg.solvers.dense": "Dense",
    "linalg.solvers.matrix_free": "MatrixFree",
    "linalg.solvers.sparse": "Sparse",
    "linalg.sparse": "Sparse",
    "methods.auto": "Auto",
    "methods.line_search": "LineSearchLM",
    "methods.shamanskii": "ShamanskiiLM",
    "methods.smoothing": "SmoothingLM",
    "methods.trust_region": "TrustRegionLM",
    "methods.two_step": "TwoStepLM",
    "problems.base": "Variables",
    "problems.centering": "CenteringQP",
    "problems.equations": "Equations LeastSquares",
    "problems.fisher": "FisherMarket",
    "problems.fits": "LeastSquares",
    "problems.friction": "FrictionContact",
    "problems.functions": "Shared",
    "problems.lcp": "LCP",
    "problems.ncp": "MCP NCP",
    "problems.qp": "QP",
    "problems.wcp": "WCP",
    "problems.wlcp": "WLCP",
    "reformulations.fischer_burmeister": "FischerBurmeister",
    "reformulations.modulus": "Modulus",
    "reformulations.smoothed_min": "SmoothedMin",
    "solution": "Certificate Diagnosis History MarketSolution Solution SolveError Stats",
    "status": "Status",
}


def _restore(name: str, version: int, fields: dict[str, Any]) -> Any:
    if version > VERSION:
        raise ValueError(f"This {name} was stored by a later release. Upgrade jaxlm to open it.")
    cls = _CLASSES[name]
    if not issubclass(cls, Node):
        return cls(**fields)
    node = object.__new__(cls)  # A constructor would refuse a tree of gradients.
    vars(node).update(fields)
    return node


def _reduce(stored: Any) -> tuple[Any, ...]:
    fields: dict[str, Any]
    match stored:
        case Status() | Stage():
            fields = {"value": stored.value}
        case Pattern():
            fields = {"rows": stored.rows, "columns": stored.columns, "shape": stored.shape}
        case Node() | PSD():
            fields = vars(stored)
        case _:
            fields = stored._asdict()
    return _restore, (type(stored).__name__, VERSION, fields)


def register(public: Iterable[Any]) -> Callable[..., Any]:
    """Store the classes among these in this format, and let `pickle` find those of older ones.

    Returns the function that must be `jaxlm._restore`.
    """
    _CLASSES.update({cls.__name__: cls for cls in (*public, *_PARTS) if isinstance(cls, type)})
    for cls in _CLASSES.values():
        if not issubclass(cls, Exception):
            copyreg.pickle(cls, _reduce)
    for path, names in _OLD_MODULES.items():
        module = sys.modules.setdefault(f"jaxlm.{path}", types.ModuleType(f"jaxlm.{path}"))
        vars(module).update({name: _CLASSES[name] for name in names.split()})
    _restore.__module__ = "jaxlm"
    return _restore
