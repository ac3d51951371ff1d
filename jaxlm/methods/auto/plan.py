"""The plans of `Auto`: for each kind of system, a short list of named stages, local ones first."""

import enum
from typing import Any, NamedTuple

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.stepper import Patience
from jaxlm.linalg.operators import Matrix
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.market import MarketBlocks
from jaxlm.linalg.structured.sparse import SparseMatrix
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.graduated import Graduated
from jaxlm.methods.auto.homotopy import Homotopy
from jaxlm.methods.auto.interior import Interior
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.auto.proximal import Proximal
from jaxlm.status import Stage
from jaxlm.support.pytree import replace
from jaxlm.systems.robust import RobustFit
from jaxlm.systems.system import ConvexProgram, Fit, QuadraticProgram
from jaxlm.verdict.tolerances import tolerances


class Origin(enum.IntEnum):
    """Where an attempt begins. A fallback's start is moved inside the bounds."""

    START = 0
    ACTIVE_SET = 1
    ZERO = 2
    BEST = 3
    LAST = 4
    RANDOM = 5


class Attempt(NamedTuple):
    """One run of a stepper. When the code runs, the fields that differ within a plan are arrays.

    Attributes:
        inset: How far inside the bounds a start is moved, in units.
        spread: The size of a random start, in units.
        rescales: Whether to work in the units that the origin suggests, instead of the system's.
        searches: Whether to look for a Farkas certificate first.
        objective: The factor of a program's objective. At 0 the attempt only seeks feasibility.
    """

    stepper: Any
    origin: Any
    patience: Patience
    stage: Any = Stage.LOCAL
    inset: Any = 0.01
    spread: Any = 1.0
    rescales: Any = False
    searches: Any = False
    objective: Any = 1.0


def plan_for(instance: Instance) -> list[Attempt]:
    """The first attempt, and then the fallbacks. The last of these returns to the best point."""
    match instance.system:
        case Fit():
            return _for_fits(instance)
        case ConvexProgram():
            return _for_programs(instance)
        case system if system.box.cones is not None:
            return _for_cones(instance)
    return _for_roots(instance)


# A first attempt gives up early, because a slow instance holds up the others in its chunk.
_FIRST_NEWTON = Attempt(Newton(quick=True), Origin.START, Patience(10, 0.9, 100))
# A cost levels off above zero, so here any real decrease counts as progress.
_FIRST_DESCENT = Attempt(Damped(quick=True), Origin.START, Patience(10, 1 - 1e-6, 200))

_NEWTON = Attempt(Newton(), Origin.BEST, Patience(15, 0.9, 100))
# Rows that are tiny in the system's units count in the units of the best point.
_POLISH = _NEWTON._replace(rescales=True)
# Without smoothing, Newton's method keeps to the active set that a good start suggests. Without a
# line search, it crosses the ridges of ‖F‖ that a product such as H·OH = 1e-14 raises.
_PLAIN_NEWTON = Attempt(
    Newton(smoothing=0.0, line_search=False), Origin.START, Patience(15, 0.9, 100)
)
_DESCENT = Attempt(Damped(adaptive=False, memory=0.5), Origin.BEST, Patience(20, 0.9, 200))
_PROJECTED = _DESCENT._replace(stepper=replace(_DESCENT.stepper, project=True), origin=Origin.START)
# ‖F‖ rises and falls along the curve, so only the number of steps limits it. A descent finishes.
_HOMOTOPY = [
    Attempt(Homotopy(), Origin.START, Patience(200, 0.0, 200), Stage.GLOBAL),
    _DESCENT._replace(origin=Origin.LAST, stage=Stage.GLOBAL),
]
# The path must begin beyond the solution, which an ill-conditioned matrix puts far out.
_PATH_SPREADS = (1.0, 1e4, 1e8)
# The sizes of random starts in the system's units, taken in turn.
_SPREADS = (1.0, 0.1, 10.0, 0.01)
# Restarts are cheap up to this many unknowns. Beyond it they rarely hit, and only a few are made.
_SMALL = 200


def _central_paths(spreads: tuple[float, ...]) -> list[Attempt]:
    """The path only nears the bounds, and Newton's steps land on them."""
    paths = (Attempt(Interior(s), Origin.START, Patience(20, 0.9, 150), inset=1.0) for s in spreads)
    return [each for path in paths for each in (path, _NEWTON, _POLISH)]


def _restarts(attempts: list[Attempt], count: int) -> list[Attempt]:
    """So many random starts, which take the attempts in turn and each through every spread."""
    return [
        attempts[k % len(attempts)]._replace(
            origin=Origin.RANDOM,
            spread=_SPREADS[k // len(attempts) % len(_SPREADS)],
            stage=Stage.GLOBAL,
        )
        for k in range(count)
    ]


def _first_newton(instance: Instance) -> Attempt:
    # An LCP can have several solutions, and then the user's start says which is wanted.
    wanted = instance.unweighted is not False and (instance.system.convex or instance.guessed)
    if wanted and instance.dual and isinstance(instance.start_operator, Blocks):
        return _FIRST_NEWTON._replace(origin=Origin.ACTIVE_SET)
    return _FIRST_NEWTON


# A matrix problem with more unknowns keeps to the steps that use its structure.
_LARGEST_QR = 4096
# A game can have few starts that lead to a solution, and a matrix problem's steps are cheap.
_RESTARTS, _RESTARTS_IF_AFFINE = 12, 96


def _for_roots(instance: Instance) -> list[Attempt]:
    system, small = instance.system, instance.system.size <= _SMALL
    homotopy = _HOMOTOPY if system.aligned and system.domain is None else []
    restarts = _restarts([_PROJECTED, _DESCENT], _RESTARTS if small else 2)
    if not system.is_square:
        polish = _DESCENT._replace(rescales=True)
        return [_FIRST_DESCENT, polish, _DESCENT, _PROJECTED, *restarts, polish]
    if system.box.size == 0:
        local = [_POLISH, _DESCENT, _PROJECTED, _PLAIN_NEWTON]
    elif system.matrix is None:
        local = [_POLISH, _PLAIN_NEWTON, *_central_paths(_PATH_SPREADS[:1]), _DESCENT, _PROJECTED]
    else:
        local = [_POLISH, *_central_paths(_PATH_SPREADS)]
        # On a large problem the search is dear, and the first path may make it needless.
        place = 0 if small else 3
        local[place] = local[place]._replace(searches=instance.search is not None)
        if system.size > _LARGEST_QR:
            return [_first_newton(instance), *local]
        local += [_DESCENT, _PROJECTED]
        restarts = _restarts(
            [_PROJECTED, _NEWTON, _DESCENT, _NEWTON], _RESTARTS_IF_AFFINE if small else 4
        )
    return [_first_newton(instance), *local, *homotopy, *restarts, _POLISH]


# Reactions can shift for long among redundant contacts before the residual falls.
_PROXIMAL = Attempt(Proximal(1.0), Origin.START, Patience(200, 0.9, 1500))


def _for_cones(instance: Instance) -> list[Attempt]:
    """Proximal steps need each row to belong to an unknown. Where they apply, they replace LM."""
    patient, gentle = _DESCENT._replace(origin=Origin.START), _DESCENT
    if instance.system.aligned:
        patient, gentle = _PROXIMAL, _PROXIMAL._replace(stepper=Proximal(0.01), origin=Origin.BEST)
    plan = [_FIRST_NEWTON, _POLISH, patient, _POLISH, gentle]
    for restart in _restarts([_NEWTON], 8 if instance.system.size <= _SMALL else 4):
        plan += [restart, patient._replace(origin=Origin.LAST, stage=Stage.GLOBAL)]
    return [*plan, _POLISH]


# Beyond this many unknowns a sparse program is nearly always degenerate, and begins with the path.
_LARGE_PROGRAM = 300
# A path that begins far out takes a few more steps, but one that begins too close creeps. The
# limit on the relief stops the multipliers of redundant rows from drifting without end.
_LONG_PATH = Attempt(Interior(100.0, relief=1e4), Origin.START, Patience(30, 0.9, 250))
# Without an objective, nothing but infeasibility makes the multipliers grow. A firm proximal term
# copes with redundant rows. A slight conflict needs a weak one, and a start further out.
_FEASIBILITY_PATHS = Interior(1e2, relief=1.0), Interior(1e4)
# Constraints count as met once each is within this share of the default tolerance, in units.
_FEASIBLE = 0.01


def _for_programs(instance: Instance) -> list[Attempt]:
    system = instance.system
    sparse = isinstance(instance.start_operator, SparseMatrix | MarketBlocks)
    large = instance.guessed and sparse and system.size > _LARGE_PROGRAM
    plan = [_LONG_PATH if large else _first_newton(instance)]
    if isinstance(system, QuadraticProgram):
        enough = _FEASIBLE * tolerances(instance.start).backward * system.size**0.5
        patience = _LONG_PATH.patience._replace(enough=enough)
        plan += [Attempt(path, Origin.ZERO, patience, objective=0.0) for path in _FEASIBILITY_PATHS]
    return [*plan, _POLISH, *_central_paths(_PATH_SPREADS if system.box.size else ())]


# A long, curved valley is crossed in many tiny gains.
_FIT = Attempt(Damped(), Origin.BEST, Patience(30, 1 - 1e-9, 1000), rescales=True)
_EVENLY_DAMPED = _FIT._replace(stepper=Damped(adaptive=False), origin=Origin.START)
# This only brings the best point of all to its verdict.
_LAST_LOOK = _FIT._replace(patience=Patience(1, 0.0, 1))


def _for_fits(instance: Instance) -> list[Attempt]:
    first = _FIRST_DESCENT
    if isinstance(instance.system, RobustFit) and isinstance(instance.start_operator, Matrix):
        first = first._replace(stepper=Graduated(first.stepper))
    return [first, _FIT, _EVENLY_DAMPED, *_restarts([_FIT], 3), _LAST_LOOK]
