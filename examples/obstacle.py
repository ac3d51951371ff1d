"""A loaded membrane between a floor and a ceiling: a sparse MCP with both bounds."""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Patch
from pictures import save

import jaxlm


def force(u, load):
    """−Δu − load on the unit square, with u = 0 on the edge."""
    padded, spacing = jnp.pad(u, 1), 1 / (len(u) + 1)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return (4 * u - neighbours) / spacing**2 - load


def main(n, matrix_free):
    jax.config.update("jax_enable_x64", True)
    x, y = np.meshgrid(*[np.arange(1, n + 1) / (n + 1)] * 2)
    floor, ceiling = -0.15 - 0.04 * np.cos(4 * np.pi * y), 0.1 + 0.8 * (y - 0.5) ** 2
    problem = jaxlm.MCP(force, floor, ceiling, (30 * np.sin(2 * np.pi * x),))
    solver = jaxlm.MatrixFree() if matrix_free else jaxlm.Sparse()
    began = time.perf_counter()
    membrane = jaxlm.solve(problem, np.zeros((n, n)), linear_solver=solver).raise_for_status()
    print(f"{membrane} in {time.perf_counter() - began:.0f} s, compilation included")

    figure, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    ax.clabel(ax.contour(x, y, membrane.x, levels=12, colors="grey", linewidths=0.6), fontsize=7)
    contacts = {"on the floor": (floor, "C0"), "on the ceiling": (ceiling, "C1")}
    for bound, colour in contacts.values():
        ax.contourf(x, y, abs(membrane.x - bound) < 1e-7, levels=[0.5, 1], colors=colour)
    handles = [Patch(color=colour, label=name) for name, (_, colour) in contacts.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=2)
    ax.set(aspect="equal", title=f"Contact set on a {n} × {n} grid")
    save("obstacle")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=50, help="grid points along each side")
    parser.add_argument("--matrix-free", action="store_true")
    main(**vars(parser.parse_args()))
