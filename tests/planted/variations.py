"""The ways in which instances differ: conditioning, degeneracy, weights, units and starts."""

import numpy as np

from planted.batch import Batch, diagonal, where

# In decades, for float32 and float64.
CONDITION = {"float32": 6, "float64": 13}
UNITS = {"float32": 7, "float64": 10}
NEARNESS = {"float32": 6, "float64": 12}  # of a pair to its corner
INCONSISTENCY = {"float32": 3, "float64": 7}  # the least: ten times the tolerance
# An instance without a solution costs as much as a thousand others.
UNSOLVABLE = 0.006


class Draw:
    """Random parts for a batch, with a record of which variation each instance got."""

    def __init__(self, rng, count, precision):
        self.rng, self.count, self.precision = rng, count, precision
        self.labels, self.solvable = {}, np.ones(count, bool)

    def choose(self, variation, **odds):
        shares = np.array(list(odds.values()), float)
        self.labels[variation] = self.rng.choice(list(odds), self.count, p=shares / shares.sum())
        return self.labels[variation]

    def uniform(self, low, high, *shape):
        return self.rng.uniform(low, high, (self.count, *shape))

    def decades(self, low, high, *shape):
        return 10 ** self.uniform(low, high, *shape)

    def normal(self, *shape):
        return self.rng.normal(size=(self.count, *shape))

    def coin(self, chance, *shape):
        return self.uniform(0, 1, *shape) < chance

    def pick(self, labels, **values):
        """For each instance, the value that its label names."""
        result, *_ = values.values()
        for name, value in values.items():
            result = where(labels == name, value, result)
        return result

    def defects(self, *kinds, share=UNSOLVABLE):
        """Why an instance has no solution. Call this before `units`."""
        defect = self.choose("defect", none=1 - share, **dict.fromkeys(kinds, share / len(kinds)))
        self.solvable = defect == "none"
        return defect

    def inconsistency(self):
        """By how much two rows, whose constants are about 1, contradict each other."""
        gap = self.decades(-INCONSISTENCY[self.precision], 0)
        has_gap = np.isin(self.labels["defect"], ["inconsistent", "infeasible", "unbounded"])
        self.labels["gap"] = np.where(has_gap, np.char.mod("%.0e", gap), "none")
        return gap

    def matrix(self, n, **odds):
        """A matrix of norm about 1, and whether it is positive definite even after rounding."""
        odds = {"symmetric": 5, "monotone": 4, "singular": 0.5, "indefinite": 0.1} | odds
        kind = self.choose("matrix", **odds)
        decades = self.pick(
            self.choose("condition", good=12, fair=6, poor=2),
            good=self.uniform(0, 1),
            fair=self.uniform(1, 3),
            poor=self.uniform(3, CONDITION[self.precision]),
        )
        spectrum = 10 ** (-decades[:, None] * np.linspace(0, 1, n))
        spectrum[kind == "singular", -1] = 0
        basis, other = np.linalg.qr(self.normal(n, n))[0], self.normal(n, n) / n**0.5
        M = basis @ diagonal(spectrum) @ basis.mT
        M = (M + M.mT) / 2
        skew = (other - other.mT) * self.decades(-3, 0, 1, 1)
        M = self.pick(kind, symmetric=M, monotone=M + skew, indefinite=other)
        return M, (kind == "symmetric") | (kind == "monotone")

    def corners(self, n):
        """Factors that move some pairs onto their corner x = s = 0, or near it."""
        near = self.decades(-NEARNESS[self.precision], -1, n)
        kind = self.choose("degeneracy", strict=7, near=1.5, exact=1.5)
        factor = self.pick(kind, strict=np.ones_like(near), near=near, exact=0 * near)
        return np.where(self.coin(0.35, n), factor, 1)

    def pairs(self, positive, weighted=True):
        """x, s ≥ 0, of which x is the larger where `positive`. Their product is the weight."""
        n = positive.shape[1]
        large, small = self.uniform(0.3, 2, n) * self.corners(n), self.uniform(0.3, 2, n)
        if weighted:
            small = self.pick(
                self.choose("weights", zero=5, tiny=1.5, some=1.5, all=2),
                zero=0 * small,
                tiny=small * self.decades(-NEARNESS[self.precision], -2, 1),
                some=small * self.coin(0.5, n),
                all=small,
            )
        small = small * large * weighted
        return np.where(positive, large, small), np.where(positive, small, large)

    def exact(self, unit):
        """Powers of two where there is no solution, so that rounding keeps the proof of that."""
        return where(self.solvable, unit, 2 ** np.round(np.log2(unit)))

    def units(self, n, symmetric=False):
        """The units of x and of s. Their product, the unit of w, ranges far beyond 1e±6."""
        kind = self.choose("units", plain=3, apart=3, entrywise=2, rowwise=0 if symmetric else 2)
        reach = where(self.coin(0.5), np.full(self.count, UNITS[self.precision]), 3)[:, None]
        x, s = (self.exact(10 ** (reach * self.uniform(-1, 1, 1))) for _ in range(2))
        columns, rows = (self.exact(self.decades(-2, 2, n)) for _ in range(2))
        ones = np.ones_like(rows)
        return (
            self.pick(kind, plain=ones, apart=x * ones, entrywise=x * columns, rowwise=x * columns),
            self.pick(kind, plain=ones, apart=s * ones, entrywise=s / columns, rowwise=s * rows),
        )

    def start(self, x):
        """A start in the planted scaling. Instances without a solution often start far away."""
        n = x.shape[1]
        kind = self.choose("start", near=4, ones=5, far=1)
        kind[~self.solvable & self.coin(0.5)] = "far"
        near = np.abs(x + 0.1 * self.normal(n))
        far = self.decades(1, 6, 1) * self.uniform(0.3, 1, n)
        return self.pick(kind, near=near, ones=np.ones_like(x), far=far)

    def batch(self, data, scaling, z, unique):
        rounded = {name: array.astype(self.precision).astype(float) for name, array in data.items()}
        return Batch(rounded, scaling, z, self.solvable, unique & self.solvable, self.labels)


def contradict(M, q, chosen, gap, rows=(0, 1)):
    """Make two rows of Mx + q add up to −gap for every x, so that not both are ≥ 0."""
    first, second = rows
    M[chosen, second] = -M[chosen, first]
    q[chosen, first] = np.where(q[chosen, first] < 0, -1, 1)
    q[chosen, second] = -q[chosen, first] - gap[chosen]


def in_units(M, rows, columns):
    return rows[:, :, None] * M / columns[:, None, :]
