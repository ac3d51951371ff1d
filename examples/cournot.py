"""A Cournot game as an NCP: firms with rising costs enter the market as demand grows."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

UNIT_COSTS = np.array([1.0, 1.4, 1.9, 2.5, 3.2])
ELASTICITY = 1.5


def marginal_loss(output, demand):
    """A firm produces until this is zero, and stays out if it is positive at no output."""
    total = jnp.sum(output)
    price = (demand / total) ** (1 / ELASTICITY)
    return UNIT_COSTS + 0.2 * output - price * (1 - output / (ELASTICITY * total))


def main():
    demand = np.linspace(1, 200, 100)
    games = jaxlm.solve_batch(jaxlm.NCP(marginal_loss, (demand,)), np.ones(5)).raise_for_status()
    print(games)

    _, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.plot(demand, games.x, label=[f"unit cost {cost}" for cost in UNIT_COSTS])
    ax.set(xlabel="demand", ylabel="output")
    ax.legend()
    save("cournot")
    assert np.sum(games.x[0] > 1e-3) < np.sum(games.x[-1] > 1e-3)


if __name__ == "__main__":
    main()
