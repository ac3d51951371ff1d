"""The default method: a first attempt, and fallbacks that are tried in turn if it fails."""

from typing import ClassVar

from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.statistics import Statistics
from jaxlm.methods.auto.attempts import fall_back, make_first
from jaxlm.methods.auto.plan import plan_for
from jaxlm.methods.base import BaseMethod
from jaxlm.support.pytree import static
from jaxlm.systems.system import System
from jaxlm.termination.base import Result


class Auto(BaseMethod):
    """The default: fast on easy problems, persistent on hard ones, with nothing to tune.

    It equilibrates the problem, and takes Newton and chord steps d = −(J + δI)⁻¹F on the equations
    F(z) = 0 of the smoothed minimum. A fit gets Levenberg–Marquardt steps instead, and a QP with
    w = 0 begins where a dual active-set method ends. An instance that stalls goes on to fallbacks:
    semismooth Newton, an interior-point method, nonmonotone LM, a homotopy, and restarts from
    fixed pseudo-random points. `Solution.stage` says which found the answer, and the manual's
    page "How it works" derives the steps.

    Args:
        fallbacks: False stops after the first attempt. That shortens compilation inside `jit`,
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

    def start(self, system: System, x: Array) -> Array:
        return system.inside(x) if system.matrix is None else x

    def run(
        self, instance: Instance, known_value: Array | None, stats: Statistics
    ) -> tuple[Result, Statistics]:
        best, stats = make_first(plan_for(instance)[0], instance, stats)
        return instance.on_bounds(best), stats

    def resume(
        self, instance: Instance, best: Result, stats: Statistics
    ) -> tuple[Result, Statistics]:
        if not self.fallbacks:
            return instance.final_check(best, stats.steps), stats
        best, stats = fall_back(plan_for(instance)[1:], instance, best, stats)
        return instance.on_bounds(best), stats
