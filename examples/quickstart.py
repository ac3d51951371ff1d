"""Solve a batch of random weighted linear complementarity problems."""

import time

import jax

import jaxlm

jax.config.update("jax_enable_x64", True)

keys = jax.random.split(jax.random.key(0), 4096)
problems, _ = jax.jit(jax.vmap(lambda key: jaxlm.testproblems.random_wlcp(key, n=8, m=4)))(keys)

jax.block_until_ready(jaxlm.solve_batch(problems))  # The first call compiles.
began = time.perf_counter()
solutions = jax.block_until_ready(jaxlm.solve_batch(problems))
seconds = time.perf_counter() - began

print(f"solved:               {solutions.success.mean():.1%} of {len(keys)}")
print(f"worst residual:       {solutions.residual.max():.1e}")
print(f"instances per second: {len(keys) / seconds:,.0f}")
