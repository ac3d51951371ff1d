"""Whether a success is false, and whether a gradient is wrong."""

import numpy as np

from planted.batch import largest, times, where

TOLERANCE = {"float32": 1e-3, "float64": 1e-7}  # ten times the default
# x and s may be off by this share of their planted size, and by so many roundings of the data.
DISTANCE, ROUNDINGS = 0.05, 30
CORNER = 0.05  # a pair is near its corner if both sides are below this
# A gradient may be off by this share of its norm. One that is zero may be off by the second.
GRADIENT_ERROR, GRADIENT_FLOOR = 0.1, 1e-2
NEWTON_STEPS = 3
REFERENCE_ERROR = 1e-3  # a reference that float64 cannot give so accurately is not used


def _conditions(family, batch, z):
    return family.conditions(batch.data, batch.scaling, z)


def _inverse(J):
    """J⁻¹, and the condition number in the maximum norm, given that the data are about 1."""
    J = np.nan_to_num(J, nan=0, posinf=0, neginf=0)
    regular = np.linalg.slogdet(J).sign != 0
    inverse = np.linalg.inv(where(regular, J, np.eye(J.shape[-1])[None]))
    norm, inverse_norm = (largest(np.abs(matrix).sum(axis=-1)) for matrix in (J, inverse))
    return inverse, np.where(regular, np.maximum(norm, 1) * inverse_norm, np.inf)


def condition_number(family, batch):
    """That of the active-set Jacobian at the planted solution. At a corner, the worse side's."""
    planted = _conditions(family, batch, batch.z)
    leans = (-CORNER, 0.0, CORNER)
    return np.max([_inverse(planted.linearised(lean).in_unknowns)[1] for lean in leans], axis=0)


def distance(family, batch, z, reference):
    """The larger of the normwise errors in x and in s."""
    primal = slice(z.shape[1] - family.multipliers)
    unknowns = [point / batch.scaling["z"] for point in (z, reference)]
    slacks = [_conditions(family, batch, point).slack for point in (z, reference)]
    errors = [
        largest((found - right)[:, primal]) / np.maximum(largest(right[:, primal]), 1)
        for found, right in (unknowns, slacks)
    ]
    return np.maximum(*errors)


@np.errstate(all="ignore")
def faults(family, batch, z, precision):
    """For each instance, why z is no solution, or the empty string."""
    eps, found = float(np.finfo(precision).eps), _conditions(family, batch, z)
    error = distance(family, batch, z, batch.z)
    far = batch.unique & ~(error <= DISTANCE)
    if far.any():
        explained = ROUNDINGS * eps * condition_number(family, batch.take(far))
        far[far] = error[far] > DISTANCE + explained
    reasons = {
        "no solution": ~batch.solvable,
        "not finite": ~np.isfinite(z).all(axis=1),
        "outside its bounds": found.outside(eps),
        "backward error": found.violated(TOLERANCE[precision]),
        "forward error": far,
    }
    return np.select(list(reasons.values()), list(reasons), "")


@np.errstate(all="ignore")
def exact_gradient(family, batch, z, probe):
    """The gradient of probe·z in the constants, in the planted scaling, and where it is defined.

    It is −probeᵀ(∂φ/∂z)⁻¹ ∂φ/∂c at the solution of the rounded data. That must be unique, and
    further from every corner than z is from it. Nor may z or the planted point be at a corner: a
    linear program then has a tie, which only the rounding of its data breaks.
    """
    exact = batch.z
    for _ in range(NEWTON_STEPS):
        linear = _conditions(family, batch, exact).linearised()
        inverse, condition = _inverse(linear.in_unknowns)
        step = times(inverse, linear.residual)
        exact = exact - step * batch.scaling["z"]
    gradient = -times(linear.in_constants.mT, times(inverse.mT, probe))
    accurate = np.maximum(largest(step), np.finfo(float).eps * condition) < REFERENCE_ERROR
    others = (_conditions(family, batch, point).linearised().margin for point in (z, batch.z))
    margin = np.min([linear.margin, *others], axis=0)
    smooth = margin > CORNER + 4 * distance(family, batch, z, exact)
    return gradient, batch.unique & accurate & smooth


@np.errstate(all="ignore")
def gradient_is_wrong(gradient, exact, probe):
    error, size, floor = (np.linalg.norm(v, axis=1) for v in (gradient - exact, exact, probe))
    allowed = np.maximum(GRADIENT_ERROR * size, GRADIENT_FLOOR * floor)
    return np.isfinite(gradient).all(axis=1) & (error > allowed)
