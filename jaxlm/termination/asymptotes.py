"""Telling an asymptote from a valley of minimisers. J is rank deficient along both.

a·exp(−bt) + c fits a line ever better as a = −c → ∞ and b → 0. In p₀p₁t the parameters are
redundant from the start, and any point with the right product is a minimiser.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linalg.kernels import Solve
from jaxlm.linalg.operators import Jacobian
from jaxlm.support.numerics import any_of, norm, norm_1, positive_or
from jaxlm.systems.scaling import row_terms
from jaxlm.termination.gauss_newton import Model


class Rank(NamedTuple):
    """What J's rank says of the unknowns that have drifted or that cancel, if any are `suspect`.

    Attributes:
        deficient: Whether they can move together without changing F.
        asymptote: Whether they could not at the start, or have outgrown the precision.
    """

    suspect: Array
    deficient: Array
    asymptote: Array


def rank_at(at: Model, solve: Solve) -> Rank:
    unseen, test = unseen_part(at, solve), at.test
    cancels = _cancels(at, ~at.active) | (unseen != 0)
    uneven = 1 + np.cos(np.arange(at.x.size, dtype=at.x.dtype)) / 2
    move = jnp.where(at.drifted | cancels, uneven, 0)
    # The rows of the start's J are scaled by the move's terms, lest a huge one hide the others.
    rows = 1 / positive_or(row_terms(test.start_operator, move * test.start_sizes), 1.0)
    columns = 1 / positive_or(test.start_operator.sums(rows, 1.0, 1, axis=0), 1.0)
    first = Jacobian(test.start_operator, None, rows, columns).assembled()
    returned = solve(at.jacobian.mv(move)), at.pseudo_inverse(first)(first.mv(move))
    now, before = (norm(move - back) > at.tol.deficient * norm(move) for back in returned)
    now |= any_of(unseen != 0)
    lost = any_of(cancels & _is_outgrown(at)) | _has_turned(at, unseen)
    return Rank(any_of(move > 0), now, jnp.where(before, lost, now))


def unseen_part(at: Model, solve: Solve) -> Array:
    """The part x − J⁺Jx along J's null vectors, if the terms of its unknowns cancel, or else 0."""
    size = at.rounding / at.tol.eps
    terms = jnp.where(at.active, 0, at.columns * at.x) / size
    null = terms - solve(at.jacobian.mv(terms))
    among = jnp.abs(null) > at.tol.deficient * jnp.abs(terms)
    return jnp.where(among & any_of(_cancels(at, among)), size * null * at.inverses, 0)


def _cancels(at: Model, among: Array) -> Array:
    """Those of these unknowns whose term ‖Jⱼ‖|xⱼ| is far above ‖F‖ and the sum of their terms."""
    terms, size = jnp.where(among, at.columns * at.x, 0), at.rounding / at.tol.eps
    whole = size * norm(at.jacobian.mv(terms) / size) + at.norm
    return jnp.abs(terms) > at.tol.cancelling * whole


def _has_turned(at: Model, null: Array) -> Array:
    """Whether J had another null vector at the start, and rounding shows in ‖F‖.

    A start far out on an asymptote looks redundant too. But p₀ + p₁ keeps its null vector.
    """
    first = at.test.start_operator
    turned = norm_1(first.mv(null)) > at.tol.turned * at.tol.eps * norm_1(row_terms(first, null))
    return turned & (at.rounding >= at.tol.backward * at.norm)


def _is_outgrown(at: Model) -> Array:
    """The unknowns that have grown or drifted until their rounding shows in ‖F‖."""
    first = at.test.start_operator.sums(1.0, at.test.start, 1, axis=0) + norm_1(at.test.start_value)
    grown = at.sums * jnp.abs(at.x) > at.tol.grown * first
    shows = at.rounding >= at.tol.backward ** jnp.where(grown, 1, 0.5) * at.norm
    return (grown | at.drifted) & shows
