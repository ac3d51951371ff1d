"""The first attempt on a large convex program: the central path, from the first step.

Such programs are nearly always degenerate, and Newton's guesses at the active set do not settle.
"""

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import iterate
from jaxlm.iteration.reformulated import Reformulated
from jaxlm.iteration.stepper import Patience
from jaxlm.iteration.tally import Tally
from jaxlm.linalg.structured.market import MarketBlocks
from jaxlm.linalg.structured.sparse import SparseMatrix
from jaxlm.methods.auto.interior import Interior
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.verdict.base import JudgedPoint

# Newton's steps are the quicker up to this many unknowns.
_LARGE = 300
# A path that begins far out takes a few more steps, but one that begins too close creeps.
# The limit on the relief stops the multipliers of redundant rows from drifting without end.
_USUAL = Interior(spread=100.0, relief=1e4)
_PATIENCE = Patience(steps=30, gain=0.9, limit=250)


def follows_path_first(instance: Instance) -> bool:
    """A start that the user gave may be close, and is left to Newton's steps."""
    system = instance.system
    sparse = isinstance(instance.start_operator, SparseMatrix | MarketBlocks)
    return system.convex and instance.guessed and sparse and system.size > _LARGE


def follow_path(
    instance: Instance, tally: Tally, stepper: Interior = _USUAL
) -> tuple[JudgedPoint, Tally]:
    equations = Reformulated(instance.system, SmoothedMin(), instance.units)
    best, _, tally = iterate(stepper, equations, instance, instance.start, tally, _PATIENCE)
    return best, tally
