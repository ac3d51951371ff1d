"""Blocks fall into a stack. Each time step is an LCP for the contact impulses, warm-started."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

MASSES, HEIGHT, GRAVITY, DT = np.array([3.0, 1, 2, 1, 0.5]), 0.2, 9.81, 0.005
# Contact i lies between block i and the block or floor below it.
CONTACTS = np.eye(5) - np.eye(5, k=-1)
RESPONSE = CONTACTS / MASSES @ CONTACTS.T


def step(state, _):
    bottoms, velocities, impulses = state
    gaps = CONTACTS @ bottoms - HEIGHT * (np.arange(5) > 0)
    falling = velocities - DT * GRAVITY
    # An impulse can only push, and only where the gap is closed at the end of the step.
    contact = jaxlm.solve(jaxlm.LCP(RESPONSE, gaps / DT + CONTACTS @ falling), impulses)
    velocities = falling + contact.x @ CONTACTS / MASSES
    bottoms += DT * velocities
    return (bottoms, velocities, contact.x), (bottoms, contact)


def main():
    start = jnp.array([0.3, 0.9, 1.6, 2.4, 3.5]), jnp.zeros(5), jnp.zeros(5)
    _, (bottoms, contacts) = jax.lax.scan(step, start, length=220)
    print(contacts.raise_for_status(), f"with {contacts.steps.mean():.2f} steps on average")

    _, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for bottom in bottoms.T:
        ax.fill_between(DT * np.arange(1, 221), bottom, bottom + HEIGHT)
    ax.set(xlabel="time (s)", ylabel="height (m)")
    save("blocks")
    # At rest, each contact carries the weight above it.
    weights = GRAVITY * np.cumsum(MASSES[::-1])[::-1]
    np.testing.assert_allclose(contacts.x[-1] / DT, weights, rtol=2e-2)


if __name__ == "__main__":
    main()
