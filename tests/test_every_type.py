"""Every problem type is solved and differentiated by the code that a user's program compiles."""

import jax
import numpy as np
import pytest
from layers import check_layer
from samples import SAMPLES, slow_except

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.mark.parametrize(
    "kind",
    slow_except(SAMPLES, "WLCP", "QP", "MCP", "FisherMarket", "FrictionContact", "LeastSquares"),
)
def test_a_batch_and_its_gradient(kind):
    check_layer(kind, np.float64, 4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLES)
def test_the_same_under_jit_in_float32(kind):
    check_layer(kind, np.float32, 50, jax.jit)
