"""Numeric parameters that are checked against their range, and can be swept with `vmap`."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.support.pytree import Node, assign, is_traced

Number = float | Array


class Interval(NamedTuple):
    """A range in the usual notation, such as "(0, 1]"."""

    text: str

    def holds(self, value: Any) -> Any:
        low, high = map(float, self.text[1:-1].split(","))
        above = value >= low if self.text[0] == "[" else value > low
        return above & (value <= high if self.text[-1] == "]" else value < high)


def parameter(default: float, interval: str) -> Any:
    """Declare a real parameter within a range such as "(0, 1]". A new value compiles nothing."""
    return dataclasses.field(default=default, metadata={"interval": Interval(interval)})


def count(default: int | None) -> Any:
    """Declare a positive integer that shapes the compiled code."""
    return dataclasses.field(default=default, metadata={"static": True, "count": True})


def checked_number(name: str, value: Any, interval: Interval) -> Number:
    """Return `value` as a float or float array. A traced value cannot be checked yet."""
    if is_traced(value):
        return value * 1.0
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number in {interval.text}, but is {value!r}")
    if not np.all(interval.holds(array)):
        raise ValueError(f"{name} must be in {interval.text}, but is {value}")
    return float(array) if array.ndim == 0 else jnp.asarray(array, float)


def checked_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as a Python integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer of at least {least}, but is {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return int(value)


class Tunable(Node):
    """A node whose `parameter` and `count` fields are validated."""

    def __post_init__(self) -> None:
        for field in _fields(self):
            name, value = field.name, getattr(self, field.name)
            if "interval" in field.metadata:
                assign(self, **{name: checked_number(name, value, field.metadata["interval"])})
            elif "count" in field.metadata and not (value is None and field.default is None):
                assign(self, **{name: checked_count(name, value)})

    def is_valid(self) -> Array:
        """The same check for traced values, whose failure becomes a status."""
        valid = jnp.array(True)
        for field in _fields(self):
            value = getattr(self, field.name)
            if "interval" in field.metadata:
                valid &= field.metadata["interval"].holds(value)
            elif isinstance(value, Tunable):
                valid &= value.is_valid()
        return valid


def _fields(node: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(node)
