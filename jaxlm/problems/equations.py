"""Nonlinear equations and least squares."""

from typing import Any

import jax.numpy as jnp

from jaxlm.problems.functions import FunctionProblem
from jaxlm.support.pytree import replace
from jaxlm.systems.system import Box, System


class Equations(FunctionProblem):
    """Find x with fn(x, *args) = 0.

    Args:
        fn: A function written with `jax.numpy`. x and the result may be any pytrees, and need
            not be of one size.
        args: Further arguments, as a tuple of pytrees.

    Examples:
        >>> problem = jaxlm.Equations(lambda x, area: x["side"] ** 2 - area, args=(9.0,))
        >>> print(jaxlm.solve(problem, {"side": 1.0}).x["side"].round(3))
        3.0
    """

    def __init__(self, fn: Any, args: Any = ()) -> None:
        super().__init__(fn, args)

    def system(self) -> System:
        return _unbounded(self)


class LeastSquares(FunctionProblem):
    """Find a local minimiser of ½‖F‖², where F = fn(x, *args).

    `Solution.residual` is maxⱼ |JⱼᵀF| / ‖Jⱼ‖ over the Jacobian's columns Jⱼ: how much of F a change
    in one unknown could still remove.

    Args:
        fn: A function written with `jax.numpy`. x and the result may be any pytrees.
        args: Further arguments, as a tuple of pytrees.

    Examples:
        >>> t, y = np.array([0.0, 1.0, 2.0]), np.array([1.0, 2.0, 4.5])
        >>> line = jaxlm.LeastSquares(lambda c: c[0] + c[1] * t - y)
        >>> print(jaxlm.solve(line, np.zeros(2)).x.round(2))
        [0.75 1.75]
    """

    def __init__(self, fn: Any, args: Any = ()) -> None:
        super().__init__(fn, args)

    def system(self) -> System:
        return replace(_unbounded(self), least_squares=True)


def _unbounded(problem: FunctionProblem) -> System:
    fn = problem.fn
    return System(problem.evaluate, Box(jnp.zeros(0, fn.dtype)), fn.layout.size, fn.rows)
