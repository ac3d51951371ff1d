"""What a method provides, and what the published ones share."""

from typing import Any, ClassVar

from jax import Array

from jaxlm.linalg.base import Operator
from jaxlm.loop import Job, Outcome, Patience, Step, Work, iterate
from jaxlm.model import Model, Point
from jaxlm.parameters import Tunable
from jaxlm.reformulations.base import Reformulation
from jaxlm.system import System
from jaxlm.verdict.base import Candidate


class Method(Tunable):
    """The base of all methods. Its members are for the solvers, and are not public."""

    default_max_steps: ClassVar[int]
    # Whether the method iterates on `Problem.as_in_papers()`.
    published: ClassVar[bool] = False

    def start(self, system: System, x: Array) -> Array:
        """Where the method begins when it is given x."""
        return x

    def run(self, job: Job, known_value: Array | None, work: Work) -> Outcome:
        """The attempt that every instance gets. `known_value` is G at a warm start."""
        raise NotImplementedError

    def rescue(self, job: Job, best: Candidate, work: Work) -> tuple[Candidate, Work]:
        """Go on with an instance that `run` left unsolved. By default, only review it."""
        return job.reviewed(best), work


class PublishedMethod(Method):
    """A method that is one `init` and one `step`, on the equations of its `reformulation`."""

    default_max_steps: ClassVar[int] = 200
    published: ClassVar[bool] = True
    needs_zero_residual: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        reformulation = vars(self)["reformulation"]
        if not isinstance(reformulation, Reformulation):
            raise TypeError(
                "reformulation must be FischerBurmeister(), Modulus() or SmoothedMin(), "
                f"but is {reformulation!r}"
            )

    def run(self, job: Job, known_value: Array | None, work: Work) -> Outcome:
        if job.system.least_squares and self.needs_zero_residual:
            raise ValueError(
                f"{type(self).__name__} cannot converge to a minimum with a nonzero residual. "
                "For LeastSquares, use Auto() or TrustRegionLM()."
            )
        model = Model(job.system, vars(self)["reformulation"])
        patience = Patience(steps=50, gain=1 - 1e-6)
        return iterate(self, model, job, job.start, work, patience, known_value)

    def init(self, model: Model, point: Point, operator: Operator) -> Any:
        return None

    def step(self, model: Model, point: Point, operator: Operator, memory: Any, k: Array) -> Step:
        raise NotImplementedError
