"""Planted LCPs and WLCPs."""

import numpy as np

import jaxlm
from planted.batch import Family, times, where
from planted.conditions import pairs
from planted.variations import contradict, in_units


def identities(count, n):
    return np.broadcast_to(np.eye(n), (count, n, n))


def make_skew(M, q, w, chosen):
    """With M = −Mᵀ and q = 0, xᵀs is zero for every x, and so is not Σw."""
    M[chosen] = np.sign(np.round(2 * (M - M.mT)))[chosen]
    q[chosen], w[chosen] = 0, 1


def stated_lcp(draw, M, q, w, x, unique, units, **more):
    x_unit, s_unit = units
    data = {"M": in_units(M, s_unit, x_unit), "q": q * s_unit, "w": w * x_unit * s_unit, **more}
    scaling = {"z": x_unit, "a": x_unit, "b": s_unit, "c": s_unit}
    return draw.batch(data, scaling, x * x_unit, unique)


def draw_lcp(draw, n=6, started=False):
    defect = draw.defects("inconsistent", "skew")
    M, unique = draw.matrix(n)
    whole = (draw.choose("entries", real=9, whole=1) == "whole") | (~draw.solvable & draw.coin(0.5))
    factor = np.round(draw.normal(n, n - 1))
    M, unique = where(whole, factor @ factor.mT / 4, M), unique & ~whole
    x, s = draw.pairs(draw.coin(0.6, n))
    q, w = s - times(M, x), x * s
    contradict(M, q, defect == "inconsistent", draw.inconsistency())
    M = where(defect == "skew", draw.normal(n, n), M)
    make_skew(M, q, w, defect == "skew")
    units = draw.units(n)
    start = {"x0": draw.start(x) * units[0]} if started else {}
    return stated_lcp(draw, M, q, w, x, unique, units, **start)


def lcp_conditions(data, scaling, x):
    M, q, eye = data["M"], data["q"], identities(*x.shape)
    s = times(M, x) + q
    return pairs(scaling, x, (x, eye, 0), (s, M, q), 0, np.inf, data["w"], eye, True)


PAIRS, ROWS = 5, 2  # of a WLCP


def draw_wlcp(draw, n=PAIRS, m=ROWS):
    """The KKT conditions Ax = b and s = Mx + f − Aᵀy of an LP or a QP, with weights."""
    defect = draw.defects("inconsistent", "no_interior")
    M, unique = draw.matrix(n, indefinite=0)
    is_lp = draw.choose("objective", linear=1, quadratic=2) == "linear"
    M, unique = where(is_lp, 0 * M, M), unique | is_lp
    basis = np.arange(n) < m
    x, s = draw.pairs(basis | (draw.coin(0.5, n) & ~is_lp[:, None]))
    A, y, w = draw.normal(m, n), draw.normal(m), x * s
    A[:, 0] = np.abs(A[:, 0]) + 0.1  # This bounds the feasible set.
    zeros = np.zeros((draw.count, m, n + m))
    L = np.block([[A, zeros], [M, -identities(draw.count, n), -A.mT]])
    z = np.concatenate([x, s, y], axis=1)
    minus_a = -times(L, z)
    contradict(L, minus_a, defect == "inconsistent", draw.inconsistency())
    pinned = defect == "no_interior"  # A positive row with b = 0 leaves only x = 0.
    minus_a[pinned, 0], w[pinned] = 0, 1

    form = draw.choose("rows", kkt=3, mixed=1)
    form[~draw.solvable] = "kkt"
    mixed = form == "mixed"
    mixer = where(mixed, np.linalg.qr(draw.normal(n + m, n + m))[0], identities(draw.count, n + m))
    L, a = mixer @ L, -times(mixer, minus_a)
    x_unit, s_unit = draw.units(n)
    b_unit = x_unit[:, :m]
    z_unit = np.concatenate([x_unit, s_unit, s_unit[:, :m]], axis=1)
    row_unit = np.concatenate([b_unit, s_unit], axis=1)
    data = {"L": in_units(L, row_unit, z_unit), "a": a * row_unit, "w": w * x_unit * s_unit}
    scaling = {
        "z": z_unit,
        "a": np.concatenate([x_unit, row_unit], axis=1),
        "b": np.concatenate([s_unit, row_unit], axis=1),
        "c": row_unit,
    }
    return draw.batch(data, scaling, z * z_unit, unique)


def wlcp(data, n=PAIRS):
    L = data["L"]
    return jaxlm.WLCP(L[..., :n], L[..., n : 2 * n], L[..., 2 * n :], data["a"], data["w"])


def wlcp_conditions(data, scaling, z, n=PAIRS):
    """The pairs come first, and then the equations."""
    eye, w = identities(*z.shape), np.pad(data["w"], [(0, 0), (0, z.shape[1] - n)])
    is_pair = np.arange(z.shape[1]) < n
    Ja, Jb = eye * is_pair[:, None], np.concatenate([eye[:, n : 2 * n], data["L"]], axis=1)
    shift = np.pad(data["a"], [(0, 0), (n, 0)])
    # Like x, an s without a weight is zero if it is negligible beside its unit.
    constants = np.where(is_pair & (w == 0), scaling["b"], shift)
    a, b = (times(Ja, z), Ja, 0), (times(Jb, z) - shift, Jb, constants)
    lower = np.where(is_pair, 0, -np.inf)
    return pairs(scaling, z, a, b, lower, np.inf, w, -eye[:, :, n:], is_pair)


def lcp(data):
    return jaxlm.LCP(data["M"], data["q"], data["w"])


FAMILIES = {
    "lcp": Family(draw_lcp, lcp, lcp_conditions, 0.2),
    "started-lcp": Family(lambda draw: draw_lcp(draw, 3, True), lcp, lcp_conditions, 0.1),
    "wlcp": Family(draw_wlcp, wlcp, wlcp_conditions, 0.15, "a", ("x", "s", "y"), ROWS),
}
