"""Planted second-order cone problems and frictional contacts, with two cones in each."""

import numpy as np

import jaxlm
from planted.batch import Family, times, where
from planted.conditions import Cones
from planted.variations import NEARNESS, contradict, in_units

CONES = 2
SIZE = 3 * CONES


def _vectors(draw, head, length):
    """(head, length·e) for each x and s, with the same random unit vector e in a cone."""
    angle = draw.uniform(0, 2 * np.pi, CONES)
    parts = [head, length * np.cos(angle), length * np.sin(angle)]
    return np.stack(parts, axis=-1).reshape(2, draw.count, SIZE)


def _spectra(draw):
    """Complementary coordinates of x and s along the two edges: x inside, both on, or s inside."""
    x, s = draw.pairs(draw.coin(0.5, 2 * CONES), weighted=False)
    return x.reshape(-1, 2, CONES), s.reshape(-1, 2, CONES)


def _stated(draw, M, x, s, unique, symmetric):
    q = s - times(M, x)
    contradict(M, q, ~draw.solvable, draw.inconsistency(), rows=(0, 3))  # the two heads
    x_unit, s_unit = (np.repeat(unit, 3, axis=1) for unit in draw.units(CONES, symmetric))
    data = {"M": in_units(M, s_unit, x_unit), "q": q * s_unit}
    return data, {"z": x_unit, "c": s_unit}, x * x_unit, unique


def draw_cones(draw):
    draw.defects("inconsistent")
    M, unique = draw.matrix(SIZE)
    x, s = _spectra(draw)
    # x and s share a Jordan frame, so x∘s = (w, 0, 0) if both pairs of eigenvalues multiply to w.
    tiny = draw.decades(-NEARNESS[draw.precision], -2, CONES)
    kind = draw.choose("weights", zero=6, tiny=1.5, all=2.5)
    w = draw.pick(kind, zero=0 * tiny, tiny=tiny, all=draw.uniform(0.1, 1, CONES))
    total = np.sqrt((x - s) ** 2 + 4 * w[:, None])
    values = np.stack([total + x - s, total - x + s]) / 2
    x, s = _vectors(draw, values.mean(axis=2), (values[:, :, 0] - values[:, :, 1]) / 2)
    data, scaling, z, unique = _stated(draw, M, x, s, unique, symmetric=False)
    data["w"] = np.kron(w, [1, 0, 0]) * scaling["z"] * scaling["c"]
    return draw.batch(data, scaling, z, unique)


def draw_contacts(draw):
    draw.defects("inconsistent")
    W, definite = draw.matrix(SIZE, monotone=0, indefinite=0)
    mu = where(draw.coin(0.5), draw.uniform(0.02, 0.3, CONES), draw.uniform(0.1, 1.2, CONES))
    force, speed = (draw.uniform(0.3, 2, CONES) * draw.corners(CONES) for _ in range(2))
    state = draw.rng.integers(3, size=mu.shape)
    opens, sticks, slides = (state == code for code in range(3))
    grip = np.where(sticks, 1 - draw.uniform(0.2, 1, CONES) * draw.corners(CONES), 1)
    normal, slip = force * ~opens, speed * (slides + opens * draw.uniform(0, 1, CONES))
    r, u = _vectors(draw, np.stack([normal, speed * opens]), np.stack([mu * grip * normal, -slip]))
    # De Saxcé's term μ‖u_T‖ has the Lipschitz constant μ‖W‖, so r ↦ û is then strongly monotone.
    spectrum = np.linalg.eigvalsh(W)
    unique = definite & (mu.max(axis=1) * spectrum[:, -1] < spectrum[:, 0])
    data, scaling, z, unique = _stated(draw, W, r, u, unique, symmetric=True)
    return draw.batch(data | {"mu": mu}, scaling, z, unique)


def conditions(data, scaling, x):
    x_unit, s_unit = scaling["z"], scaling["c"]
    scaled = x / x_unit, in_units(data["M"], 1 / s_unit, 1 / x_unit), data["q"] / s_unit
    if "mu" in data:
        return Cones(*scaled, data["mu"][..., None], None)
    w = (data["w"] / (x_unit * s_unit))[:, ::3, None]
    return Cones(*scaled, np.ones_like(w), w)


def cones(data):
    return jaxlm.LCP(data["M"], data["q"], data["w"], cones=(3,) * CONES)


def contacts(data):
    return jaxlm.FrictionContact(data["M"], data["q"], data["mu"])


FAMILIES = {
    "cones": Family(draw_cones, cones, conditions, 0.05),
    "contacts": Family(draw_contacts, contacts, conditions, 0.05),
}
