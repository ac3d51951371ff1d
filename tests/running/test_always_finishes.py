"""Every call returns. A hang inside XLA ignores signals, so the timeout here is by a thread."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

pytestmark = pytest.mark.timeout(200, method="thread")


def crossing(x, xp=jnp):
    return xp.array([xp.sin(x[0] + x[1]) - 0.4, x[0] * x[1] - 1.2])


@pytest.mark.usefixtures("optimised")
def test_a_line_search_at_a_root_whose_residual_rounds_in_two_ways():
    starts = np.stack([np.linspace(0, 6, 31), np.zeros(31)], axis=1)
    sols = jaxlm.solve_batch(jaxlm.Equations(crossing), starts).raise_for_status()
    np.testing.assert_allclose(crossing(np.asarray(sols.x).T, np), 0, atol=1e-7)


def test_a_line_search_whose_norm_overflows():
    sol = jaxlm.solve(jaxlm.NCP(lambda p: -1 - 0.01 / p), 1.0)
    assert sol.status == jaxlm.Status.STALLED and "running away" in sol.message
