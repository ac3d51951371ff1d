"""What a method provides, and what the published ones share."""

from typing import Any, ClassVar

from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import Rules, iterate
from jaxlm.iteration.stepper import Patience, Step
from jaxlm.iteration.tally import Name, Tally
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.parameters import Tunable
from jaxlm.systems.system import Fit, System
from jaxlm.verdict.base import JudgedPoint

# The papers stop only at a solution. This ends a run that has plainly ceased to move.
_PATIENCE = Patience(steps=50, gain=1 - 1e-6)


class Method(Tunable):
    """The base of all methods. Its members are for the solvers, and are not public."""

    default_max_steps: ClassVar[int]
    # Whether the method iterates on `Problem.as_in_papers()`.
    published: ClassVar[bool] = False

    def start(self, system: System, x: Array) -> Array:
        """Where the method begins when it is given x."""
        return x

    def run(
        self, instance: Instance, known_value: Array | None, tally: Tally
    ) -> tuple[JudgedPoint, Tally]:
        """Make the first attempt. `known_value` is G at a warm start."""
        raise NotImplementedError

    def resume(
        self, instance: Instance, best: JudgedPoint, tally: Tally
    ) -> tuple[JudgedPoint, Tally]:
        """Go on with an instance that the first attempt has left unsolved."""
        return instance.reviewed(best, tally.steps), tally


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

    def run(
        self, instance: Instance, known_value: Array | None, tally: Tally
    ) -> tuple[JudgedPoint, Tally]:
        if isinstance(instance.system, Fit) and self.needs_zero_residual:
            raise ValueError(
                f"{type(self).__name__} cannot converge to a minimum with a nonzero residual. "
                "For LeastSquares, use Auto() or TrustRegionLM()."
            )
        if instance.system.domain is not None:
            raise ValueError(
                f"{type(self).__name__} cannot keep x within lower and upper. Use Auto(), the "
                "default method."
            )
        equations = Reformulated(instance.system, vars(self)["reformulation"])
        point = equations.evaluate(equations.variable(instance.start, known_value))
        moved = equations.reformulation.changes_variables
        operator = instance.linearize(equations.position(point.z) if moved else instance.start)
        rules = Rules(Name((type(self).__name__,)), _PATIENCE)
        best, _, tally = iterate(self, equations, instance, point, operator, tally, rules)
        return best, tally

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Any:
        return None

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Any, k: Array
    ) -> Step:
        raise NotImplementedError
