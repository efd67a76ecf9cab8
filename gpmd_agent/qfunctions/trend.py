"""A network with a linear term beside its hidden layers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpmd_agent.qfunctions.inference import WRONG_SIZE, PlainNetwork
from gpmd_agent.qfunctions.scaled import LossDerivative, Normalization, ScaledNetwork
from gpmd_envs.numerics.arrays import Array, Floats, Singles


class TrendNetwork:
    """The function layers(x) + x @ linear, with one output for each head.

    Beyond the states that were seen, the layers level off because of their layer normalization.
    The linear term carries the trend on there. Its matrix is at the end of the vector of weights.
    """

    def __init__(self, width: int, hidden: Sequence[int], heads: int) -> None:
        self.layers = PlainNetwork(width, hidden, heads, actions=1, value_scale=1.0)
        self._linear_shape = width, heads
        # The weights of the last call of predict, and their two parts. The layers' cache goes by
        # the identity of the array, so they must be given the same view each time.
        self._split: tuple[Singles, Singles, Singles] | None = None

    def initial_weights(self, rng: np.random.Generator) -> Singles:
        """Weights with random hidden layers, whose outputs are zero."""
        return np.append(self.layers.initial_weights(rng), np.zeros(self._linear_shape, np.float32))

    def parts(self, weights: Singles) -> tuple[Singles, Singles]:
        """Views of the layers' weights, and of the (width, heads) matrix of the linear term."""
        size = self.layers.size
        if len(weights) != size + math.prod(self._linear_shape):
            raise ValueError(WRONG_SIZE)
        return weights[:size], weights[size:].reshape(self._linear_shape)

    def predict(self, weights: Singles, inputs: Array) -> Array:
        """Return the (n, heads, 1) outputs for standardized ``inputs``, in the same precision."""
        split = self._split
        if split is None or split[0] is not weights:
            self._split = split = weights, *self.parts(weights)
        _, own, linear = split
        return self.layers.predict(own, inputs) + (inputs @ linear)[..., None]

    def differentiator(
        self, weights: Singles, gradient: Singles
    ) -> Callable[[Singles, LossDerivative], None]:
        """Return a function that backpropagates a loss, as ``PlainNetwork.differentiator`` does."""
        own, linear = self.parts(weights)
        own_gradient, linear_gradient = self.parts(gradient)
        through_layers = self.layers.differentiator(own, own_gradient)

        def differentiate(inputs: Singles, derivative: LossDerivative) -> None:
            def by_layers(outputs: Array) -> Array:
                found = derivative(outputs + (inputs @ linear)[..., None]).astype(np.float32)
                linear_gradient[:] = inputs.T @ found.reshape(len(inputs), -1)
                return found

            through_layers(inputs, by_layers)

        return differentiate

    def rescaled(
        self, weights: Singles, gain: Floats, shift: Floats, factors: Floats
    ) -> tuple[Singles, Floats]:
        """Absorb a change of scales into the weights, as ``PlainNetwork.rescaled`` does.

        The linear term has no bias to absorb the inputs' shift, so the constants that are returned
        are not zero.
        """
        own, linear = self.parts(weights)
        own, rest = self.layers.rescaled(own, gain, shift, factors)
        scaled = (gain[:, None] * linear * factors).astype(np.float32)
        return np.append(own, scaled), rest + shift @ linear

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_split": None}


def constant_network(
    width: int, hidden: Sequence[int], value: Floats, units: Floats, seed: int
) -> ScaledNetwork[TrendNetwork]:
    """An untrained network, whose heads give ``value`` at every input. Inputs are not clipped."""
    backend = TrendNetwork(width, hidden, heads=len(value))
    weights = backend.initial_weights(np.random.default_rng(seed))
    normalization = Normalization(np.zeros(width), np.ones(width), units, value, furthest=math.inf)
    return ScaledNetwork(backend, weights, normalization)
