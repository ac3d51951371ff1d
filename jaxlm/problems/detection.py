"""Finding where the Jacobian of a user's function can be nonzero."""

import functools
from typing import Any

import numpy as np
from jax import Array

from jaxlm.extras import import_extra
from jaxlm.linalg.coordinates import Pattern
from jaxlm.problems.tracing import Traced
from jaxlm.pytree import is_float, is_traced


def detect_pattern(fn: Traced, arrays: list[Any]) -> Pattern:
    """A pattern that holds for all real data. Index arrays take part with their values."""
    known = tuple(
        None
        if is_float(array) or is_traced(array) or np.shape(array) != spec.shape
        else np.asarray(array, spec.dtype).tobytes()
        for array, spec in zip(arrays, fn.inputs, strict=True)
    )
    return _detect(fn, known)


@functools.lru_cache(maxsize=32)
def _detect(fn: Traced, known: tuple[bytes | None, ...]) -> Pattern:
    asdex = import_extra("asdex", "sparse", "Detecting a sparsity pattern")

    def flat(unknowns: Array, *unknown: Array) -> Array:
        rest = iter(unknown)
        arrays: list[Any] = [
            next(rest) if data is None else np.frombuffer(data, spec.dtype).reshape(spec.shape)
            for data, spec in zip(known, fn.inputs, strict=True)
        ]
        return fn(unknowns, arrays)

    specs = [spec for data, spec in zip(known, fn.inputs, strict=True) if data is None]
    samples = [np.ones(spec.shape, spec.dtype) for spec in specs]
    found = asdex.jacobian_sparsity(flat, np.ones(fn.layout.size, fn.dtype), *samples)
    return Pattern(found.rows, found.cols, found.shape)
