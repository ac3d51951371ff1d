"""The square systems of Moré, Garbow and Hillstrom (1981), as in MINPACK's 55 test runs.

Each takes the array module `xp`, so that JAX solves it and NumPy checks the answer.
"""

import numpy as np


def rosenbrock(x, xp):
    return xp.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x, xp):
    a, b, c, d = x
    return xp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x, xp):
    return xp.stack([1e4 * x[0] * x[1] - 1, xp.exp(-x[0]) + xp.exp(-x[1]) - 1.0001])


def wood(x, xp):
    a, b, c, d = x
    return xp.stack(
        [
            -200 * a * (b - a**2) - (1 - a),
            200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * (d - c**2) - (1 - c),
            180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x, xp):
    turn = xp.arctan(x[1] / x[0]) / (2 * np.pi) + xp.where(x[0] < 0, 0.5, 0)
    return xp.stack([10 * (x[2] - 10 * turn), 10 * (xp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x, xp):
    """The gradient of half the sum of squares of Watson's 31 residuals."""
    t, k = np.arange(1, 30)[:, None] / 29, np.arange(len(x))
    powers, slopes = t**k, k * t ** (k - 1.0)
    fit, last = powers @ x, x[1] - x[0] ** 2 - 1
    gradient = (slopes @ x - fit**2 - 1) @ (slopes - 2 * fit[:, None] * powers)
    return gradient + (k == 0) * x[0] * (1 - 2 * last) + (k == 1) * last


def chebyquad(x, xp):
    shifted = 2 * x - 1
    rows, previous, current = [], xp.ones_like(x), shifted
    for degree in range(1, len(x) + 1):
        rows.append(xp.mean(current) + (0 if degree % 2 else 1 / (degree**2 - 1)))
        previous, current = current, 2 * shifted * current - previous
    return xp.stack(rows)


def brown_almost_linear(x, xp):
    return xp.append(x[:-1] + xp.sum(x) - (len(x) + 1), xp.prod(x) - 1)


def _grid(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x, xp):
    t, padded = _grid(len(x)), xp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x, xp):
    t = _grid(len(x))
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def trigonometric(x, xp):
    return len(x) - xp.sum(xp.cos(x)) + np.arange(1, len(x) + 1) * (1 - xp.cos(x)) - xp.sin(x)


def variably_dimensioned(x, xp):
    j = np.arange(1, len(x) + 1)
    total = xp.sum(j * (x - 1))
    return x - 1 + j * total * (1 + 2 * total**2)


def broyden_tridiagonal(x, xp):
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x, xp):
    n = len(x)
    band = np.tri(n, k=1) - np.tri(n, k=-6) - np.eye(n)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def runs():
    """Yield (name, function, start) for each run. Chebyquad with n = 8 has no root."""
    table = [
        (rosenbrock, [-1.2, 1], 3),
        (powell_singular, [3, -1, 0, 1], 3),
        (powell_badly_scaled, [0, 1], 2),
        (wood, [-3, -1, -3, -1], 3),
        (helical_valley, [-1, 0, 0], 3),
        *((watson, np.zeros(n), 2) for n in (6, 9)),
        *((chebyquad, _grid(n), 3 if n < 8 else 1) for n in (5, 6, 7, 8, 9)),
        *((brown_almost_linear, np.full(n, 0.5), 3 if n == 10 else 1) for n in (10, 30, 40)),
        (boundary_value, _grid(10) * (_grid(10) - 1), 3),
        *((integral_equation, _grid(n) * (_grid(n) - 1), 3) for n in (1, 10)),
        (trigonometric, np.full(10, 0.1), 3),
        (variably_dimensioned, 1 - np.arange(1, 11) / 10, 3),
        (broyden_tridiagonal, -np.ones(10), 3),
        (broyden_banded, -np.ones(10), 3),
    ]
    for function, start, tries in table:
        start = np.array(start, float)
        for factor in (1, 10, 100)[:tries]:
            scaled = factor * start if start.any() or factor == 1 else start + factor
            yield f"{function.__name__}({len(start)}) x{factor}", function, scaled
