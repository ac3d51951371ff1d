"""Recover buyers' utilities from the prices of observed markets, by gradient descent."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from pictures import save

import jaxlm

TRUE = np.array([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]])


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    budgets, supply = rng.lognormal(0, 1, (64, 2)), rng.lognormal(0, 0.7, (64, 3))

    def prices(utilities):
        markets = jaxlm.FisherMarket(utilities, budgets, supply)
        sols = jaxlm.solve_batch(markets, method=jaxlm.Auto(fallbacks=False))
        return jnp.where(sols.success[:, None], sols.prices, observed)  # A failure adds no loss.

    markets = jaxlm.solve_batch(jaxlm.FisherMarket(TRUE, budgets, supply))
    observed = markets.raise_for_status().prices

    def loss(logits):
        """Prices cannot reveal the scale of a buyer's utilities, so each row sums to 1."""
        return jnp.mean((prices(jax.nn.softmax(logits)) / observed - 1) ** 2)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 300))

    def step(state, _):
        logits, memory = state
        value, gradient = jax.value_and_grad(loss)(logits)
        update, memory = optimiser.update(gradient, memory)
        return (optax.apply_updates(logits, update), memory), (value, jax.nn.softmax(logits))

    start = 0.01 * rng.normal(size=TRUE.shape)
    _, (losses, estimates) = jax.lax.scan(step, (start, optimiser.init(start)), length=300)
    print(f"true utilities\n{TRUE}\nrecovered\n{estimates[-1].round(3)}")

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.semilogy(losses)
    left.set(xlabel="step", ylabel="mean squared relative error in prices")
    right.plot(estimates.reshape(300, -1))
    right.hlines(TRUE.ravel(), 0, 300, colors="k", linestyles=":", linewidths=1)
    right.set(xlabel="step", ylabel="utilities (dotted: true)")
    save("learn_utilities")
    np.testing.assert_allclose(estimates[-1], TRUE, atol=1e-2)


if __name__ == "__main__":
    main()
