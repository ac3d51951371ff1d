"""The work that a solve has done so far, and any certificate that it has found."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.solution import History, Solution, Stats
from jaxlm.status import Stage
from jaxlm.support.control import rarely
from jaxlm.support.interrupts import stop_if_interrupted
from jaxlm.support.pytree import select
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
        lacks_slope: Whether a step met a pair at which a user's φ has no finite slope.
    """

    steps: Array
    evaluations: Array
    jacobians: Array
    stage: Array
    history: History | None
    farkas: Farkas | None
    unsolvable: Array
    lacks_slope: Array | None = None

    @classmethod
    def zero(cls, history: History | None, farkas: Farkas | None) -> Self:
        zero = jnp.int32(0)
        return cls(zero, zero, zero, jnp.int32(Stage.FIRST), history, farkas, jnp.array(False))

    @classmethod
    def of(cls, solution: Solution, farkas: Farkas | None) -> Self:
        stats = cls.zero(solution.history, farkas)
        stats = stats._replace(lacks_slope=getattr(solution._diagnosis, "lacks_slope", None))
        return stats._plus(solution.steps, solution.stats.evaluations, solution.stats.jacobians)

    @property
    def counts(self) -> Stats:
        return Stats(self.evaluations, self.jacobians, self.steps)

    def _plus(self, *counts: Array | int) -> Self:
        before = self.steps, self.evaluations, self.jacobians
        steps, evaluations, jacobians = map(jnp.add, before, map(jnp.int32, counts))
        return self._replace(steps=steps, evaluations=evaluations, jacobians=jacobians)

    def with_first(self, entry: History | None, wanted: Array | bool = True) -> Self:
        """With the start in the history, unless steps have been taken already."""
        return select((self.steps == 0) & wanted, self._with_entry(0, entry), self)

    def after_step(
        self, entry: History | None, evaluations: Array | int = 1, moved: Array | bool = True
    ) -> Self:
        """A rejected step leaves its Jacobian to the next, which then counts it."""
        return self._with_entry(self.steps + 1, entry)._plus(1, evaluations, moved)

    def after_start(self, made: Array | bool) -> Self:
        return self._plus(0, made, 0)

    def _with_entry(self, k: Array | int, entry: History | None) -> Self:
        if self.history is None or entry is None:
            return self

        def written(column: Any, value: Any) -> Any:
            if column is None or value is None:
                return column
            return jax.tree.map(lambda array, new: array.at[k].set(new), column, value)

        return self._replace(history=History(*map(written, self.history, entry)))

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
