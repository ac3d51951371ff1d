"""A head start for a batch that shares its matrices: one inverse, then only matrix products.

With u = x − G on the paired rows and G in units of x, the conditions are linear but for one term:

    x + G = √(u² + 4w) on the paired rows,   G = 0 on the others.

So the unknowns, and with them u, are affine in that root, by matrices that all instances share.
Iterating on u is Peaceman–Rachford splitting. It converges for monotone problems, and for others
its result is dropped. It only ever supplies a start: the usual solve judges and finishes it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linalg.kernels import dense as kernels
from jaxlm.linalg.operators import add_diagonal
from jaxlm.linalg.solvers.default import Fastest
from jaxlm.problems.base import Variables
from jaxlm.problems.matrices import MatrixProblem
from jaxlm.running.batch import Batch, in_chunks
from jaxlm.running.request import Request, shares_matrices, started_from
from jaxlm.support.control import repeat
from jaxlm.support.numerics import concatenate, largest, pad_to, positive_or
from jaxlm.support.pytree import is_traced
from jaxlm.systems.system import System
from jaxlm.verdict.base import default_tolerance

# Below 1 the iteration also converges where a weight is zero.
_RELAXATION = 0.9
# All rounds together cost about as much as one factorisation and its steps.
_STEPS_PER_ROUND, _ROUNDS = 16, 16
# Each chunk inverts one dense matrix. That pays for such chunks, with these numbers of variables.
_CHUNK, _SMALLEST_CHUNK, _SIZES = 256, 32, range(24, 1000)

_State = tuple[Array, Array, Array]


def _split(system: System, default: Array, tol: Array | float) -> Array:
    """A start for an affine system on the orthant: near its solution, or else `default`."""
    assert system.matrix is not None
    k, matrix = system.box.size, system.matrix.dense()
    size = positive_or(jnp.sum(jnp.abs(matrix[:k, :k]), axis=1), 1.0)
    scale = 1 / concatenate([size, positive_or(jnp.sum(jnp.abs(matrix[k:]), axis=1), 1.0)])
    matrix, offset = scale[:, None] * matrix, scale * system.fn(jnp.zeros_like(default))
    inverse = kernels.inverse(add_diagonal(matrix, pad_to(jnp.ones_like(size), system.size)))

    # As x + G = root on the paired rows, u = 2x − root there.
    base, weight = -inverse @ offset, system.box.weight / size
    reflection = add_diagonal(2 * inverse[:k, :k], -jnp.ones_like(size))

    def root(u: Array) -> Array:
        return jnp.sqrt(u**2 + 4 * weight)

    def change(u: Array) -> Array:
        return 2 * base[:k] + reflection @ root(u) - u

    def one_round(state: _State) -> _State:
        u, error, _ = state
        u = lax.fori_loop(0, _STEPS_PER_ROUND, lambda _, u: u + _RELAXATION * change(u), u)
        return u, largest(change(u) * jnp.maximum(size, 1)), error

    def pays(state: _State) -> Array:
        _, error, earlier = state
        return (error > tol / 10) & (error < earlier)

    zero = jnp.zeros_like(size)
    first = largest(change(zero) * jnp.maximum(size, 1))
    u, error, _ = repeat(pays, one_round, (zero, first, 2 * first), _ROUNDS)
    return jnp.where(error < first / 100, base + inverse[:, :k] @ root(u), default)


def _has_steps_to_spare(request: Request) -> Array:
    return request.max_steps >= request.method.default_max_steps


def _near_start(request: Request) -> Variables:
    request = request.in_own_precision()
    problem, system = request.problem, request.system(request.problem)
    default = jnp.zeros(system.size, system.dtype)  # The one start that needs no units.
    x = _split(system, default, default_tolerance(default) if request.tol is None else request.tol)
    x = jnp.where(_has_steps_to_spare(request), x, default)
    return problem.unpack(x, system.fn(x))


def with_head_start(request: Request, batch: Batch) -> tuple[Request, Batch]:
    """Replace the default start if the matrices are shared, and steps are not scarce."""
    problem, chunk = request.problem, min(batch.chunk_size or _CHUNK, batch.size)
    defaults = (
        not (request.method.published or jax.tree.leaves(request.start))
        and (is_traced(request.max_steps) or _has_steps_to_spare(request))
        and isinstance(request.linear_solver, Fastest)
    )
    if not (defaults and chunk >= _SMALLEST_CHUNK and isinstance(problem, MatrixProblem)):
        return request, batch
    sizes, shared = problem.sizes(), shares_matrices(request, batch)
    if not shared or problem.has_cones or sizes.s is None or sum(filter(None, sizes)) not in _SIZES:
        return request, batch
    start = in_chunks(_near_start, request, batch._replace(chunk_size=chunk))
    return started_from(start, request, batch)
