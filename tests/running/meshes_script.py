"""Run by test_devices.py in a process of its own: sharded inputs, and a user's `shard_map`."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from samples import FAST

import jaxlm

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

mesh = jax.make_mesh((2, 2), ("a", "b"))
M, q = np.array([[2.0, 0.5], [0.5, 1.0]]), -np.random.default_rng(0).uniform(1, 2, (8, 2))
# All unknowns are positive, so x = −M⁻¹q, and the gradients of Σx² follow.
X = -np.linalg.solve(M, q.T).T
Y = -np.linalg.solve(M, 2 * X.T).T
solve = functools.partial(jaxlm.solve, method=FAST)
solve_batch = functools.partial(jaxlm.solve_batch, method=FAST)


def batch(M, q):
    return solve_batch(jaxlm.LCP(M, q)).x


def closure(M, q):
    return solve_batch(jaxlm.NCP(lambda x, q: jnp.where(x < 9, M @ x, 0) + q, (q,)), np.ones(2)).x


def arguments(M, q):
    problem = jaxlm.NCP(lambda x, M, q: jnp.where(x < 9, M @ x, 0) + q, (jaxlm.Shared(M), q))
    return solve_batch(problem, np.ones(2)).x


def mapped(M, q):
    return jax.vmap(lambda q: solve(jaxlm.LCP(M, q)).x)(q)


def each_gradient(M, q):
    """x again, as the gradient of ½qᵀx(q), since M is symmetric. It is taken inside `vmap`."""
    return jax.vmap(jax.grad(lambda q: q @ solve(jaxlm.LCP(M, q)).x / 2))(q)


def whole(M, q):
    return solve(jaxlm.Equations(lambda x: x @ M.T + q), np.ones(q.shape)).x


def given_mesh(M, q):
    return solve_batch(jaxlm.LCP(M, q), mesh=mesh).x


def by_hand(fn):
    return jax.shard_map(fn, in_specs=(jax.P(), jax.P("a")), out_specs=jax.P("a"))


WAYS = {
    fn.__name__: fn for fn in (batch, closure, arguments, mapped, each_gradient, whole, given_mesh)
}
WAYS |= {"batch_by_hand": by_hand(batch), "whole_by_hand": by_hand(whole)}

for name in sys.argv[1:]:
    with jax.set_mesh(mesh):
        data = jax.device_put(M, jax.P()), jax.device_put(q, jax.P("a"))

        def loss(M, q, fn=WAYS[name]):
            return jnp.sum(fn(M, q) ** 2)

        x = (jax.jit(WAYS[name]) if "by_hand" in name else WAYS[name])(*data)
        np.testing.assert_allclose(x, X, atol=1e-7)
        assert name == "whole" or not x.sharding.is_fully_replicated
        if name == "each_gradient":
            continue
        of_M, of_q = jax.jit(jax.grad(loss, (0, 1)))(*data)
        np.testing.assert_allclose(of_M, Y.T @ X, atol=1e-6)
        np.testing.assert_allclose(of_q, Y, atol=1e-6)
