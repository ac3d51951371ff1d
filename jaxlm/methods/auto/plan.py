"""The strategies of `Auto`. Each is a table of attempts, with the constants that it needs."""

import enum
import math
from typing import Any, NamedTuple

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.stepper import Patience
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.market import MarketBlocks
from jaxlm.linalg.structured.sparse import SparseMatrix
from jaxlm.systems.system import System
from jaxlm.verdict.base import Effort, default_tolerance


class Kind(enum.IntEnum):
    NEWTON = 0
    INTERIOR = 1
    DAMPED = 2
    HOMOTOPY = 3
    PROXIMAL = 4


class Origin(enum.IntEnum):
    """Where an attempt begins. The first two are for a first attempt only."""

    START = 0
    ACTIVE_SET = 1
    INSIDE = 2
    ZERO = 3
    BEST = 4
    LAST = 5
    RANDOM = 6


class Attempt(NamedTuple):
    """One row of a plan. When the code runs, the fields that differ between rows are arrays.

    Attributes:
        kind: The step.
        origin: The start, the active set's answer, the start moved inside the bounds, zero,
            the best point so far, where the last attempt ended, or a random point.
        spread: The size of a random point, of the central path's first pairs, or of the first
            proximal term.
        local: Whether to work in the units that the origin suggests, instead of the system's.
        quick: Whether rough factors will do.
        effort: What the verdict allows for if the attempt stalls.
        examines: Whether huge iterates are examined for a proof.
        searches: Whether the constraints are first searched for a contradiction.
        objective: The factor of a program's objective. At 0 it only seeks a feasible point.
        relief: An option of `Interior`.
        project, adaptive, memory: The options of `Damped`.
    """

    kind: Any
    origin: Any
    patience: Patience
    spread: Any = 1.0
    local: Any = False
    quick: Any = False
    effort: Any = Effort.STALLED
    examines: Any = False
    searches: Any = False
    objective: Any = 1.0
    relief: Any = math.inf
    project: Any = False
    adaptive: Any = False
    memory: Any = 0.5


def plan_for(instance: Instance) -> list[Attempt]:
    """The attempts that suit an instance, the likeliest first."""
    system = instance.system
    if system.least_squares:
        attempts = _for_fits()
    elif system.convex:
        attempts = _for_programs(instance)
    elif system.domain is not None:
        attempts = _for_bounded_equations(system)
    elif system.box.cones is not None:
        attempts = _for_cones(system)
    else:
        attempts = _for_roots(instance)
    return [*attempts[:-1], attempts[-1]._replace(effort=Effort.ALL_TRIED)]


# What the strategies share.

# The first attempt gives up early, because a slow instance holds up the others in its chunk.
_FIRST = Attempt(
    Kind.NEWTON, Origin.START, Patience(10, 0.9, 100), quick=True, effort=Effort.UNDER_WAY
)
# A cost levels off above zero, so in a first descent any real decrease counts as progress.
_FIRST_DESCENT = _FIRST._replace(
    kind=Kind.DAMPED, patience=Patience(10, 1 - 1e-6, 200), adaptive=True, memory=0.0
)
_NEWTON = Attempt(Kind.NEWTON, Origin.BEST, Patience(15, 0.9, 100))
_DAMPED = Attempt(Kind.DAMPED, Origin.BEST, Patience(20, 0.9, 200))
_PATH = Attempt(Kind.INTERIOR, Origin.INSIDE, Patience(20, 0.9, 150))
# Rows that are tiny in the system's units get their due in the units of the best point.
_POLISH = _NEWTON._replace(local=True)
# The path must begin beyond the solution, which an ill-conditioned matrix puts far out.
_PATH_SPREADS = (1.0, 1e4, 1e8)
# The sizes of random starts in the system's units, taken in turn.
_SPREADS = (1.0, 0.1, 10.0, 0.01)
# Restarts are cheap up to this many unknowns. They rarely hit beyond it, and get one round there.
_SMALL = 200


def _first_newton(instance: Instance) -> Attempt:
    """Newton's iterates grow too slowly to become a proof, but an active set can be one."""
    system, dense = instance.system, isinstance(instance.start_operator, Blocks)
    # An LCP can have several solutions, and then the user's start says which is wanted.
    wanted = instance.unweighted and (system.convex or instance.guessed)
    if wanted and dense and system.dual is not None:
        return _FIRST._replace(origin=Origin.ACTIVE_SET, examines=True)
    return _FIRST


def _paths(spreads: tuple[float, ...]) -> list[Attempt]:
    """The central path only nears the bounds, and Newton's steps land on them."""
    return [each for s in spreads for each in (_PATH._replace(spread=s), _NEWTON, _POLISH)]


# Convex programs.

# Beyond this many unknowns a sparse program is nearly always degenerate, and begins with the path.
_LARGE_PROGRAM = 300
# A path that begins far out takes a few more steps, but one that begins too close creeps. The
# limit on the relief stops the multipliers of redundant rows from drifting without end.
_LONG_PATH = Attempt(
    Kind.INTERIOR, Origin.START, Patience(30, 0.9, 250), 100.0, relief=1e4, examines=True
)
# Without an objective, nothing but infeasibility makes the multipliers grow. A firm proximal term
# copes with redundant rows. A slight conflict needs a weak one, and a start further out.
_FEASIBILITY = [
    _LONG_PATH._replace(
        origin=Origin.ZERO, objective=0.0, effort=Effort.UNDER_WAY, spread=spread, relief=relief
    )
    for spread, relief in ((1e2, 1.0), (1e4, math.inf))
]
# Constraints count as met once each is within this share of the default tolerance, in units.
_FEASIBLE = 0.01


def _for_programs(instance: Instance) -> list[Attempt]:
    system = instance.system
    sparse = isinstance(instance.start_operator, SparseMatrix | MarketBlocks)
    large = instance.guessed and sparse and system.size > _LARGE_PROGRAM
    later = [_POLISH, *_paths(_PATH_SPREADS if system.box.size else ())]
    enough = _FEASIBLE * default_tolerance(instance.start) * system.size**0.5
    until_feasible = _LONG_PATH.patience._replace(enough=enough)
    return [
        _LONG_PATH if large else _first_newton(instance),
        *(each._replace(patience=until_feasible) for each in _FEASIBILITY if system.weighed),
        *(attempt._replace(examines=True) for attempt in later),
    ]


# Equations and other complementarity problems.

# ‖F‖ rises and falls along a homotopy's curve, so only the number of steps limits it.
_HOMOTOPY = Attempt(Kind.HOMOTOPY, Origin.INSIDE, Patience(1000, 0.0, 1000))
# Reactions can shift for long among redundant contacts before the residual falls.
_PROXIMAL = Attempt(Kind.PROXIMAL, Origin.INSIDE, Patience(200, 0.9, 1500))
# Pairs get twice as many rounds, since a game can have few starts that lead to a solution.
_RESTART_ROUNDS = 8
# A matrix problem with more unknowns keeps to the steps that use its structure.
_LARGEST_QR = 4096


def _for_roots(instance: Instance) -> list[Attempt]:
    system, pairs = instance.system, instance.system.box.size
    polish = _POLISH if system.is_square else _DAMPED._replace(local=True)
    attempts = [_first_newton(instance) if system.is_square else _FIRST_DESCENT, polish]
    if pairs:
        attempts += _paths(_PATH_SPREADS[:1] if system.matrix is None else _PATH_SPREADS)
        # On a large problem the search is dear, and the first path may make it needless.
        place = 1 if system.size <= _SMALL else 4
        attempts[place] = attempts[place]._replace(searches=instance.search is not None)
        if system.matrix is not None and system.size > _LARGEST_QR:
            return attempts

    descents = [_DAMPED, _DAMPED._replace(origin=Origin.INSIDE, project=True)]
    curve = [_HOMOTOPY, _DAMPED._replace(origin=Origin.LAST)] * (
        system.is_square and system.aligned
    )
    attempts += [*descents, *curve, _DAMPED._replace(adaptive=True), polish]
    for turn in range(_RESTART_ROUNDS * (2 if pairs else 1) if system.size <= _SMALL else 1):
        spreads = [_SPREADS[(turn + shift) % len(_SPREADS)] for shift in range(len(_SPREADS))]
        attempts += [_restart(_DAMPED, spreads[0])._replace(project=turn % 2 == 0)]
        attempts += [_restart(_NEWTON, spread) for spread in spreads if pairs]
        if curve and (pairs or turn % 2):
            attempts += [_restart(_HOMOTOPY, spreads[0]), curve[1]]
    return [*attempts, polish]


def _for_bounded_equations(system: System) -> list[Attempt]:
    descent = _DAMPED._replace(local=True, memory=0.0)
    restarts = [
        _restart(descent, spread) for spread in _SPREADS * (3 if system.size <= _SMALL else 1)
    ]
    return [_FIRST_DESCENT, descent, descent._replace(origin=Origin.INSIDE), *restarts, descent]


def _for_cones(system: System) -> list[Attempt]:
    """Proximal steps need each row to belong to an unknown. Where they apply, they replace LM."""
    patient = _PROXIMAL if system.aligned else _DAMPED._replace(origin=Origin.INSIDE)
    gentle = patient._replace(origin=Origin.BEST, spread=0.01)
    attempts = [_FIRST, _POLISH, patient, _POLISH, gentle]
    for spread in _SPREADS * (2 if system.size <= _SMALL else 1):
        attempts += [_restart(_NEWTON, spread), patient._replace(origin=Origin.LAST)]
    return [*attempts, _POLISH]


def _restart(attempt: Attempt, spread: float) -> Attempt:
    return attempt._replace(origin=Origin.RANDOM, spread=spread)


# Fits.

# A long, curved valley is crossed in many tiny gains.
_FIT = _FIRST_DESCENT._replace(
    patience=Patience(30, 1 - 1e-9, 1000), local=True, quick=False, effort=Effort.STALLED
)
# The last attempt only brings the best point of all to its verdict.
_BRIEF = Patience(1, 0.0, 1)


def _for_fits() -> list[Attempt]:
    plain = _FIT._replace(origin=Origin.INSIDE, adaptive=False)
    restarts = [_restart(_FIT, spread) for spread in _SPREADS[:3]]
    polish = _FIT._replace(origin=Origin.BEST)
    return [_FIRST_DESCENT, polish, plain, *restarts, polish._replace(patience=_BRIEF)]
