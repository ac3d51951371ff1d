"""Planted QPs and Fisher markets, judged by their KKT conditions."""

import numpy as np

import jaxlm
from planted.batch import Family, times, where
from planted.conditions import pairs
from planted.linear import identities
from planted.nonlinear import boxed
from planted.variations import in_units

QP_ROWS = 3
BUYERS = 3  # and as many goods


def stated_qp(draw, P, q, A, lower, upper, z, unique):
    """`lower` and `upper` bound x and then Ax, and z is x and then y."""
    n, m = P.shape[1], A.shape[1]
    a_unit, b_unit = draw.units(n + m, symmetric=True)
    P = in_units(P, b_unit[:, :n], a_unit[:, :n])
    data = {
        "P": (P + P.mT) / 2,
        "q": q * b_unit[:, :n],
        "A": in_units(A, a_unit[:, n:], a_unit[:, :n]),
        "lower": lower * a_unit,
        "upper": upper * a_unit,
    }
    z_unit = np.concatenate([a_unit[:, :n], b_unit[:, n:]], axis=1)
    scaling = {"z": z_unit, "a": a_unit, "b": b_unit, "c": b_unit[:, :n]}
    return draw.batch(data, scaling, z * z_unit, unique)


def draw_qp(draw, n=5, m=QP_ROWS):
    defect = draw.defects("infeasible", "unbounded", "concave")
    P, unique = draw.matrix(n, monotone=0, indefinite=0)
    A, x = draw.normal(m, n) / n**0.5, draw.normal(n)
    kind = draw.choose("constraints", general=18, repeated=1, nearly_parallel=1)
    tilted = A[:, 0] + draw.decades(-5, -1, 1) * A[:, 1]
    A[:, 1] = draw.pick(kind, general=A[:, 1], repeated=A[:, 0], nearly_parallel=tilted)
    lower, upper, push = boxed(draw, np.concatenate([x, times(A, x)], axis=1), inside=0.65)
    y = -push[:, n:]
    q = push[:, :n] - times(P, x) - times(A.mT, y)

    chosen, gap = defect == "infeasible", draw.inconsistency()
    A[chosen, 1] = A[chosen, 0]
    lower[chosen, n], upper[chosen, n] = -np.inf, 1
    lower[chosen, n + 1], upper[chosen, n + 1] = 1 + gap[chosen], np.inf
    chosen = defect == "unbounded"  # along the first unknown
    P[chosen, 0], P[chosen, :, 0], A[chosen, :, 0] = 0, 0, 0
    q[chosen, 0], upper[chosen, 0] = -gap[chosen], np.inf
    chosen = defect == "concave"  # Its only KKT point is a maximiser.
    P = where(chosen, -identities(draw.count, n), P)
    lower[chosen], upper[chosen] = -np.inf, np.inf
    lower[chosen, n], upper[chosen, n] = 1, 1
    return stated_qp(draw, P, q, A, lower, upper, np.concatenate([x, y], axis=1), unique)


def qp(data):
    n, lower, upper = data["q"].shape[-1], data["lower"], data["upper"]
    on_x = {"x_lower": lower[..., :n], "x_upper": upper[..., :n]}
    return jaxlm.QP(data["P"], data["q"], data["A"], lower[..., n:], upper[..., n:], **on_x)


def qp_conditions(data, scaling, z):
    """x within its bounds ⟂ Px + q + Aᵀy, and Ax within its bounds ⟂ −y."""
    A, eye = data["A"], identities(*z.shape)
    m, n = A.shape[1:]
    Ja = np.concatenate([eye[:, :n], np.pad(A, [(0, 0), (0, 0), (0, m)])], axis=1)
    Jb = np.concatenate([np.concatenate([data["P"], A.mT], axis=2), -eye[:, n:]], axis=1)
    q, is_x = np.pad(data["q"], [(0, 0), (0, m)]), np.arange(n + m) < n
    # A multiplier is zero if it is negligible beside its unit.
    a, b = (times(Ja, z), Ja, 0), (times(Jb, z) + q, Jb, np.where(is_x, q, scaling["b"]))
    return pairs(scaling, z, a, b, data["lower"], data["upper"], 0, eye[:, :, :n], is_x)


def draw_market(draw, n=BUYERS):
    """Buyer i gets some of good i, and perhaps of the next. A cycle of those is not unique."""
    own = np.eye(n, dtype=bool)
    linked = np.roll(own, 1, axis=1) & draw.coin(0.5, n, 1)
    shares = (own + linked * draw.corners(n)[:, :, None]) * draw.uniform(0.3, 1, n, n)
    shares /= shares.sum(axis=1, keepdims=True)
    # The value for money of each good, as a share of the buyer's best.
    shortfall = draw.uniform(0.1, 0.9, n, n) * draw.corners(n)[:, None, :]
    value = np.where(own | linked, 1, (1 - shortfall) * draw.coin(0.8, n, n))
    wealth = draw.choose("wealth", even=3, uneven=1)
    worth = draw.pick(wealth, even=draw.uniform(0.5, 2, n), uneven=draw.decades(-2, 2, n))
    supply, price_unit = draw.units(n, symmetric=True)
    prices, allocation = worth * price_unit, shares * supply[:, None, :]
    utility = where(draw.labels["units"] == "plain", 1.0, draw.decades(-2, 2, n, 1))
    relative = prices / price_unit.mean(axis=1, keepdims=True)
    budgets = times(allocation, prices)
    data = {
        "utilities": utility * value * relative[:, None, :],
        "budgets": budgets,
        "supply": supply,
    }
    z_unit = np.concatenate([np.tile(supply, n), prices], axis=1)
    b_unit = np.concatenate([np.tile(prices, n), supply], axis=1)
    z = np.concatenate([allocation.reshape(-1, n * n), prices], axis=1)
    scaling = {"z": z_unit, "a": z_unit, "b": b_unit, "c": budgets}
    return draw.batch(data, scaling, z, draw.solvable)


def market(data):
    return jaxlm.FisherMarket(data["utilities"], data["budgets"], data["supply"])


def market_conditions(data, scaling, z, n=BUYERS):
    """xᵢⱼ ≥ 0 ⟂ pⱼ − Uᵢⱼ budgetᵢ/uᵢ with uᵢ = Σⱼ Uᵢⱼxᵢⱼ, and Σᵢ xᵢⱼ = supplyⱼ."""
    U, budgets, supply, count = data["utilities"], data["budgets"], data["supply"], len(z)
    allocation, prices = z[:, :-n].reshape(U.shape), z[:, -n:]
    rate = U / np.sum(U * allocation, axis=2, keepdims=True)  # Uᵢⱼ/uᵢ
    overpriced = prices[:, None, :] - budgets[:, :, None] * rate
    b = np.concatenate([overpriced.reshape(count, n * n), supply - allocation.sum(axis=1)], axis=1)
    J, in_budgets = np.zeros((count, n * n + n, n * n + n)), np.zeros((count, n * n + n, n))
    for i in range(n):
        own = slice(i * n, (i + 1) * n)
        J[:, own, own] = budgets[:, i, None, None] * rate[:, i, :, None] * rate[:, i, None, :]
        J[:, own, -n:], J[:, -n:, own], in_budgets[:, own, i] = np.eye(n), -np.eye(n), -rate[:, i]
    constants = np.pad(supply, [(0, 0), (n * n, 0)])
    a = (z, identities(*z.shape), 0)
    return pairs(scaling, z, a, (b, J, constants), 0, np.inf, 0, in_budgets, True)


FAMILIES = {
    "qp": Family(draw_qp, qp, qp_conditions, 0.12, unknowns=("x", "y"), multipliers=QP_ROWS),
    "market": Family(
        draw_market, market, market_conditions, 0.03, "budgets", ("allocation", "prices")
    ),
}
