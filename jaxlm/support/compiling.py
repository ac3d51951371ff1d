"""`jax.jit` for code that users call both directly and inside their own transformations."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core
from jax.interpreters import ad

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no JAX transformation is running, so that results are values to look at."""
    return jax.extend.core.get_opaque_trace_state() == _TOP_LEVEL


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The settings that jaxlm's own arithmetic is written for, whatever the caller's are.

    Products are in true float32, where NVIDIA's GPUs would use TF32. The mesh is restated because
    JAX caches traces by their settings, and counts "no mesh" and "an empty mesh" as different.
    `jit` stays on, because without it every operation of every step is dispatched alone.
    """
    with (
        jax.disable_jit(False),
        jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def jitted(*static_argnums: int) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` under `own_settings`. They are part of a trace's key, so all callers share one."""

    def decorate(fn: Callable[..., Any]) -> Any:
        compiled = jax.jit(fn, static_argnums=static_argnums)
        return own_settings()(compiled)

    return decorate


def jvp_where_moving(fn: Any, primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """`jax.jvp` for a primitive's rule, which is given a symbolic zero for an input at rest."""
    moving = {i: dot for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}

    def of_moving(values: dict[int, Any]) -> Any:
        return fn(*(values.get(i, primal) for i, primal in enumerate(primals)))

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))
