"""A market equilibrium: how prices and purchases change as one buyer grows richer."""

import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

BUYERS, GOODS = ["baker", "brewer", "farmer"], ["wheat", "barley", "oats", "rye"]
UTILITIES = [[6, 1, 2, 4], [2, 6, 1, 3], [2, 3, 5, 1]]


def main():
    wealth = np.linspace(0.2, 8, 80, dtype=np.float32)
    budgets = np.stack([wealth, 0 * wealth + 2, 0 * wealth + 2], axis=1)
    markets = jaxlm.solve_batch(jaxlm.FisherMarket(UTILITIES, budgets)).raise_for_status()
    print(markets)

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(wealth, markets.prices, label=GOODS)
    left.set(xlabel="the baker's budget", ylabel="price")
    left.legend()
    right.stackplot(wealth, markets.allocation[:, :, 3].T, labels=BUYERS)
    right.set(xlabel="the baker's budget", ylabel="share of the rye")
    right.legend()
    save("market")
    np.testing.assert_allclose(markets.prices.sum(axis=1), budgets.sum(axis=1), rtol=1e-3)


if __name__ == "__main__":
    main()
