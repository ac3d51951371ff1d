"""The linear equations K v = rhs behind a derivative. Their solution is right, or else NaN.

Iterative refinement with shifted factors solves them if K is regular, or if rhs is in its range.
Otherwise v is the least-squares solution of least norm, provided that K's rank is clear.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.derivatives.linearised import Linearised
from jaxlm.derivatives.regularity import examined
from jaxlm.linalg.operators import Jacobian
from jaxlm.running.mapped import chunked
from jaxlm.running.request import Request
from jaxlm.support.compiling import jitted
from jaxlm.support.control import rarely
from jaxlm.support.numerics import all_of, any_of, epsilon, largest, scattered
from jaxlm.verdict.linearisation import Linearisation

# A residual of so many ulps of the right-hand side is no sign of a singular matrix.
_EXACT_ULPS = 100
# Below this ε‖v‖ / ‖rhs‖, rounding errors are not worth an estimate.
_HARMLESS = 1e-4
# The most that their estimate may be, beside v. It is one random sample, and 10% would be wrong.
_MOST_ERROR = 0.02
# The entries of a null vector below ε to one of these powers are errors. Each cut is tried.
_CUT_POWERS = (0.9, 0.75, 0.6, 0.45, 0.3)
# Each pass takes three digits off a null part in float32, and eight in float64.
_FILTER_PASSES = 3


def solve_tangent(linearised: Linearised, rhs: Array, chunk_size: int | None) -> Array:
    """The solution of one instance's equations. Under `vmap` it is found a chunk at a time."""
    return chunked(_solve, chunk_size)((linearised.request, linearised, rhs))


@jitted()
def _solve(inputs: tuple[Request, Linearised, Array]) -> Array:
    _, linearised, rhs = inputs
    K, eps, transpose = linearised.factored(), epsilon(rhs), linearised.transpose
    wanted = linearised.solved & (largest(rhs) > 0)
    rhs = jnp.where(wanted, K.from_rows(rhs), 0)
    exists, singular, cutoff = examined(linearised, K, wanted)

    def if_resolved(v: Array) -> Array:
        """The rounding of Kv, which is ε|K||v|, must not move v by much."""
        noise = eps * K.jacobian.terms(v, transpose) * scattered(v.shape, v.dtype)
        return jnp.where(largest(linear.approximate(noise)) <= _MOST_ERROR * largest(v), v, jnp.nan)

    def of_least_norm(_: Array) -> Array:
        if not linearised.linear_solver.is_direct:  # K's rank is unknown.
            return jnp.full_like(rhs, jnp.nan)
        return _least_norm(K.jacobian, transpose, rhs)

    linear = K.linear.transposed(rhs) if transpose else K.linear
    v, error = linear.solve(rhs, eps, rhs)
    converged = error <= _EXACT_ULPS * eps
    # A singular value that is as small as it is uncertain must have next to no part in v.
    exists &= ~(cutoff * largest(v) > largest(rhs))
    if K.equations.system.box.size == 0:  # Only the shift of pairs gives a solution of small norm.
        converged &= ~singular
    if not K.is_squared:
        v = rarely(converged & (eps * largest(v) > _HARMLESS * largest(rhs)), if_resolved, v)
    v = rarely(wanted & ~converged & exists, of_least_norm, v)
    return jnp.where(wanted, jnp.where(exists, K.to_unknowns(v), jnp.nan), 0)


def _least_norm(jacobian: Jacobian, transpose: bool, rhs: Array) -> Array:
    """K⁺rhs, or NaN if that leaves out a singular value which may not be zero."""
    eps, scale = epsilon(rhs), largest(rhs)
    damped = Linearisation.of_least_norm(jacobian)
    rhs = rhs / scale
    if transpose:  # The transposed factors would spread the null part of rhs over all of v.
        null = rhs - damped.filtered(rhs)
        null -= damped.filtered(null)
        rhs, damped = rhs - null, damped.transposed(rhs)
    else:
        null = damped.leftover(damped.leftover(rhs))
    # The first solution has a large part along the null vectors. The filter removes that, and one
    # more pass shows whether something else is still fading.
    v = damped.filtered(damped.approximate(rhs), _FILTER_PASSES)
    settled = largest(damped.filtered(v, 1) - v) <= _MOST_ERROR * jnp.maximum(largest(v), eps**0.5)

    def is_null(cut: Array) -> Array:
        """Componentwise, which a bad scaling or the squaring in a KKT matrix cannot feign."""
        y = jnp.where(jnp.abs(null) > cut * largest(null), null, 0)
        image = jacobian.mv(y) if transpose else jacobian.rmv(y)
        return all_of(jnp.abs(image) <= _EXACT_ULPS * eps * jacobian.terms(y, not transpose))

    cuts = jnp.array([eps**power for power in _CUT_POWERS], rhs.dtype)
    consistent = largest(null) <= _EXACT_ULPS * eps
    return jnp.where(settled & (consistent | any_of(jax.vmap(is_null)(cuts))), scale * v, jnp.nan)
