"""The equilibrium of a market with 1,000 buyers and 300 goods."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)

# The goods lie along a line of styles. Each buyer likes those near a favourite style.
styles = np.linspace(0, 1, 300)
favourites = np.where(rng.random(1000) < 0.6, rng.normal(0.3, 0.08, 1000), rng.random(1000))
utilities = np.exp(-abs(favourites[:, None] - styles) / 0.15) * rng.uniform(0.8, 1, (1000, 300))
budgets = rng.lognormal(3, 0.5, 1000)

market = jaxlm.solve(jaxlm.FisherMarket(utilities, budgets)).raise_for_status()
print(market)
np.testing.assert_allclose(market.allocation @ market.prices, budgets, rtol=1e-6)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(styles, market.prices, ".", markersize=4)
left.set(xlabel="style of the good", ylabel="price", title="Popular styles are dear", ylim=0)
buyers, goods = np.nonzero(market.allocation > 1e-6)
right.axline((0, 0), slope=1, color="grey", linewidth=0.8, label="the favourite itself")
right.plot(favourites[buyers], styles[goods], ".", markersize=2, label="a purchase")
right.set(xlabel="buyer's favourite style", ylabel="style bought", title="Buyers spread out")
right.legend(markerscale=3)
save("market")
