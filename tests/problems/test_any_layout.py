"""An instance gets the same answer alone, in a batch, under `vmap` and under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import FAST, coupled, tilt

import jaxlm

N, M = 2, 3
A = np.array([[1.0, 1], [1, -1], [0.5, 2]])
CONTACTS = np.eye(9) + 0.1


def with_slack(P, q, w):
    return jaxlm.WLCP(P, -np.eye(N), None, -q, w)


# Each takes a positive definite matrix, a vector, and a number c that stands for a vector.
KINDS = {
    "LCP": lambda P, q, c: jaxlm.LCP(P, q, c),
    "cones": lambda P, q, c: jaxlm.LCP(P, q, c, cones=(N,)),
    "WLCP": with_slack,
    "CenteringQP": lambda P, q, c: jaxlm.CenteringQP(P, q, A[:1], [1], c),
    "QP": lambda P, q, c: jaxlm.QP(P, q, A, -c, 2, w=c, x_lower=-1, x_upper=c, penalty=9 * c),
    "FisherMarket": lambda P, q, c: jaxlm.FisherMarket(A**2 + EYE, c, q**2 + 1),
    "FrictionContact": lambda P, q, c: jaxlm.FrictionContact(CONTACTS, SLIDING, c / 4),
    "NCP": lambda P, q, c: jaxlm.NCP(tilt, (P, q), c),
    "MCP": lambda P, q, c: jaxlm.MCP(tilt, -c, c, (P, q), w=c),
    "WCP": lambda P, q, c: jaxlm.WCP(coupled, c, 1, (P, q)),
    "Equations": lambda P, q, c: jaxlm.Equations(tilt, (P, q), lower=-9 - c),
    "LeastSquares": lambda P, q, c: jaxlm.LeastSquares(
        lambda x, P, q: jnp.append(tilt(x, P, q), x[0]), (P, q), upper=c
    ),
}
EYE, SLIDING = np.eye(M, N), np.tile([-1.0, 2, 1], 3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [N, M])
@pytest.mark.parametrize("kind", KINDS)
def test_every_layout_gives_the_same_answer(kind, count):
    rng, build = np.random.default_rng(count), KINDS[kind]
    method = None if kind == "FisherMarket" else FAST  # A market can need the fallbacks.
    roots = rng.normal(size=(count, N, N))
    data = roots @ roots.mT + np.eye(N), rng.normal(size=(count, N)), rng.uniform(0.2, 1, count)
    problems = build(*data[:2], data[2][:, None])
    x0 = np.ones(N) if hasattr(problems, "fn") else None

    def one(*data):
        return jaxlm.solve(build(*data), x0, method=method)

    instances = list(zip(*data, strict=True))
    jitted = jax.jit(one)
    alone = [one(*instance) for instance in instances]
    assert all(sol.success for sol in alone)
    layouts = [jaxlm.solve_batch(problems, x0, method=method), jax.vmap(one)(*data)]
    layouts.append([jitted(*instance) for instance in instances])
    if x0 is not None:
        layouts.append(jaxlm.solve_batch(problems, np.ones((count, N)), method=method))
    for sols in layouts:
        for i, sol in enumerate(alone):
            assert sols[i].status == sol.status
            np.testing.assert_allclose(sols[i].x, sol.x, atol=1e-6)
