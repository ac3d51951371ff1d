"""The plans of `Auto`: for each kind of system, a list of attempts, the local ones first.

An `Attempt` is the record of its own constants: its stepper's options, and its `StallLimit`.
"""

import enum
from typing import NamedTuple

from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.stepper import StallLimit, Stepper
from jaxlm.linalg.operators import Matrix
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.linalg.structured.market import MarketBlocks
from jaxlm.linalg.structured.sparse import SparseMatrix
from jaxlm.methods.auto.graduated import Graduated
from jaxlm.methods.auto.homotopy import Homotopy
from jaxlm.methods.auto.interior import InteriorPoint
from jaxlm.methods.auto.levenberg_marquardt import LevenbergMarquardt
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.auto.proximal import ProximalPoint
from jaxlm.status import Stage
from jaxlm.systems.robust import RobustFit
from jaxlm.systems.system import ConvexProgram, Fit, QuadraticProgram
from jaxlm.termination.tolerances import tolerances


class _Settings(NamedTuple):
    # The central path must begin beyond the solution, which ill conditioning puts far out.
    path_spreads: tuple[float, ...] = (1.0, 1e4, 1e8)
    random_spreads: tuple[float, ...] = (1.0, 0.1, 10.0, 0.01)  # Of scaled starts, taken in turn.
    # Restarts: for a small problem, and for one with more unknowns, where they rarely hit.
    small: int = 200
    restarts: tuple[int, int] = 12, 2
    affine_restarts: tuple[int, int] = 96, 4  # Few starts may solve a game, and steps are cheap.
    cone_restarts: tuple[int, int] = 8, 4  # Each is followed by a long proximal run.
    fit_restarts: int = 3  # They only leave a plateau or a saddle. A fit is a local search.
    largest_qr: int = 4096  # A larger matrix problem keeps to the steps that use its structure.
    large_program: int = 300  # A larger sparse one is nearly always degenerate, and needs the path.
    feasible: float = 0.01  # Of the tolerance: the scaled violation at which a constraint is met.
    # Below this × the tolerance, an error leaves no room for a contradiction. That spares phase I,
    # which costs as much as dozens of steps.
    nearly_feasible: float = 0.1
    same_minimum_power: float = 0.5  # Of ε: two runs to one minimum differ by no more in ‖F‖.


settings = _Settings()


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
        inset: How far inside the bounds a scaled start is moved.
        spread: The size of a scaled random start.
        rescales: Whether to scale at the origin, instead of using the system's scaling.
        phase_one: Whether to look for a Farkas certificate first.
        objective_scale: The factor of a program's objective. At 0 only feasibility is sought.
    """

    stepper: Stepper
    origin: Origin | Array
    stall_limit: StallLimit
    stage: Stage | Array = Stage.LOCAL
    inset: float | Array = 0.01
    spread: float | Array = 1.0
    rescales: bool | Array = False
    phase_one: bool | Array = False
    objective_scale: float | Array = 1.0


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
_FIRST_NEWTON = Attempt(
    Newton(low_precision=True, keeps_inside=True), Origin.START, StallLimit(10, 0.9, 100)
)
# A cost levels off above zero, so here any real decrease counts as progress.
_FIRST_LM = Attempt(
    LevenbergMarquardt(low_precision=True), Origin.START, StallLimit(10, 1 - 1e-6, 200)
)

_NEWTON = Attempt(Newton(), Origin.BEST, StallLimit(15, 0.9, 100))
# Rescaled at the best point, so that rows which were tiny at the start count too.
_POLISH = _NEWTON._replace(rescales=True)
# Without smoothing, Newton's method keeps to the active set that a good start suggests. Without a
# line search, it crosses the ridges of ‖F‖ that a product such as H·OH = 1e-14 raises.
_PLAIN_NEWTON = _NEWTON._replace(
    stepper=Newton(smoothing=0.0, line_search=False), origin=Origin.START
)
_LM = Attempt(
    LevenbergMarquardt(adaptive=False, nonmonotone=0.5), Origin.BEST, StallLimit(20, 0.9, 200)
)
_PROJECTED_LM = _LM._replace(
    stepper=LevenbergMarquardt(project=True, adaptive=False, nonmonotone=0.5), origin=Origin.START
)
# ‖F‖ rises and falls along the curve, so only the number of steps limits it. LM finishes.
_HOMOTOPY = [
    Attempt(Homotopy(), Origin.START, StallLimit(200, 0.0, 200), Stage.GLOBAL),
    _LM._replace(origin=Origin.LAST, stage=Stage.GLOBAL),
]


def _central_paths(spreads: tuple[float, ...]) -> list[Attempt]:
    """The path only nears the bounds. Newton's steps then land on them, as a crossover does."""
    limit = StallLimit(20, 0.9, 150)
    paths = (Attempt(InteriorPoint(spread), Origin.START, limit, inset=1.0) for spread in spreads)
    return [each for path in paths for each in (path, _NEWTON, _POLISH)]


def _restarts(attempts: list[Attempt], count: int) -> list[Attempt]:
    """So many random starts, which take the attempts in turn and each through every spread."""
    spreads = settings.random_spreads
    return [
        attempts[k % len(attempts)]._replace(
            origin=Origin.RANDOM,
            spread=spreads[k // len(attempts) % len(spreads)],
            stage=Stage.GLOBAL,
        )
        for k in range(count)
    ]


def _first_newton(instance: Instance) -> Attempt:
    # An LCP can have several solutions, and then the user's start says which is wanted.
    any_solution = instance.system.convex or instance.default_start
    has_dual = instance.dual and isinstance(instance.start_operator, Blocks)
    if instance.unweighted is not False and any_solution and has_dual:
        return _FIRST_NEWTON._replace(origin=Origin.ACTIVE_SET)
    return _FIRST_NEWTON


def _for_roots(instance: Instance) -> list[Attempt]:
    system, large = instance.system, instance.system.size > settings.small
    homotopy = _HOMOTOPY if system.aligned and system.domain is None else []
    restarts = _restarts([_PROJECTED_LM, _LM], settings.restarts[large])
    if not system.is_square:
        rescaled = _LM._replace(rescales=True)
        return [_FIRST_LM, rescaled, _LM, _PROJECTED_LM, *restarts, rescaled]
    if system.box.size == 0:
        local = [_POLISH, _LM, _PROJECTED_LM, _PLAIN_NEWTON]
    elif system.matrix is None:
        path = _central_paths(settings.path_spreads[:1])
        local = [_POLISH, _PLAIN_NEWTON, *path, _LM, _PROJECTED_LM]
    else:
        local = [_POLISH, *_central_paths(settings.path_spreads)]
        # On a large problem phase I is costly, so it waits for the first path and its crossover.
        place = local.index(_POLISH, 1) if large else 0
        local[place] = local[place]._replace(phase_one=instance.phase_one is not None)
        if system.size > settings.largest_qr:
            return [_first_newton(instance), *local]
        local += [_LM, _PROJECTED_LM]
        count = settings.affine_restarts[large]
        restarts = _restarts([_PROJECTED_LM, _NEWTON, _LM, _NEWTON], count)
    return [_first_newton(instance), *local, *homotopy, *restarts, _POLISH]


# Reactions can shift for long among redundant contacts before the residual falls.
_PROXIMAL = Attempt(ProximalPoint(1.0), Origin.START, StallLimit(200, 0.9, 1500))
_WEAKLY_PROXIMAL = _PROXIMAL._replace(stepper=ProximalPoint(0.01), origin=Origin.BEST)


def _for_cones(instance: Instance) -> list[Attempt]:
    """Proximal steps need each row to belong to an unknown. Where they apply, they replace LM."""
    from_start, from_best = _LM._replace(origin=Origin.START), _LM
    if instance.system.aligned:
        from_start, from_best = _PROXIMAL, _WEAKLY_PROXIMAL
    plan = [_FIRST_NEWTON, _POLISH, from_start, _POLISH, from_best]
    large = instance.system.size > settings.small
    for restart in _restarts([_NEWTON], settings.cone_restarts[large]):
        plan += [restart, from_start._replace(origin=Origin.LAST, stage=Stage.GLOBAL)]
    return [*plan, _POLISH]


# A path that begins far out takes a few more steps, but one that begins too close creeps. The cap
# on the proximal regularisation's decay stops the multipliers of redundant rows from drifting.
_LONG_PATH = Attempt(
    InteriorPoint(100.0, proximal_range=1e4), Origin.START, StallLimit(30, 0.9, 250)
)
# Without an objective, nothing but infeasibility makes the multipliers grow. A strong proximal term
# copes with redundant rows. A slight conflict needs a weak one, and a start further out.
_FEASIBILITY_PATHS = InteriorPoint(1e2, proximal_range=1.0), InteriorPoint(1e4)


def _for_programs(instance: Instance) -> list[Attempt]:
    system = instance.system
    sparse = isinstance(instance.start_operator, SparseMatrix | MarketBlocks)
    large = instance.default_start and sparse and system.size > settings.large_program
    plan = [_LONG_PATH if large else _first_newton(instance)]
    if isinstance(system, QuadraticProgram):
        target = settings.feasible * tolerances(instance.start).backward * system.size**0.5
        limit = _LONG_PATH.stall_limit._replace(target=target)
        plan += [Attempt(p, Origin.ZERO, limit, objective_scale=0.0) for p in _FEASIBILITY_PATHS]
    return [*plan, _POLISH, *_central_paths(settings.path_spreads if system.box.size else ())]


# A long, curved valley is crossed in many tiny gains.
_FIT = Attempt(LevenbergMarquardt(), Origin.BEST, StallLimit(30, 1 - 1e-9, 1000), rescales=True)
_EVENLY_DAMPED = _FIT._replace(stepper=LevenbergMarquardt(adaptive=False), origin=Origin.START)
# This only brings the best point of all to the termination test.
_FINAL_CHECK = _FIT._replace(stall_limit=StallLimit(1, 0.0, 1))


def _for_fits(instance: Instance) -> list[Attempt]:
    first = _FIRST_LM
    if isinstance(instance.system, RobustFit) and isinstance(instance.start_operator, Matrix):
        first = first._replace(stepper=Graduated(LevenbergMarquardt(low_precision=True)))
    return [first, _FIT, _EVENLY_DAMPED, *_restarts([_FIT], settings.fit_restarts), _FINAL_CHECK]
