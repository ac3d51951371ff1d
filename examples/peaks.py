"""Fit a peak to each of 10,000 noisy spectra, with bounds and error bars."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

jax.config.update("jax_enable_x64", True)
WAVELENGTHS, COUNT = np.linspace(580, 600, 60), 10_000


def model(p):
    offsets = (WAVELENGTHS - p["centre"]) / p["width"]
    return p["height"] * jnp.exp(-(offsets**2) / 2) + p["level"]


rng = np.random.default_rng(0)
true = {"centre": (586, 594), "height": (1, 4), "level": (0, 0.2), "width": (1, 3)}
true = {name: rng.uniform(*limits, COUNT) for name, limits in true.items()}
spectra = jax.vmap(model)(true) + 0.2 * rng.normal(size=(COUNT, 60))

problem = jaxlm.LeastSquares(
    lambda p, spectrum: model(p) - spectrum,
    args=(spectra,),
    lower={"centre": 582, "height": 0, "level": 0, "width": 0.5},
    upper={"centre": 598, "height": np.inf, "level": 1, "width": 5},
)
fits = jaxlm.solve_batch(problem, {"centre": 590.0, "height": 1.0, "level": 0.1, "width": 3.0})
# The covariance lists the parameters in the sorted order of their names.
errors = np.sqrt(jaxlm.covariance(problem, fits)[:, 0, 0])
misses = fits.x["centre"] - true["centre"]
covered = np.mean(abs(misses) < errors)
print(fits, f"{covered:.0%} of the true centres are within one standard error", sep="\n")
assert fits.success.all() and 0.65 < covered < 0.71

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for i in range(3):
    left.plot(WAVELENGTHS, spectra[i], ".", color=f"C{i}", markersize=4)
    left.plot(WAVELENGTHS, model(fits[i].x), color=f"C{i}")
left.set_xticks(range(580, 601, 5))
left.set(xlabel="wavelength (nm)", ylabel="intensity", title="Three spectra and their fits")
right.errorbar(true["height"][:60], misses[:60], errors[:60], fmt="o", markersize=3, linewidth=1)
right.axhline(0, color="grey", linewidth=0.8)
right.set(xlabel="true height", ylabel="fitted − true centre (nm)", title="60 fits, with ±1σ")
save("peaks")
