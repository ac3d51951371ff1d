"""The default method: one fast attempt, and fallbacks for the instances that it leaves."""

from typing import ClassVar

from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import iterate
from jaxlm.iteration.reformulated import Reformulated
from jaxlm.iteration.stepper import Patience, Stepper
from jaxlm.iteration.tally import Tally
from jaxlm.linalg.structured.blocks import Blocks
from jaxlm.methods.auto.active_set import active_set_start
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.fallbacks import fall_back
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.auto.path import follow_path, follows_path_first
from jaxlm.methods.base import Method
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.support.pytree import replace, static
from jaxlm.systems.system import System
from jaxlm.verdict.base import Effort, JudgedPoint

# The fast attempt gives up early, because a slow instance holds up the others in its chunk.
_NEWTON_PATIENCE = Patience(steps=10, gain=0.9, limit=100)
# An accelerator's chunk is most of the batch, so a straggler is left to the fallbacks sooner still.
_HURRIED_PATIENCE = Patience(steps=4, gain=0.9, limit=100)
# A fit's cost levels off above zero, so there any real decrease counts as progress.
_DAMPED_PATIENCE = Patience(steps=10, gain=1 - 1e-6, limit=200)


class Auto(Method):
    """The default: fast on easy problems, persistent on hard ones, with nothing to tune.

    It works in units in which the problem is well scaled. On the equations F(z) = 0 of the smoothed
    minimum, it takes several guarded steps d = −(J + δI)⁻¹F on each factorisation. A fit gets
    Levenberg–Marquardt steps instead, and a QP or LCP with w = 0 first gets active-set steps. An
    instance that stalls goes on to fallbacks: an interior path, nonmonotone LM with QR factors, a
    homotopy, and restarts from fixed pseudo-random points. The manual's page "How it works"
    derives the steps.

    Args:
        fallbacks: False stops after the fast attempt. That shortens compilation inside `jit`,
            where the fallbacks must be compiled whether or not they run.

    Examples:
        >>> flat_start = jaxlm.Equations(lambda x: x**2 - 2 * x)
        >>> print(jaxlm.solve(flat_start, 1.0, method=jaxlm.Auto()).success)
        True
    """

    fallbacks: bool = static(default=True)

    default_max_steps: ClassVar[int] = 5000

    def __post_init__(self) -> None:
        if not isinstance(self.fallbacks, bool):
            raise TypeError(f"fallbacks must be True or False, but is {self.fallbacks!r}")

    @property
    def has_fallbacks(self) -> bool:
        return self.fallbacks

    def start(self, system: System, x: Array) -> Array:
        # Outside its bounds a nonlinear function may be undefined.
        return (
            system.box.clip(x) if system.matrix is None and system.box.size else system.confined(x)
        )

    def run(
        self, instance: Instance, known_value: Array | None, tally: Tally
    ) -> tuple[JudgedPoint, Tally]:
        equations = Reformulated(instance.system, SmoothedMin(), instance.units)
        stepper: Stepper = Newton(instance.judge.tol, quick=True)
        hurried = instance.in_lockstep and self.fallbacks
        patience = _HURRIED_PATIENCE if hurried else _NEWTON_PATIENCE
        if instance.system.must_descend:
            stepper, patience = Damped(quick=True), _DAMPED_PATIENCE
        elif follows_path_first(instance):
            best, tally = follow_path(instance, tally)
            return instance.reviewed(best, Effort.MORE_TO_TRY), tally
        start, dual = instance.start, instance.system.dual
        if instance.unweighted and dual is not None and isinstance(instance.start_operator, Blocks):
            start, tally = active_set_start(instance, dual(), tally)
            instance = replace(instance, guessed=False)
        # Newton's iterates grow too slowly to become a proof, so they are not examined for one.
        best, _, tally = iterate(
            stepper, equations, replace(instance, prove=None), start, tally, patience
        )
        if instance.unweighted and instance.judge.tol is not None:  # The default verdict does this.
            best = instance.on_bounds(best)
        return best, tally

    def rescue(
        self, instance: Instance, best: JudgedPoint, tally: Tally
    ) -> tuple[JudgedPoint, Tally]:
        if not self.fallbacks:
            return super().rescue(instance, best, tally)
        return fall_back(instance, best, tally)
