"""Which fallbacks `Auto` tries on a system, in what order, and for how long."""

import enum
from typing import NamedTuple

from jaxlm.iteration.stepper import Patience
from jaxlm.systems.system import System

# The sizes of random starts in the system's units, taken in turn.
_SPREADS = (1.0, 0.1, 10.0, 0.01)
# The interior path must begin beyond the solution, which an ill-conditioned matrix puts far out.
_PATH_SPREADS = (1.0, 1e4, 1e8)
# A matrix problem with more unknowns keeps to the steps that use its structure.
_LARGEST_QR = 4096
# Restarts are cheap on a small problem, and rarely hit on a large one, which gets one round.
_RESTART_ROUNDS, _SMALL = 8, 200


class Kind(enum.IntEnum):
    DAMPED = 0
    INTERIOR = 1
    HOMOTOPY = 2
    NEWTON = 3
    PROXIMAL = 4


class Origin(enum.IntEnum):
    START = 0
    BEST = 1
    LAST = 2
    RANDOM = 3


class Attempt(NamedTuple):
    """One row of the table.

    Attributes:
        kind: The stepper.
        origin: The user's start, the best point so far, where the last attempt ended, or a random
            point.
        spread: The size of a random point, or of the interior method's first pairs, or the
            first proximal term.
        local: Whether to work in the units that the origin suggests, instead of the system's.
        project, adaptive, memory: The options of `Damped`.
    """

    kind: Kind
    origin: Origin
    spread: float = 1.0
    local: bool = False
    project: bool = False
    adaptive: bool = False
    memory: float = 0.5


def plan(system: System) -> list[Attempt]:
    """The attempts that suit a system, the likeliest first."""
    finish = Attempt(Kind.DAMPED, Origin.LAST)
    if system.least_squares:
        fit = Attempt(Kind.DAMPED, Origin.START, local=True, memory=0.0)
        restarts = [
            fit._replace(origin=Origin.RANDOM, adaptive=True, spread=s) for s in (1, 0.1, 10)
        ]
        return [fit._replace(origin=Origin.BEST, adaptive=True), fit, *restarts]

    if system.domain is not None:
        descent = Attempt(Kind.DAMPED, Origin.BEST, local=True, memory=0.0)
        restarts = [descent._replace(origin=Origin.RANDOM, spread=s) for s in _SPREADS]
        rounds = 3 if system.size <= _SMALL else 1
        return [descent, descent._replace(origin=Origin.START), *restarts * rounds, descent]

    # Rows that are tiny in the system's units get their due in the units of the best point.
    polish = Attempt(Kind.NEWTON if system.is_square else Kind.DAMPED, Origin.BEST, local=True)
    if system.box.cones is not None:
        return _plan_for_cones(system, polish)

    attempts = [polish]
    if system.box.size:
        # The path only nears the bounds, and Newton steps land on them.
        land = Attempt(Kind.NEWTON, Origin.BEST)
        for spread in (1.0,) if system.matrix is None else _PATH_SPREADS:
            attempts += [Attempt(Kind.INTERIOR, Origin.START, spread), land, polish]
        if system.convex or (system.matrix is not None and system.size > _LARGEST_QR):
            return attempts

    attempts += [
        Attempt(Kind.DAMPED, Origin.BEST),
        Attempt(Kind.DAMPED, Origin.START, project=True),
    ]
    follows_curves = system.is_square and system.aligned
    if follows_curves:
        attempts += [Attempt(Kind.HOMOTOPY, Origin.START), finish]
    attempts += [Attempt(Kind.DAMPED, Origin.BEST, adaptive=True), polish]

    for turn in range(_RESTART_ROUNDS if system.size <= _SMALL else 1):
        spreads = [_SPREADS[(turn + shift) % len(_SPREADS)] for shift in range(4)]
        attempts += [Attempt(Kind.DAMPED, Origin.RANDOM, spreads[0], project=turn % 2 == 0)]
        if system.is_square and system.box.size:
            attempts += [Attempt(Kind.NEWTON, Origin.RANDOM, spread) for spread in spreads]
        if follows_curves and turn % 2 == 1:
            attempts += [Attempt(Kind.HOMOTOPY, Origin.RANDOM, spreads[0]), finish]
    return [*attempts, polish]


def _plan_for_cones(system: System, polish: Attempt) -> list[Attempt]:
    """Proximal steps need each row to belong to an unknown. Where they apply, they replace LM."""
    kind = Kind.PROXIMAL if system.aligned else Kind.DAMPED
    attempts = [Attempt(kind, Origin.START), polish, Attempt(kind, Origin.BEST, 0.01)]
    for spread in _SPREADS * (2 if system.size <= _SMALL else 1):
        attempts += [Attempt(Kind.NEWTON, Origin.RANDOM, spread), Attempt(kind, Origin.LAST)]
    return [*attempts, polish]


def patience_for(kind: Kind, system: System) -> Patience:
    if system.least_squares:  # A long, curved valley is crossed in many tiny gains.
        return Patience(steps=30, gain=1 - 1e-9, limit=1000)
    return {
        Kind.DAMPED: Patience(steps=20, gain=0.9, limit=200),
        Kind.INTERIOR: Patience(steps=20, gain=0.9, limit=150),
        # ‖F‖ rises and falls along the curve, so only the number of steps limits it.
        Kind.HOMOTOPY: Patience(steps=1000, gain=0.0, limit=1000),
        # Reactions can shift for long among redundant contacts before the residual falls.
        Kind.PROXIMAL: Patience(steps=200, gain=0.9, limit=1500),
        Kind.NEWTON: Patience(steps=15, gain=0.9, limit=100),
    }[kind]
