"""The weighted Fischer–Burmeister family."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlm.reformulations.base import Reformulation, on_box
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
            return box.cones.fischer_burmeister(u, value, box.weight, self.tau)
        return on_box(self._phi, u, value, box, lambda a: 2 * a**self.power)

    def _phi(self, a: Array, b: Array, w: Array) -> Array:
        first, total = fischer_burmeister(a, b, w, self.tau), a + b
        if self.power == 1:
            return first
        root = _root(a, b, w, self.tau)
        return first * sum(total**k * root ** (self.power - 1 - k) for k in range(self.power))


def _root(a: Array, b: Array, w: Array, tau: Number) -> Array:
    return safe_sqrt((a - b) ** 2 + tau * a * b + (4 - tau) * w)


@jax.custom_jvp
def fischer_burmeister(a: Array, b: Array, w: Array, tau: Number) -> Array:
    """φ at power 1, without cancellation."""
    total, root = a + b, _root(a, b, w, tau)
    cancels = total > 0
    quotient = (4 - tau) * (a * b - w) / jnp.where(cancels, total + root, 1)
    return jnp.where(cancels, quotient, total - root)


@functools.partial(fischer_burmeister.defjvp, symbolic_zeros=True)
def _slopes(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """As the root is a + b − φ, the slopes follow from φ, and tiny ones keep their digits."""
    a, b, w, tau = primals
    phi, root, c = fischer_burmeister(*primals), _root(*primals), 2 - tau / 2
    kink = root == 0
    scale = jnp.where(kink, 0, 1 / jnp.where(kink, 1, root))
    of_a, of_b = (jnp.where(kink, 1, scale * (c * other - phi)) for other in (b, a))
    pairs = zip((of_a, of_b, -scale * c, scale * (w - a * b) / 2), tangents, strict=True)
    terms = [slope * dot for slope, dot in pairs if not isinstance(dot, SymbolicZero)]
    return phi, functools.reduce(jnp.add, terms)
