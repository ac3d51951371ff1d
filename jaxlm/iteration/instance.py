"""One instance of a problem, set up for solving."""

from collections.abc import Callable
from dataclasses import dataclass

import chex
import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.solution import History
from jaxlm.support.numerics import concatenate
from jaxlm.support.pytree import replace, select
from jaxlm.systems.dual import Dual
from jaxlm.systems.scaling import Scaling, scaling_at
from jaxlm.systems.system import Fit, QuadraticProgram, System
from jaxlm.termination.base import Effort, Occasion, Result, TerminationTest, without_negligible
from jaxlm.termination.certificates import Farkas
from jaxlm.termination.minima import MinimumTest
from jaxlm.termination.roots import RootTest
from jaxlm.termination.tolerances import tolerances


@dataclass(frozen=True)
class Instance:
    """What stays fixed while one instance is solved.

    Attributes:
        start_operator: G′ at the start.
        unweighted: Whether w = 0. A plain False leaves the code for that case out.
        default_start: Whether the user gave no start.
        dual: Gives the form in the multipliers alone, if an active-set method is worth trying.
        certify: Examines a diverging iterate for a Farkas certificate. Its first argument says
            whether a program is known to be feasible, and so may be unbounded.
        phase_one: Looks for a certificate by least squares, if the iterates cannot give one.
        observe: Gives the history's entry for a point and its ‖F‖, if there is a history.
        verbose: Whether to print a line for each step.
    """

    system: System
    linear_solver: LinearSolver
    start: Array
    start_operator: Operator
    test: TerminationTest
    max_steps: Array | int
    unweighted: Array | bool
    default_start: bool = False
    dual: Callable[[], Dual] | None = None
    certify: Callable[[Array | None, Array], Farkas] | None = None
    phase_one: Callable[[Array], Farkas] | None = None
    observe: Callable[[Array, Array], History] | None = None
    verbose: bool = False

    @classmethod
    def of(
        cls,
        system: System,
        scaling: Scaling | None,
        linear_solver: LinearSolver,
        start: Array,
        tol: Array | None,
        max_steps: Array | int,
        unweighted: Array | bool,
    ) -> "Instance":
        """A function has no `scaling` yet, and is scaled at its start."""
        operator = linear_solver.linearize(system, start)
        origin = start if system.matrix is None else system.box.clip(jnp.zeros_like(start))
        value = system.fn(origin)
        scaling = (scaling or scaling_at(system, start, value, operator)).pooled(system.box.cones)
        chex.assert_shape([start, scaling.unknowns], (system.size,))
        chex.assert_shape([value, scaling.rows], (system.rows,))
        known = system, tol, scaling, origin, value, operator
        is_fit = isinstance(system, Fit)
        test = MinimumTest(*known) if is_fit else RootTest(*known, linear_solver.is_direct)
        return cls(system, linear_solver, start, operator, test, max_steps, unweighted)

    @property
    def scaling(self) -> Scaling:
        return self.test.scaling

    @property
    def tolerance(self) -> Array | float:
        return tolerances(self.start).backward if self.test.tol is None else self.test.tol

    def linearize(self, x: Array) -> Operator:
        """G′ at x."""
        if self.system.matrix is not None or x is self.start:
            return self.start_operator
        return self.linear_solver.linearize(self.system, x)

    def entry(self, x: Array, norm: Array) -> History | None:
        return None if self.observe is None else self.observe(x, norm)

    def is_open(self, best: Result, unsolvable: Array) -> Array:
        """Whether another attempt may help. If G is not finite, only a pair's bounds show a way."""
        return ~best.solved & ~unsolvable & (self.system.box.size > 0 or best.error < jnp.inf)

    def with_objective_scale(self, factor: Array) -> "Instance":
        """The program with its objective multiplied by a factor."""
        assert isinstance(self.system, QuadraticProgram)
        system = self.system.with_objective_scale(factor)
        operator = self.linear_solver.linearize(system, self.start)
        test = replace(self.test, system=system, start_operator=operator)
        return replace(self, system=system, start_operator=operator, test=test)

    def on_bounds(self, result: Result) -> Result:
        """A solution with its nearly active bounds made exact, if it then still meets `tol`."""
        if self.unweighted is False or self.test.tol is None:  # The default test does this itself.
            return result
        box, k = self.system.box, self.system.box.size
        near = box.distance(result.x) <= tolerances(result.x).backward * self.scaling.unknowns[:k]
        is_lower = result.x[:k] - box.lower < box.upper - result.x[:k]
        x = without_negligible(result.x, self.scaling)
        x = concatenate([jnp.where(near, jnp.where(is_lower, box.lower, box.upper), x[:k]), x[k:]])
        exact = self.test.measure(x, self.system.fn(x), self.linearize(x), self.scaling)
        return select(self.unweighted & result.solved & exact.solved, exact, result)

    def final_check(self, result: Result, steps: Array) -> Result:
        """The termination test with every allowance for a stall, where no fallback follows."""
        found = result.x, result.value, self.linearize(result.x), self.scaling
        checked = self.test.check(*found, Occasion(Effort.ALL_TRIED, steps < self.max_steps))
        return select(checked.solved, checked, result)
