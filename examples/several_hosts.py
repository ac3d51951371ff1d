"""One batch on several hosts. Run the same command on each, with its own rank:

python examples/several_hosts.py COORDINATOR:PORT HOSTS RANK
"""

import argparse

import jax
import numpy as np

import jaxlm


def main(coordinator, hosts, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(coordinator, hosts, rank, coordinator_bind_address=coordinator)
    mesh = jax.sharding.Mesh(jax.devices(), "batch")

    # Every host draws the same data here. Each passes on only the rows that its devices solve.
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    M, q = root @ root.T + np.eye(6), rng.normal(size=(100 * mesh.size, 6))
    spread = jax.make_array_from_callback(
        q.shape, jax.NamedSharding(mesh, jax.P("batch")), q.__getitem__
    )

    def loss(M, q, mesh):
        x = jaxlm.solve_batch(jaxlm.LCP(M, q, w=0.1), mesh=mesh).x
        return (x**2).mean(), x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True), static_argnums=2)(M, spread, mesh)
    local_gradient, local_x = jax.grad(loss, has_aux=True)(M, q, None)

    print(f"host {rank} took part in {len(q)} solves on {mesh.size} devices")
    for name, ours, local in [("x", x, local_x), ("the gradient", gradient, local_gradient)]:
        gaps = [
            np.abs(shard.data - np.asarray(local)[shard.index]).max()
            for shard in ours.addressable_shards
        ]
        print(f"{name} differs from one device's by {max(gaps):.1e}")
    jax.distributed.shutdown()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("coordinator")
    parser.add_argument("hosts", type=int)
    parser.add_argument("rank", type=int)
    main(**vars(parser.parse_args()))
