"""The time of a sparse step on a road network, beside SciPy's default LU of its Jacobian.

Each link's cost depends on the flows to all destinations, so the Jacobian has a dense block for it.
Sioux Falls needs FOLDER/networks/SiouxFalls.npz (tail, head, capacity, free_time, demand).
"""

import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from timing import header, row, start

import jaxlm


class Roads(NamedTuple):
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    demand: np.ndarray  # From each node to each.

    def times(self, total):
        return self.free_time * (1 + 0.15 * (total / self.capacity) ** 4)


def town(width, height):
    """A grid of two-way streets, of which a few are closed. Two nodes in three are goals."""
    rng, nodes = np.random.default_rng(0), np.arange(width * height).reshape(height, width)
    streets = [np.c_[a[:, :-1].ravel(), a[:, 1:].ravel()] for a in (nodes, nodes.T)]
    streets = np.vstack([streets[0], streets[1][np.arange(len(streets[1])) % 13 != 5]])
    tail, head = np.vstack([streets, streets[:, ::-1]]).T
    demand = rng.gamma(1, 12, (nodes.size,) * 2) * (1 - np.eye(nodes.size))
    demand[:, ::3] = 0
    return Roads(tail, head, *rng.uniform([1500, 2], [4000, 6], (len(tail), 2)).T, demand)


def compare(name, roads):
    """The unknowns are each goal's flows, and then the times to it from the other nodes."""
    goals, links = np.flatnonzero(roads.demand.sum(0)), len(roads.tail)
    eye = scipy.sparse.eye_array(len(roads.demand), format="csr")
    others = [np.delete(np.arange(len(roads.demand)), goal) for goal in goals]
    B = scipy.sparse.block_diag([(eye[roads.tail] - eye[roads.head])[:, k] for k in others], "coo")
    trips = np.concatenate([roads.demand[k, goal] for k, goal in zip(others, goals, strict=True)])
    flows, size = B.shape[0], sum(B.shape)

    def rows(z):
        flow, to_go = z[:flows], z[flows:]
        costs = jnp.tile(roads.times(flow.reshape(-1, links).sum(0)), len(goals))
        excess = costs.at[B.row].add(-B.data * to_go[B.col])
        return jnp.concatenate([excess, jnp.array(-trips).at[B.col].add(B.data * flow[B.row])])

    problem = jaxlm.MCP(rows, np.where(np.arange(size) < flows, 0, -np.inf), np.inf)
    began = time.perf_counter()
    jaxlm.solve(problem, np.ones(size), max_steps=60)
    first, began = time.perf_counter() - began, time.perf_counter()
    sol = jaxlm.solve(problem, np.ones(size), max_steps=60).raise_for_status()
    step = (time.perf_counter() - began) / int(sol.steps)

    total = np.asarray(sol.x[:flows]).reshape(-1, links).sum(0)
    graph = scipy.sparse.csr_array((roads.times(total), (roads.tail, roads.head)))
    gap = 1 - np.sum(csgraph.dijkstra(graph) * roads.demand) / (roads.times(total) @ total)
    slopes = scipy.sparse.diags_array(0.6 * roads.free_time * total**3 / roads.capacity**4)
    costs = scipy.sparse.kron(np.ones((len(goals),) * 2), slopes)
    matrix = scipy.sparse.block_array([[costs, -B], [B.T, None]]) + scipy.sparse.eye_array(size)
    matrix, began = matrix.tocsc(), time.perf_counter()
    splu(matrix)
    peer = time.perf_counter() - began
    times = (f"{1e3 * seconds:,.0f}" for seconds in (step, peer))
    row(name, size, sol.steps, f"{abs(gap):.0e}", *times, f"{peer / step:.2f}×", f"{first:.0f}")


if __name__ == "__main__":
    options = start(__doc__)
    columns = "unknowns", "steps", "gap", "step (ms)", "splu (ms)", "ratio", "first call (s)"
    header("Wardrop's equilibrium from a start of all ones", "network", *columns)
    if (path := options.cases / "networks" / "SiouxFalls.npz").exists():
        compare("Sioux Falls", Roads(**np.load(path)))
    compare("a town", town(3, 3) if options.quick else town(11, 7))
