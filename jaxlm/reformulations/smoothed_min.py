"""The smoothed minimum of Chen, Harker, Kanzow and Smale."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlm.reformulations.base import Reformulation, on_box
from jaxlm.support.numerics import safe_sqrt
from jaxlm.systems.system import Box


class SmoothedMin(Reformulation):
    """φ(a, b) = ½(a + b − √((a − b)² + 4w + ε²)), which is min(a, b) at w = ε = 0.

    `SmoothingLM` drives ε to zero; the other methods use ε = 0.

    Examples:
        >>> method = jaxlm.TrustRegionLM(reformulation=jaxlm.SmoothedMin())
        >>> print(jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0]), method=method).x.round(3))
        [0.5]
    """

    @jax.jit
    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        box = box.raised(smoothing)
        if box.cones is not None:
            return box.cones.fischer_burmeister(u, value, box.weight, 0.0) / 2
        return on_box(self._phi, u, value, box)

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        return smoothed_min(a, b, w)


@jax.custom_jvp
def smoothed_min(a: Array, b: Array, w: Array) -> Array:
    """φ as min(a, b) less what the weight takes off it, which has no cancellation."""
    gap, root = _gap_and_root(a, b, w)
    phi = jnp.minimum(a, b) - 2 * w / jnp.where(root > 0, root + gap, 1)
    return jnp.where(gap < jnp.inf, phi, jnp.nan)


@functools.partial(smoothed_min.defjvp, symbolic_zeros=True)
def _slopes(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The slopes in a and b add up to 1. The lesser is formed first, and so keeps its digits."""
    (a, b, w), (gap, root) = primals, _gap_and_root(*primals)
    kink = root == 0
    lesser = jnp.where(kink, 0.5, 2 * w) / jnp.where(kink, 1, root * (root + gap))
    of_a, of_b = (jnp.where(larger, lesser, 1 - lesser) for larger in (a > b, a <= b))
    pairs = zip((of_a, of_b, -1 / jnp.where(kink, jnp.inf, root)), tangents, strict=True)
    terms = [slope * dot for slope, dot in pairs if not isinstance(dot, SymbolicZero)]
    return smoothed_min(*primals), functools.reduce(jnp.add, terms)


def _gap_and_root(a: Array, b: Array, w: Array) -> tuple[Array, Array]:
    return jnp.where(a > b, a - b, b - a), safe_sqrt((a - b) ** 2 + 4 * w)
