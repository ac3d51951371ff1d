"""Wardrop's equilibrium on Braess's network: a base case, a sweep of the demand, and tolls."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

jax.config.update("jax_enable_x64", True)

# All traffic goes from node 0 to node 3. The last link is the bridge.
tail, head = np.array([[0, 0, 1, 2, 1], [1, 2, 3, 3, 2]])
free_time, slope = np.array([[0, 50, 50, 0, 10], [10, 1, 1, 10, 1.0]])


def wardrop(z, demand, toll):
    """A link is used only if it is on a cheapest route. What reaches a node leaves it."""
    flow, to_go = z["flow"], jnp.append(z["cost_to_go"], 0)
    outflow = jnp.zeros(4).at[tail].add(flow).at[head].add(-flow).at[0].add(-demand)
    excess = free_time + slope * flow + toll + to_go[head] - to_go[tail]
    return {"flow": excess, "cost_to_go": outflow[:3]}


def equilibrium(start, demand=6.0, toll=0.0):
    return jaxlm.solve(jaxlm.NCP(wardrop, (demand, toll)), start)


def mean_time(flow, demand=6.0):
    return jnp.sum(flow * (free_time + slope * flow), axis=-1) / demand


# The base case.
base = equilibrium({"flow": np.ones(5), "cost_to_go": np.ones(3)}).raise_for_status()
print(base.x)
np.testing.assert_allclose(base.x["flow"], [4, 2, 2, 4, 2])

# A sweep, in which each equilibrium starts from the last.
demands, sol, sweep = np.linspace(0.5, 11, 43), base, []
for demand in demands:
    sweep.append((sol := equilibrium(sol, demand).raise_for_status()).x["flow"])


# Tolls that minimise the time spent, by projected gradient steps through the equilibrium.
@jax.jit
@jax.value_and_grad
def time_under(toll):
    return mean_time(equilibrium(base, toll=toll).x["flow"])


toll, times = np.zeros(5), []
for _ in range(25):
    time, gradient = time_under(toll)
    toll = np.maximum(toll - 2 * gradient, 0)
    times.append(time)
print(f"Tolls of {toll.round(1)} cut the mean time from {times[0]:.0f} to {times[-1]:.0f}.")
np.testing.assert_allclose(times[-1], 83, rtol=1e-4)  # That is the system optimum.

_, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
places = np.array([[0, 0.5], [0.5, 1], [0.5, 0], [1, 0.5]])
for a, b, flow in zip(places[tail], places[head], base.x["flow"], strict=True):
    left.annotate("", b, a, arrowprops={"width": float(flow), "shrink": 0.1, "color": "C0"})
    left.text(*(a + b) / 2, f"{flow:.0f}", ha="center", va="center", backgroundcolor="white")
for node, place in enumerate(places):
    left.text(*place, node, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"})
left.set(title="Flows at a demand of 6", xlim=(-0.1, 1.1), ylim=(-0.1, 1.1))
left.axis("off")
middle.plot(demands, mean_time(np.array(sweep), demands), label="with the bridge")
middle.plot(demands, 50 + 5.5 * demands, "--", label="without it")
middle.set(title="Braess's paradox", xlabel="demand", ylabel="mean travel time")
middle.legend()
right.plot(times, "o-", markersize=3)
right.set(title="Tolls by gradient", xlabel="step", ylabel="mean travel time")
save("traffic")
