"""The weighted Fischer–Burmeister family."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.reformulations.base import Reformulation, on_box
from jaxlm.reformulations.jordan import on_cones
from jaxlm.support.numerics import safe_sqrt
from jaxlm.support.parameters import Number, count, parameter
from jaxlm.systems.system import Box


class FischerBurmeister(Reformulation):
    """φ(a, b) = (a + b)^q − (a² + b² + (τ − 2)ab + (4 − τ)w)^(q/2), applied to each pair.

    On cones the products are Jordan products, and q is 1: higher powers stall there.

    Args:
        tau: τ in [0, 4). Tian, Yu and Yuan's parameter t is τ = 2 − 2t.
        power: The odd exponent q. From 3 on φ is smooth, but flat at a = b = 0.

    Examples:
        >>> method = jaxlm.TwoStepLM(reformulation=jaxlm.FischerBurmeister(tau=0, power=1))
        >>> print(jaxlm.solve(jaxlm.LCP([[2.0]], [-1.0], w=1), method=method).x.round(3))
        [1.]
    """

    tau: Number = parameter(2.0, "[0, 4)")
    power: int = count(1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.power % 2 == 0:
            raise ValueError(f"power must be odd, but is {self.power}")

    @jax.jit
    def residual(self, u: Array, value: Array, box: Box, smoothing: Array | float) -> Array:
        box = box.raised(smoothing)
        if box.cones is not None:
            return on_cones(u, value, box, self.tau)
        return on_box(self._phi, u, value, box)

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        total, root, first = fischer_burmeister(a, b, w, self.tau)
        return first * sum(total**k * root ** (self.power - 1 - k) for k in range(self.power))


def fischer_burmeister(a: Array, b: Array, w: Array, tau: Number) -> tuple[Array, Array, Array]:
    """Return a + b, the square root, and their difference φ at power 1."""
    total = a + b
    root = safe_sqrt((a - b) ** 2 + tau * a * b + (4 - tau) * w)
    cancels = total > 0
    quotient = (4 - tau) * (a * b - w) / jnp.where(cancels, total + root, 1)
    return total, root, jnp.where(cancels, quotient, total - root)
