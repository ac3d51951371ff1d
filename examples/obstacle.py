"""A loaded membrane between a floor and a ceiling: a sparse problem with both bounds."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

jax.config.update("jax_enable_x64", True)
N = 100


def force(u, load):
    """−Δu − load on the unit square, with u = 0 on the edge."""
    padded = jnp.pad(u, 1)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return (4 * u - neighbours) * (N + 1) ** 2 - load


x, y = np.meshgrid(*[np.arange(1, N + 1) / (N + 1)] * 2)
floor, ceiling = -0.15 - 0.04 * np.cos(4 * np.pi * y), 0.1 + 0.8 * (y - 0.5) ** 2
problem = jaxlm.MCP(force, floor, ceiling, args=(30 * np.sin(2 * np.pi * x),))
membrane = jaxlm.solve(problem, np.zeros((N, N)), linear_solver=jaxlm.Sparse())
print(membrane.raise_for_status())
u = np.asarray(membrane.x)
touching = np.isclose(u, floor) | np.isclose(u, ceiling)
assert np.abs(force(u, *problem.args)[~touching]).max() < 1e-6

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
colours = left.pcolormesh(x, y, u, cmap="RdBu_r", vmin=-0.22, vmax=0.22)
left.contour(x, y, touching, levels=[0.5], colors="black", linewidths=1)
plt.colorbar(colours)
left.set(aspect="equal", xlabel="x", ylabel="y", title="Height, with contact outlined")
right.plot(y[:, 0], ceiling[:, 0], "--", color="grey", label="ceiling and floor")
right.plot(y[:, 0], floor[:, 0], "--", color="grey")
right.plot(y[:, 0], u[:, N // 4], "C3", label="membrane at x = 0.25")
right.plot(y[:, 0], u[:, 3 * N // 4], "C0", label="membrane at x = 0.75")
right.set(xlabel="y", ylabel="height", ylim=(-0.22, 0.36), title="Two cuts")
right.legend(loc="upper center", fontsize=8)
save("obstacle")
