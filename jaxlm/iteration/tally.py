"""What a solve has done and learnt so far."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.iteration.instance import Instance
from jaxlm.solution import Solution, Stats
from jaxlm.support.control import rarely
from jaxlm.support.interrupts import stop_if_interrupted
from jaxlm.support.platforms import on_accelerator
from jaxlm.verdict.proofs import Proof


class Name(NamedTuple):
    """What a step is called when it is printed. Which one it is may be known only when it runs."""

    among: tuple[str, ...]
    chosen: Array | int = 0


class Tally(NamedTuple):
    """The work of a solve over all of its attempts, and any proof that it has found.

    Attributes:
        counts: The steps, evaluations and Jacobians. Each step makes one factorisation.
        refuted: Whether the proof shows that the problem has no solution.
    """

    counts: Any
    history: Array | None
    proof: Proof | None
    refuted: Array

    @classmethod
    def zero(cls, history: Array | None = None, proof: Proof | None = None) -> "Tally":
        return cls(_counts(0, 0, 0), history, proof, jnp.array(False))

    @classmethod
    def of(cls, solution: Solution, proof: Proof | None) -> "Tally":
        counts = _counts(solution.steps, *solution.stats[:2])
        return cls(counts, solution.history and solution.history.norm, proof, jnp.array(False))

    @property
    def steps(self) -> Array:
        return self.counts[0]

    @property
    def stats(self) -> Stats:
        return Stats(self.counts[1], self.counts[2], self.steps)

    def begun_at(self, norm: Array, wanted: Array | bool = True) -> "Tally":
        """With the norm at the start recorded, unless steps have been taken already."""
        if self.history is None:
            return self
        first = jnp.where((self.steps == 0) & wanted, norm, self.history[0])
        return self._replace(history=self.history.at[0].set(first))

    def after_step(
        self, norm: Array, evaluations: Array | int = 1, jacobians: Array | int = 0
    ) -> "Tally":
        counts = jax.tree.map(jnp.add, self.counts, _counts(1, evaluations, jacobians))
        history = None if self.history is None else self.history.at[counts[0]].set(norm)
        return self._replace(counts=counts, history=history)

    def after_start(self, made: Array | bool) -> "Tally":
        counts = jax.tree.map(lambda old, new: old + made * new, self.counts, _counts(0, 1, 1))
        return self._replace(counts=counts)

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


def _counts(*numbers: Array | int) -> Any:
    """A CPU compiles a kernel for each array in a loop. An accelerator updates many in one."""
    if on_accelerator():
        return tuple(map(jnp.int32, numbers))
    # XLA would make a kernel of stacking the three.
    return sum(
        place * number for place, number in zip(np.eye(3, dtype=np.int32), numbers, strict=True)
    )


def _print_step(
    names: tuple[str, ...], chosen: Array, taken: Array, step: Array, figures: dict[str, Array]
) -> None:
    stop_if_interrupted()
    cells = (f"{name} {float(figure):.3e}" for name, figure in figures.items())
    if taken:
        print(f"step {int(step):4}  {names[int(chosen)]}", *cells, sep="  ", flush=True)
