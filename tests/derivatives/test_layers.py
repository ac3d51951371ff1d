"""A solver layer whose function is a method of a Flax or Equinox module."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
INPUTS, WEIGHTS = RNG.normal(size=(16, 3)), 0.3 * RNG.normal(size=(3, 3))
TARGETS = np.tanh(INPUTS / 2)


class Equilibrium:
    def residual(self, z, x):
        return z - jnp.tanh(self.weights[...] @ z + x)

    def loss(self):
        sol = jaxlm.solve_batch(jaxlm.Equations(self.residual, (INPUTS,)), np.zeros(3))
        return jnp.mean((sol.x - TARGETS) ** 2)


def check_training(step, weights_of):
    """`step` takes a model, or the weights for a new one, and returns (loss, gradient, model)."""
    first, gradient, model = step(None, WEIGHTS)
    for move in 1e-5 * np.eye(9).reshape(9, 3, 3):
        difference = step(None, WEIGHTS + move)[0] - step(None, WEIGHTS - move)[0]
        assert abs(difference / 2 - np.sum(gradient * move)) <= 1e-10
    for _ in range(30):
        last, _, model = step(model, None)
    assert last < first / 4
    assert not np.allclose(weights_of(model), WEIGHTS)


def test_flax_nnx():
    from flax import nnx

    class Layer(Equilibrium, nnx.Module):
        def __init__(self, weights):
            self.weights = nnx.Param(jnp.asarray(weights))

    @nnx.jit
    def update(model):
        loss, gradients = nnx.value_and_grad(Layer.loss)(model)
        model.weights[...] -= gradients.weights[...]
        return loss, gradients.weights[...]

    def step(model, weights):
        model = model or Layer(weights)
        return *update(model), model

    check_training(step, lambda model: model.weights[...])


def test_equinox():
    import equinox

    class Layer(equinox.Module):
        weights: jax.Array
        residual, loss = Equilibrium.residual, Equilibrium.loss

    @equinox.filter_jit
    def update(model):
        loss, gradients = equinox.filter_value_and_grad(lambda model: model.loss())(model)
        return loss, gradients.weights, Layer(model.weights - gradients.weights)

    def step(model, weights):
        return update(model or Layer(jnp.asarray(weights)))

    check_training(step, lambda model: model.weights)
