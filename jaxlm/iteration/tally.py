"""What a solve has done and learnt so far."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.solution import Solution, Stats
from jaxlm.status import Stage
from jaxlm.support.control import rarely
from jaxlm.support.interrupts import stop_if_interrupted
from jaxlm.verdict.proofs import Proof


class Name(NamedTuple):
    """What a step is called when it is printed. Which one it is may be known only when it runs."""

    among: tuple[str, ...]
    chosen: Array | int = 0


class Tally(NamedTuple):
    """The work of a solve over all of its attempts, and any proof that it has found.

    Attributes:
        steps: Each step makes one factorisation.
        stage: The `Stage` that found the best point.
        refuted: Whether the proof shows that the problem has no solution.
    """

    steps: Array
    evaluations: Array
    jacobians: Array
    stage: Array
    history: Array | None
    proof: Proof | None
    refuted: Array

    @classmethod
    def zero(cls, history: Array | None, proof: Proof | None) -> "Tally":
        zero = jnp.int32(0)
        return cls(zero, zero, zero, jnp.int32(Stage.FIRST), history, proof, jnp.array(False))

    @classmethod
    def of(cls, solution: Solution, proof: Proof | None) -> "Tally":
        tally = cls.zero(solution.history and solution.history.norm, proof)
        return tally._plus(solution.steps, *solution.stats[:2])

    @property
    def stats(self) -> Stats:
        return Stats(self.evaluations, self.jacobians, self.steps)

    def _plus(self, *counts: Array | int) -> "Tally":
        steps, evaluations, jacobians = map(jnp.add, self[:3], map(jnp.int32, counts))
        return self._replace(steps=steps, evaluations=evaluations, jacobians=jacobians)

    def begun_at(self, norm: Array, wanted: Array | bool = True) -> "Tally":
        """With the norm at the start recorded, unless steps have been taken already."""
        if self.history is None:
            return self
        first = jnp.where((self.steps == 0) & wanted, norm, self.history[0])
        return self._replace(history=self.history.at[0].set(first))

    def after_step(
        self, norm: Array, evaluations: Array | int = 1, jacobians: Array | int = 0
    ) -> "Tally":
        history = None if self.history is None else self.history.at[self.steps + 1].set(norm)
        return self._plus(1, evaluations, jacobians)._replace(history=history)

    def after_start(self, made: Array | bool) -> "Tally":
        return self._plus(0, made, made)

    def examined(self, needed: Array, prove: Callable[[], Proof]) -> "Tally":
        """With what `prove` finds, where that is needed."""

        def examine(_: Any) -> tuple[Proof | None, Array]:
            proof = prove()
            return proof, proof.infeasible | proof.unbounded

        proof, refuted = rarely(needed, examine, (self.proof, self.refuted))
        return self._replace(proof=proof, refuted=refuted)

    def show(
        self, instance: Instance, name: Name, taken: Array | bool = True, **figures: Array
    ) -> None:
        if instance.verbose:
            show = functools.partial(_print_step, name.among)
            jax.debug.callback(show, name.chosen, taken, self.steps, figures)


def _print_step(
    names: tuple[str, ...], chosen: Array, taken: Array, step: Array, figures: dict[str, Array]
) -> None:
    stop_if_interrupted()
    cells = (f"{name} {float(figure):.3e}" for name, figure in figures.items())
    if taken:
        print(f"step {int(step):4}  {names[int(chosen)]}", *cells, sep="  ", flush=True)
