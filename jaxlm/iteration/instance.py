"""One instance of a problem, set up for solving."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.support.pytree import replace, select
from jaxlm.systems.dual import Dual
from jaxlm.systems.system import Fit, QuadraticProgram, System
from jaxlm.systems.units import Units, units_at
from jaxlm.verdict.base import Effort, Judge, JudgedPoint
from jaxlm.verdict.minima import MinimumJudge
from jaxlm.verdict.proofs import Proof
from jaxlm.verdict.roots import RootJudge
from jaxlm.verdict.tolerances import tolerances


@dataclass(frozen=True)
class Instance:
    """What stays fixed while one instance is solved.

    Attributes:
        guessed: Whether the start is only a default, and not the user's.
        unweighted: Whether w = 0. A plain False spares the code for that case.
        dual: Gives the form in the multipliers alone, if that is worth trying.
        prove: Examines a huge iterate for a proof that there is no solution. It is first told
            whether the constraints are known to have a point.
        search: Looks for such a proof by other means, if the iterates cannot give one.
        verbose: Whether to print a line for each step.
    """

    system: System
    linear_solver: LinearSolver
    start: Array
    start_operator: Operator
    judge: Judge
    max_steps: Array | int
    unweighted: Array | bool
    guessed: bool = False
    dual: Callable[[], Dual] | None = None
    prove: Callable[[Array | None, Array], Proof] | None = None
    search: Callable[[Array], Proof] | None = None
    verbose: bool = False

    @classmethod
    def of(
        cls,
        system: System,
        units: Units | None,
        linear_solver: LinearSolver,
        start: Array,
        tol: Array | None,
        max_steps: Array | int,
        unweighted: Array | bool,
    ) -> "Instance":
        operator = linear_solver.linearize(system, start)
        origin = start if system.matrix is None else system.box.clip(jnp.zeros_like(start))
        value = system.fn(origin)
        units = (units or units_at(system, start, value, operator)).pooled(system.box.cones)
        known = system, tol, units, origin, value, operator
        is_fit = isinstance(system, Fit)
        judge = MinimumJudge(*known) if is_fit else RootJudge(*known, linear_solver.is_direct)
        return cls(system, linear_solver, start, operator, judge, max_steps, unweighted)

    @property
    def units(self) -> Units:
        return self.judge.units

    @property
    def tolerance(self) -> Array | float:
        return tolerances(self.start).backward if self.judge.tol is None else self.judge.tol

    def linearize(self, x: Array) -> Operator:
        if self.system.matrix is not None or x is self.start:
            return self.start_operator
        return self.linear_solver.linearize(self.system, x)

    def is_open(self, best: JudgedPoint, refuted: Array) -> Array:
        """Whether another attempt may help. Where G is not finite, only bounds show a way."""
        return ~best.solved & ~refuted & (self.system.box.size > 0 or best.error < jnp.inf)

    def weighed(self, factor: Array) -> "Instance":
        """The program with its objective multiplied by a factor."""
        assert isinstance(self.system, QuadraticProgram)
        system = self.system.weighed(factor)
        operator = self.linear_solver.linearize(system, self.start)
        judge = replace(self.judge, system=system, start_operator=operator)
        return replace(self, system=system, start_operator=operator, judge=judge)

    def on_bounds(self, candidate: JudgedPoint) -> JudgedPoint:
        """A solution with the unknowns that are nearly at a bound put there, if it remains one."""
        if self.unweighted is False or self.judge.tol is None:  # The default verdict does this.
            return candidate
        x = self.judge.snapped(candidate.x, candidate.value, self.units)
        exact = self.judge.measured(x, self.system.fn(x), self.linearize(x), self.units)
        return select(self.unweighted & candidate.solved & exact.solved, exact, candidate)

    def reviewed(self, point: JudgedPoint, steps: Array) -> JudgedPoint:
        """The last verdict on a point that can get no further."""
        found = point.x, point.value, self.linearize(point.x), self.units
        verdict = self.judge.judged(*found, Effort.ALL_TRIED, steps < self.max_steps)
        return select(verdict.solved, verdict, point)
