"""A small float32 network whose output layer is a QP: shares that sum to 1, each under a cap.

The network and the caps are learnt together from examples.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from pictures import save

import jaxlm

TRUE_CAPS = np.array([0.7, 0.5, 0.6], np.float32)


def project(scores, caps):
    """The nearest shares to each row of scores. Smoothing lets a slack cap feel a gradient."""
    problem = jaxlm.QP(np.eye(3, dtype=int), -scores, [[1, 1, 1]], 1, 1, x_lower=0, x_upper=caps)
    sols = jaxlm.solve_batch(problem, method=jaxlm.Auto(fallbacks=False), gradient_smoothing=0.01)
    return jnp.where(sols.success[:, None], sols.x, jax.lax.stop_gradient(sols.x))  # Skip failures.


def network(params, t):
    hidden = jnp.tanh(t * params["slopes"] + params["offsets"])
    return project(hidden @ params["weights"], params["caps"])


def main():
    t = jnp.linspace(-3, 3, 64, dtype=jnp.float32)[:, None]
    targets = project(0.6 * jnp.sin(t + jnp.array([0, 2, 4], t.dtype)), TRUE_CAPS)
    slopes, offsets, *weights = jax.random.normal(jax.random.key(0), (5, 16), jnp.float32)
    params = {"slopes": slopes, "offsets": offsets, "weights": 0.05 * jnp.stack(weights, axis=1)}
    params["caps"] = jnp.ones(3, jnp.float32)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, 600))

    def objective(params):
        """A small price on the caps picks the tightest that explain the examples."""
        error = jnp.mean((network(params, t) - targets) ** 2)
        return error + 5e-4 * params["caps"].sum(), error

    def step(state, _):
        params, memory = state
        gradient, loss = jax.grad(objective, has_aux=True)(params)
        update, memory = optimiser.update(gradient, memory)
        return (optax.apply_updates(params, update), memory), loss

    (params, _), losses = jax.lax.scan(step, (params, optimiser.init(params)), length=600)
    shares = network(params, t)
    print(f"true caps {TRUE_CAPS}, learnt {params['caps'].round(3)}, loss {losses[-1]:.1e}")

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.semilogy(losses)
    left.set(xlabel="training step", ylabel="mean squared error", title="Training")
    right.plot(t, shares, label=["share 1", "share 2", "share 3"])
    right.plot(t, targets, "k:", linewidth=1)
    right.set(xlabel="input", ylabel="share", ylim=(0, 0.85), title="Outputs, with targets dotted")
    right.legend(loc="upper center", ncols=3, fontsize=8)
    save("constrained_network")
    assert shares.dtype == np.float32
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-3)
    np.testing.assert_allclose(params["caps"], TRUE_CAPS, atol=1e-2)


if __name__ == "__main__":
    main()
