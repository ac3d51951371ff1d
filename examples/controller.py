"""A predictive controller parks a cart. Each time step is a QP, started from the one before."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

jax.config.update("jax_enable_x64", True)
DT, HORIZON, STEPS, TOP_SPEED, MOST_THRUST = 0.1, 25, 90, 1.5, 1.0

# The unknowns are the accelerations over the horizon. These give the changes that they cause.
SPEEDS = DT * np.tri(HORIZON)
POSITIONS = DT * (np.tri(HORIZON) - np.eye(HORIZON) / 2) @ SPEEDS
TIMES = DT * np.arange(1, HORIZON + 1)
# The cost is the sum of position² + 0.5 speed² + 0.1 acceleration².
P = POSITIONS.T @ POSITIONS + 0.5 * SPEEDS.T @ SPEEDS + 0.1 * np.eye(HORIZON)


def plan(position, speed, start):
    q = (position + speed * TIMES) @ POSITIONS + 0.5 * speed * SPEEDS.sum(axis=0)
    limits = {"x_lower": -MOST_THRUST, "x_upper": MOST_THRUST}
    problem = jaxlm.QP(P, q, SPEEDS, -TOP_SPEED - speed, TOP_SPEED - speed, **limits)
    return jaxlm.solve(problem, start)


def step(state, _):
    position, speed, previous = state
    sol = plan(position, speed, previous)
    thrust = sol.x[0]
    # The next plan begins one step later, so the guess of x and y is shifted by one.
    x, y = (jnp.append(part[1:], part[-1]) for part in (sol.x, sol.y))
    state = position + DT * (speed + DT * thrust / 2), speed + DT * thrust, (x, None, y)
    return state, (position, speed, thrust, sol)


def drive(position):
    guess = jnp.zeros(HORIZON), None, jnp.zeros(HORIZON)
    return jax.lax.scan(step, (position, 0.0, guess), length=STEPS)[1]


positions, speeds, thrusts, plans = jax.jit(jax.vmap(drive))(jnp.array([-8.0, -3.0, 5.0]))
print(plans.raise_for_status(), f"with {plans.stats.factorisations.mean():.1f} factorisations each")
assert abs(positions[:, -1]).max() < 0.05 and abs(speeds).max() <= TOP_SPEED + 1e-9

_, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
labels, limits = ["position (m)", "speed (m/s)", "acceleration (m/s²)"], [0, TOP_SPEED, MOST_THRUST]
for ax, curves, label, limit in zip(
    axes, (positions, speeds, thrusts), labels, limits, strict=True
):
    ax.hlines([-limit, limit], 0, DT * STEPS, "grey", "dashed", linewidth=0.8)
    ax.plot(DT * np.arange(STEPS), curves.T)
    ax.set(xlabel="time (s)", ylabel=label)
plt.suptitle("Three carts park at 0, within the dashed limits")
save("controller")
