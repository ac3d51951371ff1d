"""Solves LCPs with subnormal numbers kept, as a GPU keeps them. A CPU's threads are told to."""

import ctypes
import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from jaxlm.support.platforms import as_on_accelerator

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # XLA then starts a single worker.
jax.config.update("jax_cpu_enable_async_dispatch", False)
jax.config.update("jax_disable_most_optimizations", jax.default_backend() == "cpu")
DEFAULT_MODE = ctypes.c_void_p(-1)


def keeping_subnormals(array):
    ctypes.CDLL("libm.so.6").fesetenv(DEFAULT_MODE)
    return array


@jax.jit
def solved(M, q):
    q = jax.pure_callback(keeping_subnormals, q, q)
    sols = jaxlm.solve_batch(jaxlm.LCP(M, q), method=jaxlm.Auto(fallbacks=False))
    witness = jnp.float32(2e-38) / (sols.steps.max() + 8)
    return sols, jax.pure_callback(keeping_subnormals, witness, witness)


rng, (count, n) = np.random.default_rng(0), (200, 6)
root, q = rng.normal(size=(count, n, n)), rng.normal(size=(count, n))
M = np.where(np.arange(count)[:, None, None] % 2, root @ root.mT / n, np.triu(root, 1) / 3)
M += 2 * np.eye(n)
tiny = rng.choice([-1, 1], q.shape) * 10 ** rng.uniform(-45, -38, q.shape)
q = np.where(rng.random(q.shape) < np.linspace(0.1, 1, count)[:, None], tiny, q)
# In these, only the solution decays into the subnormal range.
M[:20] = np.eye(n) - np.logspace(-9, -7.5, 20)[:, None, None] * np.eye(n, k=-1)
q[:20] = -np.eye(n)[0]

with as_on_accelerator():
    for _ in range(3):  # The mode reaches a worker only when a callback has run on it.
        sols, witness = solved(np.float32(M), np.float32(q))
x = np.asarray(sols.raise_for_status().x, float)
assert np.asarray(witness).view(np.int32) > 0
assert np.abs(np.minimum(x, np.einsum("bij,bj->bi", M, x) + q)).max() < 1e-4
