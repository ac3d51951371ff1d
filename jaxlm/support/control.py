"""Branches and loops that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.support.numerics import any_of
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import select

T = TypeVar("T")
# The most turns of a loop. If it differs between the instances of a chunk, the largest counts.
Limit = int | Array


@jax.custom_batching.custom_vmap
def in_any_instance(flag: Array) -> Array:
    """The flag, or under `vmap` whether any instance has it. A branch on that stays a branch."""
    return flag


@in_any_instance.def_vmap
def _over_instances(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_instance(any_of(flags)), False


def rarely(needed: Array | bool, improve: Callable[[T], T], value: T, cheap: bool = False) -> T:
    """improve(value) if it is needed, and otherwise the value.

    Under `vmap` a plain `cond` would always run `improve`. This does so only if some instance
    needs it. If it is `cheap`, a platform with costly branches runs it in any case.
    """
    if isinstance(needed, bool):
        return improve(value) if needed else value
    if cheap and not platform().branches_are_cheap:
        return select(needed, improve(value), value)
    return lax.cond(
        in_any_instance(needed), lambda: select(needed, improve(value), value), lambda: value
    )


def materialised(value: T) -> T:
    """The value, stored. To recompute it in each reader, XLA would have to copy a loop's state."""
    return lax.optimization_barrier(value) if platform().recomputes_values else value


def branch(flag: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, which compiles only one side if the flag is a plain bool."""
    if isinstance(flag, bool):
        return if_true() if flag else if_false()
    return lax.cond(flag, if_true, if_false)


def loop(going: Callable[[T], Array], advance: Callable[[T], T], state: T, limit: Limit) -> T:
    """`lax.while_loop` with at most `limit` turns. Every loop of unknown length goes through here.

    Under `vmap` it runs while any instance goes on, and `advance` must leave the others alone.
    """

    def tested(carry: tuple[T, Array]) -> Array:
        return in_any_instance(going(carry[0]) & (carry[1] < limit))

    def turn(carry: tuple[T, Array]) -> tuple[T, Array]:
        return advance(carry[0]), carry[1] + 1

    return lax.while_loop(tested, turn, (state, jnp.int32(0)))[0]  # noqa: TID251


def repeat(going: Callable[[T], Array], advance: Callable[[T], T], state: T, limit: Limit) -> T:
    """`loop` on a state that belongs to one instance, which stays as it is once that has ended."""

    def tested(state: T) -> tuple[T, Array, Array]:
        return state, (flag := going(state)), in_any_instance(flag)

    def turn(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        old, flag, _ = carry
        return tested(select(_if_batched(flag), advance(old), old))

    return loop(lambda carry: carry[2], turn, tested(per_instance(state)), limit)[0]


@jax.custom_batching.custom_vmap
def _if_batched(flag: Array) -> Array:
    """The flag under `vmap`, and otherwise true."""
    return jnp.ones_like(flag)


@_if_batched.def_vmap
def _own_flags(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, True


@jax.custom_batching.custom_vmap
def per_instance(state: Any) -> Any:
    """The state itself. Under `vmap`, all of it gets the batch axis if any part has it.

    JAX would find that out by mapping a loop's body again and again, at each level of nesting.
    """
    return state


@per_instance.def_vmap
def _with_batch_axis(size: int, batched: list[Any], state: Any) -> tuple[Any, Any]:
    def spread(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    return jax.tree.map(spread, state, *batched), jax.tree.map(lambda _: True, state)
