"""The nonlinear complementarity problems of the modulus paper and the smoothing paper."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.problems.ncp import NCP
from jaxlm.support.parameters import checked_count


def _rosenbrock(x: Array) -> Array:
    a, b = x.reshape(-1, 2).T
    return jnp.stack([10 * (b - a**2), 1 - a], axis=1).ravel()


def _powell(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    rows = a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2
    return jnp.stack(rows, axis=1).ravel()


def _cragg_levy(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    rows = (jnp.exp(a) - b) ** 2, 10 * (b - c) ** 3, jnp.tan(c - d) ** 2, d - 1
    return jnp.stack(rows, axis=1).ravel()


def _broyden_banded(x: Array) -> Array:
    terms = jnp.pad(x * (1 + x), (5, 1))
    return (2 + 5 * x**2) * x + 1 + sum(terms[k : k + x.size] for k in (0, 1, 2, 3, 4, 6))


def _broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


_SYSTEMS: dict[str, tuple[Callable[[Array], Array], tuple[float, ...]]] = {
    "rosenbrock": (_rosenbrock, (-1.2, 1.0)),
    "powell": (_powell, (3.0, -1.0, 0.0, 1.0)),
    "cragg_levy": (_cragg_levy, (1.0, 2.0, 2.0, 2.0)),
    "broyden_banded": (_broyden_banded, (-1.0,)),
    "broyden_tridiagonal": (_broyden_tridiagonal, (-1.0,)),
}

LUKSAN_SYSTEMS = tuple(_SYSTEMS)
"""The names that `luksan_ncp` takes."""


def luksan_ncp(name: str, n: int) -> tuple[NCP, Array]:
    """One of five sparse systems g from Lukšan's collection, made into an NCP, and its start.

    With z* = (1, 0, 1, 0, …), F = g − g(z*), plus 1 in the even rows of the first half. So z* is a
    solution, and it is degenerate in the second half.

    Args:
        name: One of `LUKSAN_SYSTEMS`.
        n: The size: a multiple of 2 for "rosenbrock", and of 4 for "powell" and "cragg_levy".

    Returns:
        The problem, and twice the system's standard point. `Modulus` halves a start, so its
        variable begins at the standard point, as in the paper.

    Examples:
        >>> problem, start = jaxlm.testproblems.luksan_ncp("rosenbrock", n=4)
        >>> print(abs(jaxlm.solve(problem, start).residual) < 1e-4)
        True
    """
    if name not in _SYSTEMS:
        raise ValueError(f"name must be one of {LUKSAN_SYSTEMS}, but is {name!r}")
    period = _SYSTEMS[name][1]
    if checked_count("n", n) % len(period):
        raise ValueError(f"n must be a multiple of {len(period)} for {name}, but is {n}")
    return NCP(_luksan_function(name)), 2 * jnp.asarray(np.tile(period, n // len(period)))


@functools.cache
def _luksan_function(name: str) -> Callable[[Array], Array]:
    system = _SYSTEMS[name][0]

    def fn(z: Array) -> Array:
        # One constant is less for pattern detection to follow.
        with jax.ensure_compile_time_eval():
            row = jnp.arange(1, z.size + 1)
            raised = ((row % 2 == 0) & (2 * row <= z.size)).astype(z.dtype)
            offset = raised - system((row % 2).astype(z.dtype))
        return system(z) + offset

    return fn


def _cubic(x: Array) -> Array:
    a, b, c = x
    return jnp.stack([a - 2, b - c + b**3 + 3, b + c + 2 * c**3 - 3])


def _kojima_shindo(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def _brown(x: Array) -> Array:
    def system(v: Array) -> Array:
        return jnp.append(v[:-1] + jnp.sum(v) - (v.size + 1), jnp.prod(v) - 1)

    solution = (jnp.arange(x.size) % 2).astype(x.dtype)
    return system(x) - system(solution) + (1 - solution)


def smoothing_example(number: int) -> tuple[NCP, list[Array]]:
    """An example of the smoothing paper, and the starts in its table.

    Example 1 is a cubic with the solution (2, 0, 1); its starts are random in the paper, and one
    fixed draw here. Example 2 is Kojima and Shindo's problem, solved by (√6/2, 0, 0, ½) and
    (1, 0, 3, 0). Example 3 is built on Brown's almost linear system, at any size, and is solved
    by (0, 1, 0, 1, …).

    Args:
        number: 1, 2 or 3.

    Examples:
        >>> problem, starts = jaxlm.testproblems.smoothing_example(2)
        >>> print(jaxlm.solve_batch(problem, jnp.stack(starts)).success.all())
        True
    """
    if number == 1:
        draws = np.random.default_rng(0).random((4, 3))
        fn, starts = _cubic, list(draws * [[1], [5], [10], [100]])
    elif number == 2:
        fn, starts = _kojima_shindo, [[1, 2, 1, 2], [2, 1, 1, 2], [10] * 4, [100] * 4, [1000] * 4]
    elif number == 3:
        fn, starts = _brown, [[1, 0, 0, 1], [10] * 4, [1, 2, 3, 4, 5], [10] * 5, [10] * 8]
    else:
        raise ValueError(f"number must be 1, 2 or 3, but is {number!r}")
    return NCP(fn), [jnp.asarray(start, float) for start in starts]
