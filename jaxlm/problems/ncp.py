"""Nonlinear complementarity problems, on the orthant and on a box."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.problems import inputs
from jaxlm.problems.base import bounded_box
from jaxlm.problems.cones import checked_cones, cone_box, cone_weights
from jaxlm.problems.entries import (
    as_entries,
    bound_vectors,
    entries_for,
    is_tree,
    ones_like_entries,
    require_bounds,
)
from jaxlm.problems.functions import FunctionProblem
from jaxlm.problems.tracing.signature import Layout
from jaxlm.support.arrays import as_array
from jaxlm.support.pytree import assign, static
from jaxlm.systems.cones.product import Stated, product_of
from jaxlm.systems.system import Roots, System


class NCP(FunctionProblem):
    """Find x, s ≥ 0 with s = fn(x, *args) and x∘s = w.

    Args:
        fn: A function written with `jax.numpy`. x may be any pytree, and the result is like x.
        args: Further arguments, as a tuple of pytrees.
        w: Non-negative weights: a scalar, or like x. A vector makes `x0` optional.
        cones: The cones that x and s lie in, as for `LCP`. They make `x0` optional too.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.NCP(lambda x: jnp.exp(x) - jnp.array([2, 0.5])), np.ones(2))
        >>> print(abs(sol.x).round(3))
        [0.693 0.   ]
    """

    w: Any
    cones: Stated | None = static(default=None)

    square: ClassVar[bool] = True

    def __init__(self, fn: Any, args: Any = (), w: Any = 0, cones: Any = None) -> None:
        super().__init__(fn, args, w=w)
        sizes = checked_cones(cones)
        if sizes is None or np.ndim(w) == 0:
            assign(self, w=_weights(w), cones=sizes)
        else:
            cone_weights(w, sizes)  # Only `fitted` can tell a column from a batch of scalars.
            assign(self, w=as_entries("w", w), cones=sizes)

    def default_start(self, batch: inputs.Lengths) -> Any:
        if self.cones is not None:
            return product_of(self.cones).identity.astype(int)
        return ones_like_entries([self.w], batch)

    def fitted(self, layout: Layout, batch: inputs.Lengths) -> dict[str, Array]:
        w = 0 if self.w is None else self.w
        if (sizes := checked_cones(self.cones, layout.size)) is not None:
            w = cone_weights(w, sizes, batch)
        return {"w": entries_for("w", w, layout, batch)}

    def system(self) -> System:
        return Roots(self.evaluate, cone_box(self.w, self.cones), self.fn.rows, self.fn.rows)


class MCP(FunctionProblem):
    """Find x with x = clip(x − fn(x, *args), lower, upper).

    So fn is zero between the bounds, non-negative at a lower one and non-positive at an upper one.

    Args:
        fn: A function written with `jax.numpy`, whose result is shaped like x, with the same
            keys. x may be any pytree.
        lower: A scalar, or an array or pytree like x, which makes `x0` optional. Entries
            may be infinite, and a block that is None or left out has no bound.
        upper: Likewise. It may equal `lower`. Such an unknown drops its row, which need not be
            finite there.
        args: Further arguments, as a tuple of pytrees.
        w: The weight of a logarithmic barrier, so that fn = w/(x − lower) − w/(upper − x). It
            smooths the solution as a function of the data.

    Examples:
        >>> problem = jaxlm.MCP(lambda x: x - jnp.array([-5, 1.5, 5]), lower=[1, 1, 1], upper=2)
        >>> print(jaxlm.solve(problem).x.round(3))
        [1.  1.5 2. ]
    """

    lower: Any
    upper: Any
    w: Any

    square: ClassVar[bool] = True

    def __init__(self, fn: Any, lower: Any, upper: Any, args: Any = (), *, w: Any = 0) -> None:
        super().__init__(fn, args, lower=lower, upper=upper, w=w)
        assign(
            self, lower=as_entries("lower", lower), upper=as_entries("upper", upper), w=_weights(w)
        )
        require_bounds(self.lower, self.upper)

    def default_start(self, batch: inputs.Lengths) -> Any:
        return ones_like_entries([self.lower, self.upper, self.w], batch)

    def fitted(self, layout: Layout, batch: inputs.Lengths) -> dict[str, Array]:
        w = entries_for("w", self.w, layout, batch)
        return {**bound_vectors(self.lower, self.upper, layout, batch), "w": w}

    def system(self) -> System:
        box = bounded_box(self.lower, self.upper, self.w)
        fixed = box.lower == box.upper

        def fn(x: Array) -> Array:
            """A fixed unknown drops its row, which need not be finite there."""
            value = self.evaluate(jnp.where(fixed, box.lower, x))
            return jnp.where(fixed & ~jnp.isfinite(value), 0, value)

        return Roots(fn, box, self.fn.rows, self.fn.rows)


def _weights(w: Any) -> Any:
    """Checked weights, or None for a plain 0, which leaves `vmap` no scalar leaf to trip on."""
    for part in jax.tree.leaves(w) if is_tree(w) else [w]:
        inputs.require_weights("w", as_array("w", part))
    return None if type(w) in (int, float) and w == 0 else as_entries("w", w)
