"""The rescaling that all networks share, and the network with a linear term."""

from dataclasses import replace

import numpy as np
import pytest

from gpmd_agent.qfunctions.inference import PlainNetwork
from gpmd_agent.qfunctions.scaled import Normalization, ScaledNetwork
from gpmd_agent.qfunctions.trend import TrendNetwork


def random_weights(backend, rng):
    return rng.normal(size=len(backend.initial_weights(rng))).astype("f4")


@pytest.mark.parametrize("backend", [PlainNetwork(3, [8, 5], 2, 4), TrendNetwork(3, [8, 5], 2)])
def test_rescaling_leaves_the_function_as_it_was(backend):
    rng = np.random.default_rng(0)
    old, new = (
        Normalization(rng.normal(size=3), rng.uniform(1, 3, 3), rng.uniform(1, 3, 2), offset)
        for offset in rng.normal(size=(2, 2))
    )
    network = ScaledNetwork(backend, random_weights(backend, rng), old)
    rescaled = network.rescaled(new)
    inputs = rng.normal(size=(20, 3))
    np.testing.assert_array_equal(rescaled.normalization.units, new.units)
    np.testing.assert_allclose(rescaled(inputs), network(inputs), rtol=1e-4, atol=1e-3)


def test_an_input_that_spreads_a_hundredfold_leaves_the_first_layer_small():
    backend, rng = TrendNetwork(3, [8, 5], 2), np.random.default_rng(0)
    old = Normalization(np.zeros(3), np.ones(3), np.ones(2), furthest=1e4)
    network = ScaledNetwork(backend, random_weights(backend, rng), old)
    rescaled = network.rescaled(replace(old, std=np.array([100.0, 1, 1])))
    inputs = rng.normal(size=(20, 3)) * [100, 1, 1]
    np.testing.assert_allclose(rescaled(inputs), network(inputs), rtol=1e-2, atol=1e-2)
    assert np.abs(backend.layers.parts(backend.parts(rescaled.weights)[0])[0]).max() < 3


def test_the_gradient_with_a_linear_term_matches_finite_differences():
    rng = np.random.default_rng(0)
    backend = TrendNetwork(3, [6], 2)
    weights = random_weights(backend, rng)
    inputs, slope = rng.normal(size=(10, 3)).astype("f4"), rng.normal(size=(10, 2, 1))
    gradient = np.zeros_like(weights)
    backend.differentiator(weights, gradient)(inputs, lambda outputs: slope)

    def loss(change):
        return (slope * backend.predict(weights + change, inputs.astype(float))).sum()

    expected = [(loss(step) - loss(-step)) / 2e-6 for step in 1e-6 * np.eye(len(weights))]
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=1e-3)
