"""Nonlinear equations, and the bounds that they share with fits."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.problems.base import bounded_box
from jaxlm.problems.entries import as_entries, bound_vectors, require_bounds
from jaxlm.problems.functions import FunctionProblem
from jaxlm.problems.inputs import Lengths
from jaxlm.problems.tracing.signature import Layout
from jaxlm.support.numerics import inset
from jaxlm.support.pytree import assign, replace
from jaxlm.systems.system import Box, Fit, Roots, System


class WithinBounds(FunctionProblem):
    """A function whose unknowns may be confined. A side that has no bound at all is None."""

    lower: Any = None
    upper: Any = None

    fields_have_precision: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = True

    def __init__(self, fn: Any, args: Any, lower: Any, upper: Any, **others: Any) -> None:
        super().__init__(fn, args, lower=lower, upper=upper, **others)
        for name, bound, none in ("lower", lower, -math.inf), ("upper", upper, math.inf):
            absent = bound is None or (isinstance(bound, float) and bound == none)
            assign(self, **{name: None if absent else as_entries(name, bound)})
        require_bounds(self.lower, self.upper)

    def fitted(self, layout: Layout, batch: Lengths) -> dict[str, Array]:
        if self.lower is None and self.upper is None:
            return {}
        return bound_vectors(self.lower, self.upper, layout, batch)

    def _system(self, kind: type[System]) -> System:
        size, no_pairs = self.fn.layout.size, Box(jnp.zeros(0, self.fn.dtype))
        system = kind(self.evaluate, no_pairs, size, self.fn.rows)
        if self.lower is None:
            return system
        domain = bounded_box(self.lower, self.upper, jnp.zeros_like(self.lower))
        edges = domain.lower, domain.upper
        if kind is Fit:  # A fit can rest on a bound, where log x or 1/x is not finite.
            room = (domain.upper - domain.lower) / 2
            lower, upper = (jnp.minimum(inset(edge), room) for edge in edges)
            edges = domain.lower + lower, domain.upper - upper

        def fn(x: Array) -> Array:
            return self.evaluate(_confined(x, domain.lower, domain.upper, *edges))

        return replace(system, fn=fn, domain=domain)


@jax.custom_jvp
def _confined(x: Array, lower: Array, upper: Array, at_lower: Array, at_upper: Array) -> Array:
    """The guard that keeps every evaluation inside the bounds. On them, slopes are one-sided."""
    x = jnp.nan_to_num(x)
    return jnp.where(x <= lower, at_lower, jnp.where(x >= upper, at_upper, x))


_confined.defjvp(lambda primals, tangents: (_confined(*primals), tangents[0]))


class Equations(WithinBounds):
    """Find x with fn(x, *args) = 0 and lower ≤ x ≤ upper.

    If no root lies within the bounds, the solve fails. Unlike in an `MCP`, a bound relaxes no row.

    Args:
        fn: A function written with `jax.numpy`. x and the result may be any pytrees, and need
            not be of one size. A complex row counts as two real ones. It is never evaluated
            outside the bounds.
        args: Further arguments, as a tuple of pytrees.
        lower: A scalar, or an array or pytree like x. A start outside the bounds is clipped.
        upper: Likewise.

    Examples:
        >>> problem = jaxlm.Equations(lambda x, area: x["side"] ** 2 - area, args=(9.0,))
        >>> print(jaxlm.solve(problem, {"side": 1.0}).x["side"].round(3))
        3.0
        >>> print(jaxlm.solve(jaxlm.Equations(lambda x: x**2 - 4, upper=0), -0.1).x.round(3))
        -2.0
    """

    def __init__(
        self, fn: Any, args: Any = (), *, lower: Any = -math.inf, upper: Any = math.inf
    ) -> None:
        super().__init__(fn, args, lower, upper)

    def system(self) -> System:
        return self._system(Roots)
