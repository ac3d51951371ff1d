"""The default method: one fast attempt, and fallbacks for the instances that it leaves."""

from typing import ClassVar

from jax import Array

from jaxlm.loop import Job, Outcome, Patience, Work, iterate
from jaxlm.methods.auto import rescue
from jaxlm.methods.auto.damped import Damped
from jaxlm.methods.auto.newton import Newton
from jaxlm.methods.base import Method
from jaxlm.model import Model
from jaxlm.pytree import static
from jaxlm.reformulations.smoothed_min import SmoothedMin
from jaxlm.system import System
from jaxlm.verdict.base import Candidate


class Auto(Method):
    """The default: fast on easy problems, persistent on hard ones, with nothing to tune.

    It scales the rows, and takes several guarded steps on each factorisation of the power-1
    equations. An instance that stalls goes on to fallbacks: an interior path, nonmonotone LM with
    QR factors, a homotopy, and restarts from fixed pseudo-random points.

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

    def start(self, system: System, x: Array) -> Array:
        # Outside its bounds a nonlinear function may be undefined.
        return system.box.clip(x) if system.matrix is None and system.box.size else x

    def run(self, job: Job, known_value: Array | None, work: Work) -> Outcome:
        model = Model(job.system, SmoothedMin(), job.units)
        if not job.system.is_square:
            patience = Patience(steps=10, gain=1 - 1e-6, limit=200)
            return iterate(Damped(quick=True), model, job, job.start, work, patience)
        newton = Newton(job.judge.tol, quick=True)
        return iterate(newton, model, job, job.start, work, Patience(steps=10, gain=0.9, limit=100))

    def rescue(self, job: Job, best: Candidate, work: Work) -> tuple[Candidate, Work]:
        if not self.fallbacks:
            return super().rescue(job, best, work)
        return rescue.rescue(job, best, work)
