"""The linear equations K v = rhs behind a derivative. Their solution is right, or else NaN.

Iterative refinement with shifted factors solves them if K is regular, or if rhs is in its range.
Otherwise v is the least-squares solution of least norm, provided that K's rank is clear.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.derivatives.linearised import Linearised
from jaxlm.derivatives.regularity import examined
from jaxlm.derivatives.settings import settings
from jaxlm.linalg.operators import Jacobian
from jaxlm.running.mapped import chunked
from jaxlm.running.request import Request
from jaxlm.support.compiling import jitted
from jaxlm.support.control import rarely
from jaxlm.support.numerics import all_of, any_of, epsilon, norm_inf, scattered
from jaxlm.termination.linearisation import Linearisation


def solve_tangent(linearised: Linearised, rhs: Array, chunk_size: int | None) -> Array:
    """The solution of one instance's equations. Under `vmap` it is found a chunk at a time."""
    return chunked(_solve, chunk_size)((linearised.request, linearised, rhs))


@jitted()
def _solve(inputs: tuple[Request, Linearised, Array]) -> Array:
    _, linearised, rhs = inputs
    K, eps, transpose = linearised.factored(), epsilon(rhs), linearised.transpose
    wanted = linearised.solved & (norm_inf(rhs) > 0)
    rhs = jnp.where(wanted, K.from_rows(rhs), 0)
    exists, singular, cutoff = examined(linearised, K, wanted)

    def if_resolved(v: Array) -> Array:
        """The rounding of Kv, which is ε|K||v|, must not move v by much."""
        noise = eps * K.jacobian.terms(v, transpose) * scattered(v.shape, v.dtype)
        if K.equations.system.box.cones is not None:
            noise += settings.cone_ulps * eps * v
        error = norm_inf(linear.approximate(noise))
        return jnp.where(error <= settings.most_error * norm_inf(v), v, jnp.nan)

    def of_least_norm(_: Array) -> Array:
        if not linearised.linear_solver.is_direct:  # K's rank is unknown.
            return jnp.full_like(rhs, jnp.nan)
        return _least_norm(K.jacobian, transpose, rhs)

    linear = K.linear.transposed(rhs) if transpose else K.linear
    v, error = linear.solve(rhs, eps, rhs)
    converged = error <= settings.exact_ulps * eps
    # A singular value that is as small as it is uncertain must have next to no part in v.
    exists &= ~(cutoff * norm_inf(v) > norm_inf(rhs))
    if K.equations.system.box.size == 0:  # δ is then 2ε, and leaves a large null part in v.
        converged &= ~singular
    if not K.is_squared:
        large = eps * norm_inf(v) > settings.harmless * norm_inf(rhs)
        v = rarely(converged & large, if_resolved, v)
    v = rarely(wanted & ~converged & exists, of_least_norm, v)
    return jnp.where(wanted, jnp.where(exists, K.to_unknowns(v), jnp.nan), 0)


def _least_norm(jacobian: Jacobian, transpose: bool, rhs: Array) -> Array:
    """K⁺rhs, or NaN if that leaves out a singular value which may not be zero."""
    eps, scale = epsilon(rhs), norm_inf(rhs)
    damped = Linearisation.of_least_norm(jacobian)
    rhs = rhs / scale

    def without_range(_: int, b: Array) -> Array:
        # The transposed factors would spread the null part of rhs over all of v.
        return b - damped.filtered(b) if transpose else damped.leftover(b)

    null = lax.fori_loop(0, settings.filter_passes, without_range, rhs)
    if transpose:
        rhs, damped = rhs - null, damped.transposed(rhs)
    # The first solution has a large part along the null vectors. The filter removes that, and one
    # more pass shows whether something else is still shrinking.
    v = damped.filtered(damped.approximate(rhs), settings.filter_passes)
    change = norm_inf(damped.filtered(v, 1) - v)
    settled = change <= settings.most_error * jnp.maximum(norm_inf(v), eps**0.5)

    def is_null(cut: Array) -> Array:
        """Componentwise, which a bad scaling or the squaring in a KKT matrix cannot feign."""
        y = jnp.where(jnp.abs(null) > cut * norm_inf(null), null, 0)
        image = jacobian.mv(y) if transpose else jacobian.rmv(y)
        terms = jacobian.terms(y, not transpose)
        return all_of(jnp.abs(image) <= settings.null_ulps * eps * terms)

    cuts = jnp.array([eps**power for power in settings.cut_powers], rhs.dtype)
    consistent = norm_inf(null) <= settings.exact_ulps * eps
    return jnp.where(settled & (consistent | any_of(jax.vmap(is_null)(cuts))), scale * v, jnp.nan)
