"""A smoothing Newton method, written with `jaxlm.extend`, beside the five published methods."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pictures import save

import jaxlm
from jaxlm.extend import Method, backtrack, parameter

jax.config.update("jax_enable_x64", True)


class SmoothingNewton(Method):
    """One damped Newton step on the equations with w + μ², and then μ ← min(μ, c‖F‖)."""

    closeness: float = parameter(0.1, "(0, 1)")
    armijo: float = parameter(1e-4, "(0, 0.5)")

    def init(self, equations, point, operator):
        return self.closeness * point.norm

    def step(self, equations, point, operator, mu, k):
        smooth = equations.smoothed(mu**2)
        here = smooth.point(point.z, point.value)
        d = -smooth.jacobian(here, operator).factor_square()(here.residual)

        def bound(t):
            return (1 - 2 * self.armijo * t) * here.norm**2

        search = backtrack(smooth, here, d, smooth.evaluate(here.z + d), 0.5, bound)
        new = equations.point(search.point.z, search.point.value)
        mu = jnp.minimum(mu, self.closeness * new.norm)
        return search.as_step(mu, evaluations=1)._replace(point=new)


def observed_order(residuals):
    """log(rₖ₊₁ / rₖ) / log(rₖ / rₖ₋₁) on the last three residuals that are above rounding."""
    gains = np.diff(np.log(residuals[residuals > 1e-13][-3:]))
    return gains[1] / gains[0]


keys = jax.random.split(jax.random.key(0), 200)
problems, known = jax.vmap(lambda key: jaxlm.testproblems.random_wlcp(key, n=30))(keys)
options = {"tol": 1e-11, "max_steps": 50, "history": True}
methods = [
    SmoothingNewton(reformulation=jaxlm.SmoothedMin()),
    jaxlm.TrustRegionLM(),
    jaxlm.TwoStepLM(),
    jaxlm.LineSearchLM(),
    jaxlm.ShamanskiiLM(),
    jaxlm.SmoothingLM(),
]

print(
    "| method | solved | iterations | Jacobians | evaluations | ms | order |\n" + "|---" * 7 + "|"
)
runs = {}
for method in methods:
    for _ in range(2):  # The first call compiles.
        began = time.perf_counter()
        sols = jaxlm.solve_batch(problems, method=method, **options)
        milliseconds = 1e3 * (time.perf_counter() - began)
    runs[name := type(method).__name__] = sols
    solved = jax.device_get(sols[sols.success])
    np.testing.assert_allclose(solved.x, known.x[sols.success], atol=1e-6)
    counts = solved.steps, solved.stats.jacobians, solved.stats.evaluations
    order = np.median([observed_order(each) for each in solved.history.residual])
    cells = name, len(solved), *(f"{np.mean(a):.1f}" for a in counts), f"{milliseconds:.0f}"
    print("|", " | ".join(map(str, cells)), f"| {order:.1f} |")
assert runs["SmoothingNewton"].success.all()

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
jaxlm.plot.convergence({name: sols[0] for name, sols in runs.items()}, of="residual", ax=left)
jaxlm.plot.performance_profile(runs, ax=right).set(xlabel="iterations over the fewest")
left.get_legend().remove()
save("own_method")
