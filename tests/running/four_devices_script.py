"""Run by test_devices.py in a process of its own, since the device count is fixed at start-up."""

import jax
import jax.numpy as jnp
import numpy as np
from samples import FAST

import jaxlm

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

rng = np.random.default_rng(0)
root = rng.normal(size=(5, 5))
M, q = root @ root.T + np.eye(5), rng.normal(size=(10, 5))  # 10 does not divide by 4.
q[3] = np.nan
mesh = jax.make_mesh((2, 2), ("a", "b"))


def loss(M, q, mesh):
    sol = jaxlm.solve_batch(jaxlm.LCP(M, q, 0.1), mesh=mesh, method=FAST)
    return jnp.where(sol.success[:, None], sol.x**2, 0).sum(), (sol.x, sol.status)


results = [jax.grad(loss, (0, 1), has_aux=True)(M, q, m) for m in (mesh, None)]
for many, one in zip(*map(jax.tree.leaves, results), strict=True):
    np.testing.assert_allclose(many, one, atol=1e-10, equal_nan=False)
    assert one.any()  # Two failures would agree on zero.


def solve(q):
    return jaxlm.solve_batch(jaxlm.LCP(M, q), mesh=mesh, method=FAST).x


assert len(solve(q[:8]).sharding.device_set) == 4
code = jax.jit(solve).lower(q[:8]).compile().as_text()
assert not any(name in code for name in ("all-reduce", "all-gather", "collective-permute"))

placed = jax.device_put(q[:8], jax.NamedSharding(mesh, jax.P(("a", "b"))))
np.testing.assert_allclose(solve(placed), solve(q[:8]))
