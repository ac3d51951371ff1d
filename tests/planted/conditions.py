"""The conditions of a problem at a point z, in the planted scaling.

Both kinds give the same three things: whether x is outside its bounds, whether the componentwise
backward error exceeds a tolerance, and the natural residual φ with its derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from planted.batch import largest, times

NEGLIGIBLE = 1e-14  # a row with smaller terms is excused
ROUNDINGS = 16  # by which x may leave a cone
COMPLEX_STEP = 1e-30


class Linearisation(NamedTuple):
    residual: np.ndarray
    in_unknowns: np.ndarray  # ∂φ/∂z
    in_constants: np.ndarray  # ∂φ/∂c
    margin: np.ndarray  # the distance to the nearest corner of φ


class Side(NamedTuple):
    """One side of every pair, with its Jacobian in z and its terms |J||z| + |constants|."""

    value: np.ndarray
    jacobian: np.ndarray
    terms: np.ndarray


def side(value, jacobian, constants, z, unit, z_unit):
    terms = times(np.abs(jacobian), np.abs(z)) + np.abs(constants)
    return Side(value / unit, jacobian * z_unit[:, None, :] / unit[:, :, None], terms / unit)


class Pairs(NamedTuple):
    """lower ≤ a ≤ upper ⟂ b, or a·b = w where w > 0. Infinite bounds make b = 0 an equation."""

    a: Side
    b: Side
    lower: np.ndarray
    upper: np.ndarray
    w: np.ndarray
    in_constants: np.ndarray  # ∂b/∂c
    beyond_bounds: np.ndarray  # found in the stated units, since it must be exact

    @property
    def slack(self):
        return self.b.value

    def outside(self, eps):
        return self.beyond_bounds.any(axis=1)

    def violated(self, tol):
        a, b = self.a.value, self.b.value
        db = np.where(self.b.terms < NEGLIGIBLE, NEGLIGIBLE, tol * self.b.terms)
        # An unknown at zero has no terms, so its planted unit says what counts as on the bound.
        da = tol * np.maximum(self.a.terms, 1)
        inside = (a >= self.lower - da) & (a <= self.upper + da)
        plain = ((b <= db) | (a <= self.lower + da)) & ((b >= -db) | (a >= self.upper - da))
        da, db = tol * (self.a.terms + np.sqrt(self.w)), db + tol * np.sqrt(self.w)
        least, most = np.maximum(a - da, 0) * np.maximum(b - db, 0), (a + da) * (b + db)
        weighted = (least <= self.w) & (self.w <= most)
        return ~(inside & np.where(self.w > 0, weighted, plain)).all(axis=1)

    def linearised(self, lean=0.0):
        """A positive `lean` takes the pairs within that distance of a corner as on their bound."""
        a, b = self.a.value, self.b.value
        below, above = a - self.lower - b - lean, self.upper - a + b - lean
        root = np.sqrt(below**2 + 4 * self.w)
        # φ = ½(a + b − √((a − b)² + 4w)), or mid(a − lower, b, a − upper) without a weight.
        share = np.where(self.w > 0, (1 - below / root) / 2, (below < 0) | (above < 0))
        plain = np.clip(b, a - self.upper, a - self.lower)
        residual = np.where(self.w > 0, (a + b - root) / 2, plain)
        share = share[:, :, None]
        return Linearisation(
            residual,
            share * self.a.jacobian + (1 - share) * self.b.jacobian,
            (1 - share) * self.in_constants,
            np.minimum(root, np.abs(above)).min(axis=1),
        )


def pairs(scaling, z, a, b, lower, upper, w, in_constants, unknown):
    """From the stated units. `a` and `b` are (value, Jacobian, constants).

    `unknown` marks the pairs whose a is an entry of x, and so must be within its bounds exactly.
    """
    a_unit, b_unit = scaling["a"], scaling["b"]
    return Pairs(
        side(*a, z, a_unit, scaling["z"]),
        side(*b, z, b_unit, scaling["z"]),
        lower / a_unit,
        upper / a_unit,
        w / (a_unit * b_unit),
        in_constants * scaling["c"][:, None, :] / b_unit[:, :, None],
        unknown & ((a[0] < lower) | (a[0] > upper)),
    )


def _length(v):
    """‖v̄‖ for each cone, written so that a complex step passes through it."""
    return np.sqrt(np.sum(v[..., 1:] ** 2, axis=-1, keepdims=True) + 1e-200)


class Cones(NamedTuple):
    """x ∈ K ⟂ Mx + q ∈ K*, with K = {‖x̄‖ ≤ μx₀} in three dimensions, or Coulomb's law."""

    x: np.ndarray
    M: np.ndarray
    q: np.ndarray
    mu: np.ndarray  # (instances, cones, 1)
    w: Any  # like mu: x∘s = (w, 0, 0), for μ = 1. It is None for contacts.

    @property
    def slack(self):
        return times(self.M, self.x) + self.q

    def _split(self, v):
        return v.reshape(len(v), self.mu.shape[1], 3)

    def _residual(self, x, s, lean=0.0):
        """x − proj(x − s), and the distance of x − s from the corners of the projection."""
        x, s, mu = self._split(x), self._split(s), self.mu
        v = x - s
        if self.w is None:  # De Saxcé's shift of the normal velocity
            v = v - mu * _length(s) * np.array([1, 0, 0])
        head, length = v[..., :1] - lean, _length(v)
        # v = outer (1, μe) + inner (μ, −e) with e = v̄/‖v̄‖, along the edges of K and of K*.
        outer, inner = (head + mu * length) / (1 + mu**2), (mu * head - length) / (1 + mu**2)
        weight = 0 if self.w is None else self.w
        roots = [np.sqrt(value**2 + weight) for value in (outer, inner)]
        # The projection's tail, in a form that does not divide by ‖v̄‖.
        tail = (1 + (mu * outer + inner) / (mu * roots[0] + roots[1])) / 2 * v[..., 1:]
        outer, inner = (outer + roots[0]) / 2, (inner + roots[1]) / 2
        residual = x - np.concatenate([outer + mu * inner, tail], axis=-1)
        return residual.reshape(self.q.shape), np.minimum(*np.real(roots)).min(axis=(1, 2))

    def outside(self, eps):
        x = self._split(self.x)
        size = np.maximum(largest(x), 1)[..., None]
        excess = np.maximum(_length(x) - self.mu * x[..., :1], -x[..., :1])
        return (excess > ROUNDINGS * eps * size).any(axis=(1, 2))

    def violated(self, tol):
        """The entries of a cone share their terms, as they share their unit."""
        terms = times(np.abs(self.M), np.abs(self.x)) + np.abs(self.q) + np.abs(self.x)
        terms = largest(self._split(terms))
        error = largest(self._split(self._residual(self.x, self.slack)[0]))
        return ~((error <= tol * terms) | (terms < NEGLIGIBLE)).all(axis=1)

    def linearised(self, lean=0.0):
        x, s = self.x, self.slack
        steps = 1j * COMPLEX_STEP * np.eye(x.shape[1])
        in_x = np.stack([self._residual(x + step, s, lean)[0].imag for step in steps], axis=-1)
        in_s = np.stack([self._residual(x, s + step, lean)[0].imag for step in steps], axis=-1)
        residual, margin = self._residual(x, s, lean)
        jacobian = (in_x + in_s @ self.M) / COMPLEX_STEP
        return Linearisation(residual, jacobian, in_s / COMPLEX_STEP, margin)
