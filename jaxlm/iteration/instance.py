"""One instance of a problem, set up for solving."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.operators import Operator
from jaxlm.linalg.solvers.base import LinearSolver
from jaxlm.support.pytree import select
from jaxlm.systems.system import System
from jaxlm.systems.units import Units, units_at
from jaxlm.verdict.base import Effort, Judge, JudgedPoint, default_tolerance
from jaxlm.verdict.minima import MinimumJudge
from jaxlm.verdict.proofs import Proof
from jaxlm.verdict.roots import RootJudge


@dataclass(frozen=True)
class Instance:
    """What stays fixed while one instance is solved.

    Attributes:
        guessed: Whether the start is only a default or a restart. It is then not examined for
            being a solution already, which would lengthen compilation.
        in_lockstep: Whether many other instances wait for each step that this one takes.
        unweighted: Whether to compile the steps that only a problem with w = 0 can use.
        prove: Examines an iterate that has grown huge for a proof that there is no solution.
        verbose: Whether to print a line for each step.
    """

    system: System
    linear_solver: LinearSolver
    start: Array
    start_operator: Operator
    judge: Judge
    max_steps: Array | int
    guessed: bool = False
    in_lockstep: bool = False
    unweighted: bool = False
    prove: Callable[[Array], Proof] | None = None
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
    ) -> "Instance":
        operator = linear_solver.linearize(system, start)
        origin = start if system.matrix is None else system.box.clip(jnp.zeros_like(start))
        value = system.fn(origin)
        units = (units or units_at(system, start, value, operator)).pooled(system.box.cones)
        kind = MinimumJudge if system.least_squares else RootJudge
        judge = kind(system, tol, units, origin, value, operator)
        return cls(system, linear_solver, start, operator, judge, max_steps)

    @property
    def units(self) -> Units:
        return self.judge.units

    @property
    def tolerance(self) -> Array | float:
        return default_tolerance(self.start) if self.judge.tol is None else self.judge.tol

    def linearize(self, x: Array) -> Operator:
        if self.system.matrix is not None or x is self.start:
            return self.start_operator
        return self.linear_solver.linearize(self.system, x)

    def on_bounds(self, candidate: JudgedPoint) -> JudgedPoint:
        """A solution with the unknowns that are nearly at a bound put there, if it remains one."""
        x = self.judge.snapped(candidate.x, candidate.value, self.units)
        exact = self.judge.measured(x, self.system.fn(x), self.linearize(x), self.units)
        return select(candidate.solved & exact.solved, exact, candidate)

    def reviewed(self, candidate: JudgedPoint, effort: Effort) -> JudgedPoint:
        """Pass a point that can get no further if it is as good as rounding allows."""
        at_limit = self.judge.reviewed(candidate, self.linearize(candidate.x), effort)
        return candidate._replace(solved=candidate.solved | at_limit)
