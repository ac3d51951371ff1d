"""Bounded fits of noisy Gaussian peaks beside SciPy, and standard errors beside NIST's."""

import jax
import jax.numpy as jnp
import nist
import numpy as np
import scipy.optimize
from timing import header, race, row, start, timed

import jaxlm

CHANNELS = np.linspace(-5, 5, 60)
# Height, centre, width and background. Many of the true widths and backgrounds lie beyond these.
START, LOWER, UPPER = np.array([[1.0, 0, 1, 0.1], [0, -3, 0.5, 0], [10, 3, 1.5, 1]])


def misfit(p, data, xp=jnp):
    return p[0] * xp.exp(-(((CHANNELS - p[1]) / p[2]) ** 2) / 2) + p[3] - data


def jacobian(p, *_):
    z = (CHANNELS - p[1]) / p[2]
    bell = np.exp(-(z**2) / 2)
    return np.stack([bell, p[0] * bell * z / p[2], p[0] * bell * z**2 / p[2], 1 + 0 * z], axis=1)


def with_scipy(spectra):
    options = {"jac": jacobian, "bounds": (LOWER, UPPER)}
    return [scipy.optimize.least_squares(misfit, START, args=(y, np), **options) for y in spectra]


def peaks(options):
    count, rng = 16 if options.quick else 10_000, np.random.default_rng(0)
    true = rng.uniform([0.5, -2, 0.3, -0.1], [3, 2, 1.8, 0.5], (count, 4))
    spectra = misfit(true.T[..., None], 0.1 * rng.normal(size=(count, len(CHANNELS))), np)
    problem = jaxlm.LeastSquares(misfit, (jnp.asarray(spectra),), lower=LOWER, upper=UPPER)

    def fit(problem):
        return jaxlm.solve_batch(problem, START)

    inside_jit = jax.jit(lambda y: fit(jaxlm.LeastSquares(misfit, (y,), lower=LOWER, upper=UPPER)))
    runs = race({"jaxlm": lambda: fit(problem), "inside jit": lambda: inside_jit(*problem.args)})
    theirs, seconds = timed(lambda: with_scipy(spectra))
    columns = "s", "speed over SciPy", "solved", "as low as SciPy", "on a bound", "compile (s)"
    header(f"{count} peaks; a loop over SciPy takes {seconds:.1f} s", "solver", *columns)
    for name, run in runs.items():
        x = np.asarray(run.result.x)
        costs = np.sum(misfit(x.T[..., None], spectra, np) ** 2, axis=1) / 2
        as_low = costs <= np.array([result.cost for result in theirs]) * (1 + 1e-8)
        shares = run.result.success, as_low, np.any((x == LOWER) | (x == UPPER), axis=1)
        times = f"{run.seconds:.3f}", f"{seconds / run.seconds:.0f}×"
        row(name, *times, *(f"{np.mean(s):.2%}" for s in shares), f"{run.compile_seconds:.1f}")


def standard_errors(options):
    digits = {}
    for path in sorted(options.cases.glob("nist/*.dat")):
        data, model = nist.read(path), nist.MODELS[path.stem]
        problem = jaxlm.LeastSquares(lambda b, m=model, d=data: m(b, d.x, jnp) - d.y)
        errors = np.sqrt(np.diag(jaxlm.covariance(problem, jaxlm.solve(problem, data.starts[1]))))
        digits[path.stem] = -np.log10(np.abs(errors / data.errors - 1).max())
    header("Digits of NIST's certified standard errors", "fits", "median", "the worst three")
    if digits:
        worst = (f"{name} {digits[name]:.1f}" for name in sorted(digits, key=digits.get)[:3])
        row(len(digits), f"{np.median(list(digits.values())):.1f}", ", ".join(worst))


SECTIONS = {f.__name__: f for f in (peaks, standard_errors)}

if __name__ == "__main__":
    options = start(__doc__, SECTIONS)
    for section in options.only:
        SECTIONS[section](options)
