"""Push a batch of boxes across a table, and learn the friction coefficient from their paths."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from pictures import save

import jaxlm

jax.config.update("jax_enable_x64", True)
TRUE_MU, DT, STEPS, PUSHED_STEPS, BOXES = 0.4, 0.025, 40, 16, 8
# A flat box of 1 kg, 20 cm wide and 4 cm high, stands on its four corners.
CORNERS = 0.1 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
INERTIA = np.array([1, 1, 1, 0.0035, 0.0035, 0.0067])
# Slightly soft corners share the weight in a definite way.
SOFTNESS = np.diag(np.tile([0.05, 0, 0], 4))


def turned(angle):
    return CORNERS @ jnp.array(
        [[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]]
    )


def contact_jacobian(angle):
    """From the box's velocity and spin to each corner's velocity: up first, and then x and y."""
    arms = jnp.pad(turned(angle), ((0, 0), (0, 1)), constant_values=-0.02)
    directions = np.tile(np.eye(3)[[2, 0, 1]], (4, 1))
    return jnp.hstack([directions, jnp.cross(jnp.repeat(arms, 3, axis=0), directions)])


def rollout(mu, push):
    """The position and angle of one box at each time step."""

    def step(state, time):
        pose, velocity, impulses = state
        force = jnp.where(time < PUSHED_STEPS, push, 0) - 9.81 * np.eye(6)[2]
        free, J = velocity + DT * force / INERTIA, contact_jacobian(pose[2])
        problem = jaxlm.FrictionContact(J / INERTIA @ J.T + SOFTNESS, J @ free, jnp.full(4, mu))
        contact = jaxlm.solve(problem, impulses)
        velocity = free + contact.x @ J / INERTIA
        pose += DT * velocity[np.array([0, 1, 5])]
        return (pose, velocity, contact.x), (pose, contact.success)

    return jax.lax.scan(step, (jnp.zeros(3), jnp.zeros(6), jnp.zeros(12)), jnp.arange(STEPS))[1]


headings, pushes = np.linspace(0, 2 * np.pi, BOXES, endpoint=False), np.zeros((BOXES, 6))
pushes[:, :2] = np.linspace(7, 9, BOXES)[:, None] * np.c_[np.cos(headings), np.sin(headings)]
pushes[:, 5] = 0.1 * np.cos(3 * headings)


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def loss(mu, seen):
    paths, solved = jax.vmap(rollout, (None, 0))(mu, pushes)
    return jnp.mean((paths - seen)[..., :2] ** 2), (paths, solved)


(_, (seen, _)), _ = loss(TRUE_MU, np.zeros((BOXES, STEPS, 3)))
optimiser, mu = optax.adam(optax.cosine_decay_schedule(0.03, 60), b1=0.6), 0.65
memory, guesses = optimiser.init(mu), [mu]
for _ in range(60):
    (_, (paths, solved)), gradient = loss(guesses[-1], seen)
    update, memory = optimiser.update(gradient, memory)
    guesses.append(float(guesses[-1] + update))
    assert solved.all()
print(f"true μ = {TRUE_MU}, learnt μ = {guesses[-1]:.4f}")
assert abs(guesses[-1] - TRUE_MU) < 2e-3

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for path, learnt in zip(seen, paths, strict=True):
    (observed,) = left.plot(*path[::2, :2].T, "k.", markersize=3)
    (fitted,) = left.plot(*learnt[:, :2].T, "C0", linewidth=1)
    left.fill(*(learnt[-1, :2] + turned(learnt[-1, 2])).T, "C0", alpha=0.3)
left.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", title="Paths, and where the boxes stop")
left.legend([observed, fitted], ["observed", "learnt μ"], loc="upper left", bbox_to_anchor=(1, 1))
right.axhline(TRUE_MU, color="grey", linestyle="--", label="true value")
right.plot(guesses, label="estimate")
right.set(xlabel="training step", ylabel="friction coefficient μ", title="Learning μ")
right.legend()
save("boxes")
