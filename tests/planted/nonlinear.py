"""Planted equations, NCPs and MCPs, with F(x) = e^(−fade·t) (Mx + gain·g(t) + q) and t = x/unit.

Every g increases, so a positive definite M makes the solution unique. The first factor changes
no solution, but lets the rows underflow far from it, as logit demand does.
"""

import jax.numpy as jnp
import numpy as np

import jaxlm
from planted.batch import Family, diagonal, times, where
from planted.conditions import COMPLEX_STEP, pairs
from planted.linear import identities, make_skew
from planted.variations import contradict, in_units

CURVES = {
    "cubic": lambda t, xp: t**3,
    "quintic": lambda t, xp: t**5,
    "growth": lambda t, xp: xp.exp(t),
    "decay": lambda t, xp: -xp.exp(-t),
    "saturation": lambda t, xp: xp.tanh(t),
    "demand": lambda t, xp: -1 / t,
    "jump": lambda t, xp: t - 1 + xp.where(t.real > 1, xp.ones_like(t), -xp.ones_like(t)),
}
CODES = {name: code for code, name in enumerate(CURVES)}
NO_CURVE = -1
ARGUMENTS = "M q gain curve fade unit".split()


def _curve(t, curve, xp):
    """g(t). The curves that are not chosen see t = 1, where they and their slopes are finite."""
    return sum(
        xp.where(curve == code, g(xp.where(curve == code, t, 1), xp), 0)
        for code, g in enumerate(CURVES.values())
    )


def rows(x, M, q, gain, curve, fade, unit):
    t = x / unit
    return jnp.exp(-fade * t) * (M @ x + gain * _curve(t, curve, jnp) + q)


def conditions(data, scaling, x):
    M, q, gain, curve, fade, unit = (data[name] for name in ARGUMENTS)
    t = x / unit
    g, factor = _curve(t, curve, np), np.exp(-fade * t)
    slope = _curve(t + 1j * COMPLEX_STEP, curve, np).imag / COMPLEX_STEP
    inner = times(M, x) + gain * g + q
    J = factor[:, :, None] * (M + diagonal((gain * slope - fade * inner) / unit))
    a, b = (x, identities(*x.shape), 0), (factor * inner, J, factor * q)
    return pairs(scaling, x, a, b, data["lower"], data["upper"], data["w"], diagonal(factor), True)


def _plant(draw, x, s, lower, upper, w, defect):
    """The problem with F(x) = s. The first two unknowns have no upper bound if it has a defect."""
    n = x.shape[1]
    M, unique = draw.matrix(n)
    odds = {"cubic": 3, "quintic": 2, "growth": 1, "decay": 1, "saturation": 3, "demand": 1}
    curve = np.array([CODES[name] for name in draw.choose("curve", **odds)])[:, None] + 0 * x
    priced = (lower == 0) & (x > 0.1)
    curve = np.where((curve == CODES["demand"]) & ~priced, NO_CURVE, curve)
    curve = where(draw.solvable, curve, NO_CURVE)
    gain = draw.decades(-2, 0, n) * draw.coin(0.8, n)
    curve = np.where(gain > 0, curve, NO_CURVE)
    form = draw.choose("rows", steady=49, fading=1)
    form[~draw.solvable | w.any(axis=1)] = "steady"
    fade = where(form == "fading", draw.uniform(0.2, 1, n), 0)
    q = s * np.exp(fade * x) - times(M, x) - gain * _curve(x, curve, np)

    contradict(M, q, defect == "inconsistent", draw.inconsistency())
    make_skew(M, q, w, defect == "skew")
    for name in ("jump", "decay", "demand"):  # The first row is g(t) alone, which is never zero.
        chosen = defect == name
        M[chosen, 0], q[chosen, 0], gain[chosen, 0], curve[chosen, 0] = 0, 0, 1, CODES[name]
        w[chosen, 0] = 0
    x_unit, s_unit = draw.units(n)
    data = {
        "M": in_units(M, s_unit, x_unit),
        "q": q * s_unit,
        "gain": gain * s_unit,
        "curve": curve,
        "fade": fade,
        "unit": x_unit,
        "lower": lower * x_unit,
        "upper": upper * x_unit,
        "w": w * x_unit * s_unit,
        "x0": np.clip(draw.start(x), lower, upper) * x_unit,
    }
    scaling = {"z": x_unit, "a": x_unit, "b": s_unit, "c": s_unit}
    return draw.batch(data, scaling, x * x_unit, unique)


def draw_equations(draw, n=3):
    defect = draw.defects("inconsistent", "jump", "decay")
    x = draw.uniform(0.3, 2, n) * np.sign(draw.normal(n) + 1) * draw.corners(n)
    free = np.full_like(x, np.inf)
    return _plant(draw, x, 0 * x, -free, free, 0 * x, defect)


def draw_ncp(draw, n=4):
    defect = draw.defects("inconsistent", "skew", "jump", "decay")
    x, s = draw.pairs(draw.coin(0.6, n))
    return _plant(draw, x, s, 0 * x, np.full_like(x, np.inf), x * s, defect)


def boxed(draw, value, inside=0.5):
    """Bounds about a value, and a multiplier that is ≥ 0 at the lower and ≤ 0 at the upper one."""
    n = value.shape[1]
    room, push = draw.pairs(draw.coin(inside, n), weighted=False)
    beyond = np.where(draw.coin(0.5, n), draw.uniform(0.3, 2, n), np.inf)
    beyond = np.where(draw.coin(0.03, n) & (room == 0), 0, beyond)  # equal bounds
    at_lower = draw.coin(0.6, n)
    lower = value - np.where(at_lower, room, beyond)
    upper = value + np.where(at_lower, beyond, room)
    return lower, upper, np.where(at_lower, push, -push)


def draw_mcp(draw, n=4):
    defect = draw.defects("inconsistent", "jump", "demand")
    x = draw.uniform(-1, 2, n)
    lower, upper, s = boxed(draw, x)
    shift = np.where(np.isfinite(lower) & draw.coin(0.5, n), lower, 0)  # Many bounds are zero.
    x, lower, upper = x - shift, lower - shift, upper - shift
    lower[~draw.solvable, :2], upper[~draw.solvable, :2] = 0, np.inf
    return _plant(draw, x, s, lower, upper, 0 * x, defect)


def _arguments(data):
    return tuple(data[name] for name in ARGUMENTS)


def equations(data):
    return jaxlm.Equations(rows, _arguments(data))


def ncp(data):
    return jaxlm.NCP(rows, _arguments(data), data["w"])


def mcp(data):
    return jaxlm.MCP(rows, data["lower"], data["upper"], _arguments(data))


FAMILIES = {
    "equations": Family(draw_equations, equations, conditions, 0.1),
    "ncp": Family(draw_ncp, ncp, conditions, 0.1),
    "mcp": Family(draw_mcp, mcp, conditions, 0.1),
}
