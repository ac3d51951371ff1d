"""The plans of `Auto`: for each kind of system, a list of named stages, the local ones first."""

import enum
from typing import Any, NamedTuple

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.stepper import Patience
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.market import MarketBlocks
from jaxlm.linalg.structured.sparse import SparseMatrix
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.homotopy import Homotopy
from jaxlm.methods.auto.interior import Interior
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.auto.proximal import Proximal
from jaxlm.status import Stage
from jaxlm.systems.system import ConvexProgram, Fit, QuadraticProgram
from jaxlm.verdict.base import default_tolerance


class Origin(enum.IntEnum):
    """Where an attempt begins. The first three are for a first attempt only."""

    START = 0
    PATH_START = 1
    ACTIVE_SET = 2
    INSIDE = 3
    DEEP_INSIDE = 4
    ZERO = 5
    BEST = 6
    LAST = 7
    RANDOM = 8


class Attempt(NamedTuple):
    stepper: Any
    origin: Any
    patience: Patience
    stage: Any = Stage.LOCAL
    spread: Any = 1.0
    rescales: Any = False
    searches: Any = False
    objective: Any = 1.0


def plan_for(instance: Instance) -> list[Attempt]:
    """The first attempt, and then the fallbacks."""
    match instance.system:
        case Fit():
            return _for_fits()
        case ConvexProgram():
            return _for_programs(instance)
        case system if system.domain is not None:
            return _for_bounded_equations(instance)
        case system if system.box.cones is not None:
            return _for_cones(instance)
    return _for_roots(instance)


_FIRST_DESCENT = Attempt(Damped(quick=True), Origin.START, Patience(10, 1 - 1e-6, 200))
_DESCENT = Attempt(Damped(adaptive=False, memory=0.5), Origin.BEST, Patience(20, 0.9, 200))
_PATH_SPREADS = (1.0, 1e4, 1e8)
_SPREADS = (1.0, 0.1, 10.0, 0.01)
_SMALL = 200


def _first_newton(instance: Instance) -> Attempt:
    system, dense = instance.system, isinstance(instance.start_operator, Blocks)
    # An LCP can have several solutions, and then the user's start says which is wanted.
    wanted = instance.unweighted is not False and (system.convex or instance.guessed)
    origin = Origin.ACTIVE_SET if wanted and dense and instance.dual else Origin.START
    return Attempt(Newton(instance.judge.tol, quick=True), origin, Patience(10, 0.9, 100))


def _newton(instance: Instance, **options: Any) -> Attempt:
    return Attempt(
        Newton(instance.judge.tol, quick=False), Origin.BEST, Patience(15, 0.9, 100), **options
    )


def _paths(instance, spreads: tuple[float, ...]) -> list[Attempt]:
    path = lambda s: Attempt(Interior(s), Origin.DEEP_INSIDE, Patience(20, 0.9, 150))
    return [
        each
        for s in spreads
        for each in (path(s), _newton(instance), _newton(instance, rescales=True))
    ]


_LARGE_PROGRAM = 300
_LONG_PATH = Attempt(Interior(100.0, relief=1e4), Origin.PATH_START, Patience(30, 0.9, 250))
_FEASIBLE = 0.01


def _for_programs(instance: Instance) -> list[Attempt]:
    system = instance.system
    sparse = isinstance(instance.start_operator, SparseMatrix | MarketBlocks)
    large = instance.guessed and sparse and system.size > _LARGE_PROGRAM
    enough = _FEASIBLE * default_tolerance(instance.start) * system.size**0.5
    until_feasible = _LONG_PATH.patience._replace(enough=enough)
    feasibility = [
        Attempt(path, Origin.ZERO, until_feasible, objective=0.0)
        for path in (Interior(1e2, 1.0), Interior(1e4))
    ]
    return [
        _LONG_PATH if large else _first_newton(instance),
        *(feasibility if isinstance(system, QuadraticProgram) else []),
        _newton(instance, rescales=True),
        *_paths(instance, _PATH_SPREADS if system.box.size else ()),
    ]


_HOMOTOPY = Attempt(Homotopy(), Origin.INSIDE, Patience(1000, 0.0, 1000), Stage.GLOBAL)
_PROXIMAL = Attempt(Proximal(1.0), Origin.INSIDE, Patience(200, 0.9, 1500))
_RESTART_ROUNDS = 8
_LARGEST_QR = 4096


def _for_roots(instance: Instance) -> list[Attempt]:
    system, pairs = instance.system, instance.system.box.size
    polish = (
        _newton(instance, rescales=True) if system.is_square else _DESCENT._replace(rescales=True)
    )
    attempts = [_first_newton(instance) if system.is_square else _FIRST_DESCENT, polish]
    if pairs:
        attempts += _paths(instance, _PATH_SPREADS[:1] if system.matrix is None else _PATH_SPREADS)
        place = 1 if system.size <= _SMALL else 4
        attempts[place] = attempts[place]._replace(searches=instance.search is not None)
        if system.matrix is not None and system.size > _LARGEST_QR:
            return attempts
    projected = _DESCENT._replace(stepper=Damped(project=True, adaptive=False, memory=0.5))
    curve = [_HOMOTOPY, _DESCENT._replace(origin=Origin.LAST, stage=Stage.GLOBAL)] * (
        system.is_square and system.aligned
    )
    attempts += [
        _DESCENT,
        projected._replace(origin=Origin.INSIDE),
        _DESCENT._replace(stepper=Damped(memory=0.5)),
        *curve,
        polish,
    ]
    for turn in range(_RESTART_ROUNDS * (2 if pairs else 1) if system.size <= _SMALL else 1):
        spreads = [_SPREADS[(turn + shift) % len(_SPREADS)] for shift in range(len(_SPREADS))]
        attempts += [_restart(_DESCENT if turn % 2 else projected, spreads[0])]
        attempts += [_restart(_newton(instance), spread) for spread in spreads if pairs]
        if curve and (pairs or turn % 2):
            attempts += [_restart(_HOMOTOPY, spreads[0]), curve[1]]
    return [*attempts, polish]


def _for_bounded_equations(instance) -> list[Attempt]:
    descent = _DESCENT._replace(stepper=Damped(adaptive=False), rescales=True)
    restarts = [
        _restart(descent, spread)
        for spread in _SPREADS * (3 if instance.system.size <= _SMALL else 1)
    ]
    return [_FIRST_DESCENT, descent, descent._replace(origin=Origin.INSIDE), *restarts, descent]


def _for_cones(instance) -> list[Attempt]:
    system, polish = instance.system, _newton(instance, rescales=True)
    patient = _PROXIMAL if system.aligned else _DESCENT._replace(origin=Origin.INSIDE)
    gentle = (
        _PROXIMAL._replace(stepper=Proximal(0.01), origin=Origin.BEST)
        if system.aligned
        else _DESCENT
    )
    attempts = [_first_newton(instance), polish, patient, polish, gentle]
    for spread in _SPREADS * (2 if system.size <= _SMALL else 1):
        attempts += [
            _restart(_newton(instance), spread),
            patient._replace(origin=Origin.LAST, stage=Stage.GLOBAL),
        ]
    return [*attempts, polish]


def _restart(attempt: Attempt, spread: float) -> Attempt:
    return attempt._replace(origin=Origin.RANDOM, spread=spread, stage=Stage.GLOBAL)


_FIT = Attempt(Damped(), Origin.BEST, Patience(30, 1 - 1e-9, 1000), rescales=True)
_BRIEF = Patience(1, 0.0, 1)


def _for_fits() -> list[Attempt]:
    plain = _FIT._replace(stepper=Damped(adaptive=False), origin=Origin.INSIDE)
    restarts = [_restart(_FIT, spread) for spread in _SPREADS[:3]]
    return [_FIRST_DESCENT, _FIT, plain, *restarts, _FIT._replace(patience=_BRIEF)]
