"""Planted problems over one semidefinite cone, with XS = wI."""

from typing import NamedTuple

import numpy as np

import jaxlm
from planted.batch import Family, largest, times
from planted.conditions import NEGLIGIBLE, ROUNDINGS, Linearisation
from planted.variations import NEARNESS, contradict, in_units

ORDER = 3
ROWS, COLUMNS = np.tril_indices(ORDER)
SIZE = len(ROWS)
# The symmetric matrices that svec's entries multiply. They are orthonormal.
BASIS = np.eye(ORDER)[ROWS, :, None] * np.eye(ORDER)[COLUMNS, None, :]
BASIS = (BASIS + BASIS.mT) / np.where(ROWS == COLUMNS, 2, 2**0.5)[:, None, None]


def _eigh(v):
    return np.linalg.eigh(np.tensordot(np.nan_to_num(v, posinf=0, neginf=0), BASIS, 1))


def _vector(values, Q):
    return np.einsum("bij,kij->bk", Q * values[:, None] @ Q.mT, BASIS)


class Conditions(NamedTuple):
    """x and s = Mx + q are complementary if x = f(x − s), where f(λ) = (λ + √(λ² + 4w))/2."""

    x: np.ndarray
    M: np.ndarray
    q: np.ndarray
    w: np.ndarray  # (instances, 1)

    @property
    def slack(self):
        return times(self.M, self.x) + self.q

    def outside(self, eps):
        return _eigh(self.x)[0][:, 0] < -ROUNDINGS * eps * np.maximum(largest(self.x), 1)

    def violated(self, tol):
        terms = largest(times(np.abs(self.M), np.abs(self.x)) + np.abs(self.q) + np.abs(self.x))
        return ~((largest(self.linearised().residual) <= tol * terms) | (terms < NEGLIGIBLE))

    def linearised(self, lean=0.0):
        values, Q = _eigh(self.x - self.slack)
        roots = np.sqrt((values := values - lean) ** 2 + 4 * self.w + 1e-200)
        sums = [a[:, :, None] + a[:, None] for a in (values, roots)]
        turned = Q.mT[:, None] @ BASIS @ Q[:, None]
        slope = np.einsum("bkij,bij,blij->bkl", turned, (1 + sums[0] / sums[1]) / 2, turned)
        jacobian = np.eye(SIZE) - slope + slope @ self.M
        residual = self.x - _vector((values + roots) / 2, Q)
        return Linearisation(residual, jacobian, slope, roots.min(axis=1))


def draw_semidefinite(draw):
    draw.defects("inconsistent")
    M, unique = draw.matrix(SIZE)
    gaps = np.subtract(*draw.pairs(draw.coin(0.5, ORDER), weighted=False))
    repeated = draw.choose("eigenvalues", apart=4, repeated=1) == "repeated"
    gaps[repeated, 1] = gaps[repeated, 0]
    tiny, kind = (
        draw.decades(-NEARNESS[draw.precision], -2, 1),
        draw.choose("weights", zero=6, tiny=1.5, all=2.5),
    )
    w = draw.pick(kind, zero=0 * tiny, tiny=tiny, all=draw.uniform(0.1, 1, 1))
    roots, Q = np.sqrt(gaps**2 + 4 * w), np.linalg.qr(draw.normal(ORDER, ORDER))[0]
    x, s = (_vector((roots + sign * gaps) / 2, Q) for sign in (1, -1))
    q = s - times(M, x)
    contradict(M, q, ~draw.solvable, draw.inconsistency(), rows=(0, 2))  # two diagonal entries
    x_unit, s_unit = (np.repeat(unit, SIZE, axis=1) for unit in draw.units(1))
    weights = w * (ROWS == COLUMNS) * x_unit * s_unit
    data = {"M": in_units(M, s_unit, x_unit), "q": q * s_unit, "w": weights}
    return draw.batch(data, {"z": x_unit, "c": s_unit}, x * x_unit, unique)


def conditions(data, scaling, x):
    x_unit, s_unit = scaling["z"], scaling["c"]
    M, w = in_units(data["M"], 1 / s_unit, 1 / x_unit), data["w"] / (x_unit * s_unit)
    return Conditions(x / x_unit, M, data["q"] / s_unit, w[:, :1])


def semidefinite(data):
    return jaxlm.LCP(data["M"], data["q"], data["w"], cones=[jaxlm.PSD(ORDER)])


FAMILIES = {"semidefinite": Family(draw_semidefinite, semidefinite, conditions, 0.03)}
