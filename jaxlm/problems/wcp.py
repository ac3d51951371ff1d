"""The weighted nonlinear complementarity problem."""

from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxlm.linalg.coordinates import Pattern
from jaxlm.problems import inputs
from jaxlm.problems.base import Prepared, Variables, start_variables, start_vectors
from jaxlm.problems.cones import checked_cones, cone_box, cone_weights
from jaxlm.problems.entries import entry_vector
from jaxlm.problems.functions import FunctionProblem
from jaxlm.problems.tracing.signature import Layout
from jaxlm.problems.wlcp import pack_with_slack
from jaxlm.solution import RowNames
from jaxlm.support.arrays import as_array
from jaxlm.support.numerics import concatenate
from jaxlm.support.parameters import checked_count
from jaxlm.support.pytree import assign, static
from jaxlm.systems.cones.product import Stated, product_of
from jaxlm.systems.system import SlackRoots, System


class WCP(FunctionProblem):
    """Find x, s ≥ 0 and y with fn(x, s, y, *args) = 0 and x∘s = w.

    Args:
        fn: A function written with `jax.numpy`, from shapes (n,), (n,) and (m,) to n + m values.
        w: Non-negative weights with shape (n,). A scalar will do if `x0` or `cones` is given.
        m: The length of y.
        args: Further arguments, as a tuple of pytrees.
        cones: The cones that x and s lie in, as for `LCP`.

    Examples:
        >>> sol = jaxlm.solve(jaxlm.WCP(lambda x, s, y: x**2 - s, w=[8.0]))
        >>> print(sol.x.round(3), sol.s.round(3))
        [2.] [4.]
    """

    w: Array
    m: int = static()
    cones: Stated | None = static(default=None)

    def __init__(self, fn: Any, w: Any, m: int = 0, args: Any = (), cones: Any = None) -> None:
        super().__init__(fn, args, w=w)
        weights, stated = inputs.own_copy(as_array("w", w)), checked_cones(cones)
        if stated is None:
            inputs.require_weights("w", weights)
        else:
            cone_weights(weights, stated)
        assign(self, w=w if type(w) is float else weights, cones=stated)
        assign(self, m=checked_count("m", m, least=0))

    def prepare(self, x0: Any, batch: bool) -> Prepared:
        x, known = start_variables(x0).x, self.known_lengths(batch)
        shapes = [np.shape(self.w), () if x is None else as_array("x0", x).shape]
        shapes = shapes if self.cones is None else [product_of(self.cones).identity.shape]
        lengths = [s[0] if s[1:] == (1,) and not batch else s[-1] for s in shapes if s]
        if not lengths and x is None:
            raise ValueError("WCP needs a start x0 or a vector w, to fix the number of unknowns")
        n = lengths[0] if lengths and lengths[0] > 1 else max(lengths, default=1)
        sizes = Variables(n, n, self.m)
        if known is not None and np.shape(self.w)[1:] == (n,):
            known |= {len(self.w)}
        start = start_vectors(x0, sizes, known)
        given = jax.tree.leaves(start)
        if known is not None:
            known |= {len(part) for part in given if part.ndim > 1}
        layout = Layout(jax.tree.structure((0, 0, 0)), tuple((size,) for size in sizes))
        w = self.w if self.cones is None else cone_weights(self.w, self.cones, known)
        problem, ranks = self.traced(layout, given, batch, {"w": entry_vector("w", w, (n,), known)})
        if problem.fn.rows != n + self.m:
            raise ValueError(
                f"fn must return n + m = {n} + {self.m} values, but returned {problem.fn.rows}"
            )
        return Prepared(problem, start, ranks + [1] * len(given), problem.fn.dtype)

    def system(self) -> System:
        n, size = self.w.size, self.fn.layout.size

        def fn(z: Array) -> Array:
            return concatenate([z[n : 2 * n], self.evaluate(z)])

        return SlackRoots(fn, cone_box(self.w, self.cones), size, size)

    def row_names(self) -> RowNames:
        return (("the pair (x, s)", self.w.shape), *self.fn.row_names)

    def pack(self, variables: Variables, ones: Array) -> Array:
        sizes = Variables(self.w.size, self.w.size, self.m)
        return pack_with_slack(variables, sizes, ones, self.cones)

    def sparsity(self, pattern: Pattern | None) -> tuple[Self, Pattern | None]:
        _, pattern = super().sparsity(pattern)
        assert pattern is not None
        n = self.w.shape[-1]
        rows = np.concatenate([np.arange(n), pattern.rows + n])
        columns = np.concatenate([np.arange(n, 2 * n), pattern.columns])
        return self, Pattern(rows, columns, (pattern.shape[1],) * 2)
