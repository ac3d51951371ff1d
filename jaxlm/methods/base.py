"""What `solve` asks of any method, and the base of those that are one `step`."""

from typing import ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.iteration.loop import Rules, iterate
from jaxlm.iteration.statistics import Label, Statistics
from jaxlm.iteration.stepper import Memory, StallLimit, Step
from jaxlm.linalg.operators import Operator
from jaxlm.reformulations.base import Reformulation
from jaxlm.reformulations.fischer_burmeister import FischerBurmeister
from jaxlm.reformulations.reformulated import Point, Reformulated
from jaxlm.support.parameters import Tunable
from jaxlm.support.pytree import replace
from jaxlm.systems.system import Fit, System
from jaxlm.termination.base import Result


class BaseMethod(Tunable):
    """The base of `Auto` and of `Method`. Its members are for the solvers, and are not public."""

    default_max_steps: ClassVar[int]
    # Whether the method iterates on `Problem.as_in_papers()`, unscaled.
    published: ClassVar[bool] = False

    def prepared(self, dtype: np.dtype) -> Self:
        """The method that a solve in this precision runs."""
        return self

    def start(self, system: System, x: Array) -> Array:
        """Where the method begins when it is given x."""
        return x

    def run(
        self, instance: Instance, known_value: Array | None, stats: Statistics
    ) -> tuple[Result, Statistics]:
        """Make the first attempt. `known_value` is G at a warm start."""
        raise NotImplementedError

    def resume(
        self, instance: Instance, best: Result, stats: Statistics
    ) -> tuple[Result, Statistics]:
        """Go on with an instance that the first attempt has left unsolved."""
        return instance.final_check(best, stats.steps), stats


class Method(BaseMethod):
    """An iteration zₖ₊₁ = step(zₖ) on the equations F(z) = 0 of its `reformulation`.

    A subclass defines `step`, and `init` if it has a memory. It is a frozen dataclass, whose
    fields are declared with `parameter` or `count`. The last field is `reformulation`, by default
    `FischerBurmeister()`. Batches, the termination test and derivatives come with it.

    Examples:
        >>> from jaxlm.extend import Method, Step
        >>> class PlainLM(Method):
        ...     def step(self, equations, point, operator, memory, k):
        ...         solve = equations.jacobian(point, operator).factor(point.norm**2)
        ...         return Step(equations.evaluate(point.z - solve(point.residual)), memory, 1)
        >>> print(jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]), method=PlainLM()).x.round(3))
        [0.5]
    """

    default_max_steps: ClassVar[int] = 200
    published: ClassVar[bool] = True
    needs_zero_residual: ClassVar[bool] = False
    # The papers stop only at a solution. This ends a run that has plainly ceased to move.
    _stall_limit: ClassVar[StallLimit] = StallLimit(steps=50, gain=1 - 1e-6)

    reformulation = cast(Reformulation, FischerBurmeister())

    def __init_subclass__(cls) -> None:
        # As a field of this class, it would come before a subclass's own parameters.
        cls.__annotations__ = cls.__annotations__ | {"reformulation": Reformulation}
        super().__init_subclass__()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.reformulation, Reformulation):
            raise TypeError(
                "reformulation must be FischerBurmeister(), Modulus(), SmoothedMin() or "
                f"ComplementarityFunction(phi), but is {self.reformulation!r}"
            )

    def prepared(self, dtype: np.dtype) -> Self:
        return replace(self, reformulation=self.reformulation.prepared(dtype))

    def run(
        self, instance: Instance, known_value: Array | None, stats: Statistics
    ) -> tuple[Result, Statistics]:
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
        equations = Reformulated(instance.system, self.reformulation)
        point = equations.evaluate(equations.variable(instance.start, known_value))
        moved = equations.reformulation.changes_variables
        operator = instance.linearize(equations.position(point.z) if moved else instance.start)
        if not self.reformulation.has_finite_slopes:
            stats = stats._replace(lacks_slope=jnp.array(False))
        rules = Rules(Label((type(self).__name__,)), self._stall_limit)
        best, _, stats = iterate(self, equations, instance, point, operator, stats, rules)
        return best, stats

    def init(self, equations: Reformulated, point: Point, operator: Operator) -> Memory:
        """The memory before the first step: any pytree of arrays, and by default None."""
        return None

    def step(
        self, equations: Reformulated, point: Point, operator: Operator, memory: Memory, k: Array
    ) -> Step:
        """Iteration k = 0, 1, …. `equations.jacobian(point, operator)` is F′ at the point."""
        raise NotImplementedError
