"""Every problem type and every published method, in both precisions, judged in NumPy."""

import jax
import numpy as np
import pytest
from layers import check_layer
from samples import PAPER_METHODS, SAMPLES, wlcp_batch, wlcp_violation

import jaxlm

# A GPU takes other routines for a large batch than for a few instances.
COUNT = 4 if jax.default_backend() == "cpu" else 400
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@PRECISIONS
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_batch_and_its_gradient(kind, dtype):
    check_layer(kind, dtype, COUNT)


@PRECISIONS
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_published_method(method, dtype):
    problems, _ = wlcp_batch(COUNT, 6, dtype=dtype)
    tol = 1e-8 if dtype == np.float64 else 1e-4
    sols = jaxlm.solve_batch(problems, method=method(), tol=tol)
    solved = np.asarray(sols.success)
    assert sols.x.dtype == dtype and solved.mean() >= 0.99
    assert wlcp_violation(problems, sols)[solved].max() <= 1.1 * tol
