"""The smoothed minimum of Chen, Harker, Kanzow and Smale."""

import jax
from jax import Array

from jaxlm.reformulations.base import Reformulation, on_box
from jaxlm.reformulations.fischer_burmeister import fischer_burmeister
from jaxlm.reformulations.jordan import on_cones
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
            return on_cones(u, value, box, 0.0) / 2
        return on_box(self._phi, u, value, box)

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        return fischer_burmeister(a, b, w, 0.0) / 2
