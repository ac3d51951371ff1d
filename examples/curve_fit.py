"""A curve fit, with a confidence band from 1,000 bootstrap fits in one call."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm

TIMES, TRUE = np.linspace(0, 6, 40), {"height": 2.0, "decay": 0.5, "frequency": 3.0}


def model(p, t):
    return p["height"] * jnp.exp(-p["decay"] * t) * jnp.cos(p["frequency"] * t)


def misfit(p, t, data):
    return model(p, t) - data


def main():
    rng = np.random.default_rng(0)
    data = np.asarray(model(TRUE, TIMES)) + 0.15 * rng.normal(size=40)
    guess = {"height": 1.0, "decay": 1.0, "frequency": 2.5}
    fit = jaxlm.solve(jaxlm.LeastSquares(misfit, (TIMES, data)), guess).raise_for_status()

    draws = rng.integers(40, size=(1000, 40))
    refits = jaxlm.solve_batch(jaxlm.LeastSquares(misfit, (TIMES[draws], data[draws])), fit)
    print(refits)
    for name, value in fit.x.items():
        print(f"{name}: {value:.3f} ± {refits.x[name].std():.3f}")

    t = np.linspace(0, 6, 300)
    _, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    band = np.percentile(model(refits.x, t[:, None]), [2.5, 97.5], axis=1)
    ax.fill_between(t, *band, alpha=0.3, label="95% band")
    ax.plot(t, model(fit.x, t), label="fit")
    ax.plot(TIMES, data, "k.", label="data")
    ax.set(xlabel="time", ylabel="signal")
    ax.legend()
    save("curve_fit")
    assert all(abs(fit.x[name] - TRUE[name]) < 3 * refits.x[name].std() for name in TRUE)


if __name__ == "__main__":
    main()
