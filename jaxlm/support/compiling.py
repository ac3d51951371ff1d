"""`jax.jit` for code that users call both directly and inside their own transformations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no JAX transformation is running, so that results are values to look at."""
    return jax.extend.core.get_opaque_trace_state() == _TOP_LEVEL


class Jitted:
    """A jitted function with true float32 products, where NVIDIA cards would use TF32."""

    def __init__(self, fn: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> None:
        @functools.wraps(fn)
        def precise(*args: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return fn(*args)

        self._jit = functools.partial(jax.jit, precise, static_argnums=static_argnums)
        self._nested = self._jit()

    @functools.cached_property
    def top_level(self) -> Any:
        """The version with compiler options, which JAX allows on an outermost `jit` only."""
        return self._jit(compiler_options=_compiler_options())

    def __call__(self, *args: Any) -> Any:
        if at_top_level():
            return self.top_level(*args)
        # The precision is part of a trace's cache key, so all nested calls ask for the same.
        with jax.default_matmul_precision("highest"):
            return self._nested(*args)


def jitted(*static_argnums: int) -> Callable[[Callable[..., Any]], Jitted]:
    return functools.partial(Jitted, static_argnums=static_argnums)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's classic CPU emitter compiles these many small kernels in two thirds of the time."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # This XLA does not have it.
        return {}
    return options
