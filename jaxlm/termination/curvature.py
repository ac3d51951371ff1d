"""Whether a KKT point of a quadratic program is a saddle point or a maximiser."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linalg.coordinates import AnyMatrix, Coordinates, as_dense
from jaxlm.linalg.kernels import Solve, lapack
from jaxlm.linalg.operators import Operator, add_diagonal
from jaxlm.linalg.products import scaled_sums, times
from jaxlm.reformulations.reformulated import Reformulated
from jaxlm.support.control import rarely, repeat
from jaxlm.support.numerics import all_of, inner, pad_to, positive_or, scattered
from jaxlm.systems.system import QuadraticProgram
from jaxlm.termination.conditions import partner
from jaxlm.termination.linearisation import Linearisation
from jaxlm.termination.tolerances import tolerances


def is_strongly_convex(P: AnyMatrix, least: float) -> Array:
    """Whether P, scaled to a unit diagonal, has no eigenvalue below this."""
    return _is_definite(as_dense(P), -least * P.diagonal())


def _is_definite(P: Array, shift: Array) -> Array:
    return lapack.cholesky(add_diagonal(P, shift))[-1, -1] > 0


def curves_down(
    equations: Reformulated, x: Array, value: Array, operator: Operator, wanted: Array
) -> Array:
    """Whether the objective, with its barriers, curves down along the active constraints."""
    system, scaling, tol = equations.system, equations.scaling, tolerances(x)
    assert isinstance(system, QuadraticProgram) and scaling is not None
    (P, _, A, first), own = system.quadratic, system.quadratic.x
    box, k = system.box, system.box.size
    diagonal = positive_or(jnp.abs(P.diagonal()), scaling.rows[own] / scaling.unknowns[own])
    # By Gershgorin's theorem, ±P ⪯ diag(bounds).
    bounds = scaled_sums(P, diagonal**0.5, diagonal**-0.5, 1, axis=1)
    sums = jnp.maximum(bounds, diagonal)
    margin = tol.indefinite * diagonal + tol.rounding * sums

    def anywhere(wanted: Array) -> Array:
        if not isinstance(P, Coordinates):
            return ~_is_definite(P, margin)
        wanted &= ~all_of(2 * P.diagonal() + margin >= bounds)
        return _meets_negative(lambda p: P @ p + margin * p, lambda r: (r / sums, r), sums, wanted)

    def on_face(wanted: Array) -> Array:
        gaps = box.distance(x)
        barrier = pad_to(positive_or(box.weight / gaps**2, 0.0), x.size)

        def hessian(p: Array) -> Array:
            of_rows = times(A, barrier[:first] * times(A, p), axis=0) if first else 0
            return times(P, p) + (barrier[own] + margin) * p + of_rows

        def in_x(v: Array) -> Array:
            return jnp.pad(v, (own.start, x.size - own.stop))

        # A weakly active constraint, whose multiplier is zero, is linearised as inactive.
        inactive = pad_to((box.weight == 0) & (partner(box, x[:k], value[:k]) == 0), x.size, False)
        inside = jnp.where(inactive, equations.box.clip(z := equations.variable(x), 1.0), z)
        K = equations.jacobian(equations.point(inside, jnp.where(inactive, 0, value)), operator)
        # With P + 2 diag(sums) in P's place, K projects on the face and preconditions.
        shifted = K.shifted(K.left * in_x(2 * sums) * K.right)
        linear = Linearisation.of(shifted, system, low_precision=False)

        def projected(r: Array) -> tuple[Array, Array]:
            """r loses its part normal to the face, which would swamp later projections."""
            v = (K.right * linear.solve(K.left * in_x(r), tol.rounding, x)[0])[own]
            return v, hessian(v) + (2 * sums - margin) * v

        return _meets_negative(hessian, projected, sums, wanted)

    indefinite = rarely(wanted, anywhere, wanted, cheap=True)
    return rarely(indefinite, on_face, indefinite)


class _Conjugate(NamedTuple):
    r: Array
    p: Array
    energy: Array
    negative: Array
    going: Array


def _meets_negative(
    hessian: Solve, precondition: Callable[[Array], tuple[Array, Array]], sums: Array, wanted: Array
) -> Array:
    """Whether conjugate gradients from a random right-hand side meet a p with pᵀHp < 0."""
    # The first rᵀv is about n/3, and an eigenvector's part of it is about 1/3.
    least = tolerances(sums).rounding * sums.size

    def advance(old: _Conjugate) -> _Conjugate:
        v, r = precondition(old.r)
        p = v + (energy := inner(r, v)) / old.energy * old.p
        curvature = jnp.where(energy > least, inner(p, change := hessian(p)), 0)
        return _Conjugate(r - energy / curvature * change, p, energy, curvature < 0, curvature > 0)

    r = jnp.sqrt(sums) * scattered(sums.shape, sums.dtype)
    start = _Conjugate(r, 0 * r, jnp.ones((), r.dtype), jnp.array(False), wanted)
    most = min(2 * r.size, tolerances(r).curvature_steps)
    return repeat(lambda state: state.going, advance, start, most).negative
