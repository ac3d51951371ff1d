"""The work that a solve has done so far, and any certificate that it has found."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.solution import Solution, Stats
from jaxlm.status import Stage
from jaxlm.support.control import rarely
from jaxlm.support.interrupts import stop_if_interrupted
from jaxlm.termination.certificates import Farkas


class Label(NamedTuple):
    """What `verbose` calls a step: `names[chosen]`, where `chosen` may be traced."""

    names: tuple[str, ...]
    chosen: Array | int = 0


class Statistics(NamedTuple):
    """What is carried through all attempts of one solve.

    Attributes:
        steps: Each counts as one factorisation. Those of the termination test are not counted.
        stage: The `Stage` that found the best point.
        unsolvable: Whether `farkas` proves that the problem has no solution.
    """

    steps: Array
    evaluations: Array
    jacobians: Array
    stage: Array
    history: Array | None
    farkas: Farkas | None
    unsolvable: Array

    @classmethod
    def zero(cls, history: Array | None, farkas: Farkas | None) -> Self:
        zero = jnp.int32(0)
        return cls(zero, zero, zero, jnp.int32(Stage.FIRST), history, farkas, jnp.array(False))

    @classmethod
    def of(cls, solution: Solution, farkas: Farkas | None) -> Self:
        stats = cls.zero(solution.history and solution.history.norm, farkas)
        return stats._plus(solution.steps, solution.stats.evaluations, solution.stats.jacobians)

    @property
    def counts(self) -> Stats:
        return Stats(self.evaluations, self.jacobians, self.steps)

    def _plus(self, *counts: Array | int) -> Self:
        before = self.steps, self.evaluations, self.jacobians
        steps, evaluations, jacobians = map(jnp.add, before, map(jnp.int32, counts))
        return self._replace(steps=steps, evaluations=evaluations, jacobians=jacobians)

    def with_first_norm(self, norm: Array, wanted: Array | bool = True) -> Self:
        """With ‖F‖ at the start in the history, unless steps have been taken already."""
        if self.history is None:
            return self
        first = jnp.where((self.steps == 0) & wanted, norm, self.history[0])
        return self._replace(history=self.history.at[0].set(first))

    def after_step(
        self, norm: Array, evaluations: Array | int = 1, jacobians: Array | int = 0
    ) -> Self:
        history = None if self.history is None else self.history.at[self.steps + 1].set(norm)
        return self._plus(1, evaluations, jacobians)._replace(history=history)

    def after_start(self, made: Array | bool) -> Self:
        return self._plus(0, made, made)

    def with_certificate(self, needed: Array, certify: Callable[[], Farkas]) -> Self:
        """With what `certify` finds, where that is needed."""

        def examine(_: Any) -> tuple[Farkas | None, Array]:
            farkas = certify()
            return farkas, farkas.infeasible | farkas.unbounded

        farkas, unsolvable = rarely(needed, examine, (self.farkas, self.unsolvable))
        return self._replace(farkas=farkas, unsolvable=unsolvable)

    def show(
        self, instance: Instance, label: Label, taken: Array | bool = True, **figures: Array
    ) -> None:
        if instance.verbose:
            show = functools.partial(_print_step, label.names)
            jax.debug.callback(show, label.chosen, taken, self.steps, figures)


def _print_step(
    names: tuple[str, ...], chosen: Array, taken: Array, step: Array, figures: dict[str, Array]
) -> None:
    stop_if_interrupted()
    cells = (f"{name} {float(figure):.3e}" for name, figure in figures.items())
    if taken:
        print(f"step {int(step):4}  {names[int(chosen)]}", *cells, sep="  ", flush=True)
