"""A sample as a batched, differentiable layer, judged in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from samples import SAMPLES, instance

import jaxlm

# For each precision: the most that a condition may be off, a step for central differences, and how
# well a slope must match them.
ACCURACY = {np.float64: (1e-7, 1e-4, 1e-4), np.float32: (3e-4, 3e-3, 3e-2)}
STRIDE = 3


def variables(sol):
    return jnp.concatenate([part for part in (sol.x, sol.s, sol.y) if part is not None], axis=-1)


def neighbours(sample, dtype, count):
    """Data in threes: a centre and its neighbours on both sides. The last instance has NaN."""
    rng, step = np.random.default_rng(0), ACCURACY[dtype][1]
    sides = np.array([0, step, -step])
    data, moves = [], []
    for array in sample.data:
        centres = array * rng.uniform(0.98, 1.02, (count, *array.shape))
        moves.append(array * rng.uniform(-1, 1, centres.shape))
        rows = centres[:, None] + np.einsum("k,c...->ck...", sides, moves[-1])
        data.append(np.concatenate([rows.reshape(-1, *array.shape), array[None]]).astype(dtype))
    data[0][-1] = np.nan
    return data, moves


def check_layer(kind, dtype, count, transform=lambda fn: fn, **options):
    """Every answer meets its conditions, and the gradient matches the differences between them."""
    sample, (tolerance, step, slack) = SAMPLES[kind], ACCURACY[dtype]
    data, moves = neighbours(sample, dtype, count)
    start = None if sample.x0 is None else jaxlm.Shared(sample.x0.astype(dtype))
    build = jax.jit(jax.vmap(sample.build))

    def layer(*data):
        sols = jaxlm.solve_batch(problems := build(*data), start, **options)
        return variables(sols), (problems, sols)

    def with_gradient(*data):
        z, pull_back, (problems, sols) = jax.vjp(layer, *data, has_aux=True)
        weights = np.broadcast_to(np.cos(np.arange(z.shape[1], dtype=dtype)), z.shape)
        return z, weights[0], pull_back(weights), problems, sols

    z, weights, gradients, problems, sols = jax.device_get(transform(with_gradient)(*data))
    assert z.dtype == dtype
    assert sols.status.tolist() == [0] * STRIDE * count + [jaxlm.Status.INVALID_DATA]
    for index in range(STRIDE * count):
        assert sample.violation(instance(problems, index), instance(sols, index)) <= tolerance

    losses = np.float64(z[:-1]) @ weights
    expected = (losses[1::STRIDE] - losses[2::STRIDE]) / (2 * step)
    pairs = zip(gradients, moves, strict=True)
    slopes = sum((g[:-1:STRIDE] * move).reshape(count, -1).sum(axis=1) for g, move in pairs)
    np.testing.assert_allclose(slopes, expected, atol=slack * np.abs(expected).max())
    assert np.isnan(gradients[1][-1]).all()
