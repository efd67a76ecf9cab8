"""A network with a linear term beside its hidden layers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpmd_agent.qfunctions.inference import WRONG_SIZE, PlainNetwork
from gpmd_agent.qfunctions.scaled import LossDerivative
from gpmd_envs.numerics.arrays import Array, Floats, Singles, State

# The largest root-mean-square norm of the weights of a unit in the first layer. A new network has
# about 0.6, and training alone seldom takes it much above 1.
_LARGEST_NORM = 1.0


class TrendNetwork:
    """The function layers(x) + x @ linear, with one output for each of ``heads`` quantities.

    Far from the training states, the hidden layers' outputs level off because of layer
    normalization. The linear term keeps extrapolating there. Its matrix is stored at the end of the
    vector of weights.
    """

    def __init__(self, width: int, hidden: Sequence[int], heads: int) -> None:
        self.layers = PlainNetwork(width, hidden, heads, actions=1, value_scale=1.0)
        self._has_hidden_layers = bool(hidden)
        self._linear_shape = width, heads
        self.size = self.layers.size + width * heads  # The number of weights.
        # The weights of the last call of ``predict``, and their two parts. ``PlainNetwork``
        # recognizes cached weights by object identity, so it must be given the same view each time.
        self._split: tuple[Singles, Singles, Singles] | None = None

    def initial_weights(self, rng: np.random.Generator) -> Singles:
        """Return weights whose hidden layers are random, and for which the network outputs zero."""
        return np.append(self.layers.initial_weights(rng), np.zeros(self._linear_shape, np.float32))

    def parts(self, weights: Singles) -> tuple[Singles, Singles]:
        """Views of the layers' weights, and of the (width, heads) matrix of the linear term."""
        size = self.layers.size
        if len(weights) != self.size:
            raise ValueError(WRONG_SIZE)
        return weights[:size], weights[size:].reshape(self._linear_shape)

    def predict(self, weights: Singles, inputs: Array) -> Array:
        """Return the (n, heads, 1) outputs for standardized ``inputs``, in the inputs' dtype."""
        split = self._split
        if split is None or split[0] is not weights:
            self._split = split = weights, *self.parts(weights)
        _, own, linear = split
        return self.layers.predict(own, inputs) + (inputs @ linear)[..., None]

    def differentiator(
        self, weights: Singles, gradient: Singles, by_inputs: bool = False
    ) -> Callable[[Singles, LossDerivative], Any]:
        """Return a function that backpropagates a loss, as ``PlainNetwork.differentiator`` does."""
        own, linear = self.parts(weights)
        own_gradient, linear_gradient = self.parts(gradient)
        through_layers = self.layers.differentiator(own, own_gradient, by_inputs)

        def differentiate(inputs: Singles, derivative: LossDerivative) -> Any:
            by_outputs = np.empty((len(inputs), linear.shape[1]), np.float32)

            def by_layers(outputs: Array) -> Array:
                found = derivative(outputs + (inputs @ linear)[..., None])
                by_outputs[:] = found.reshape(by_outputs.shape)
                return by_outputs

            delta = through_layers(inputs, by_layers)
            linear_gradient[:] = inputs.T @ by_outputs
            return delta + by_outputs @ linear.T if by_inputs else None

        return differentiate

    def rescaled(
        self, weights: Singles, gain: Floats, shift: Floats, factors: Floats
    ) -> tuple[Singles, Floats]:
        """Absorb a change of the inputs' and the outputs' scales into the weights.

        Returns the new weights and a constant for each output, such that new(x) =
        factors·(old(gain·x + shift) − constant). The linear term has no bias that could absorb
        ``shift``, so the constants are not zero, as they are in ``PlainNetwork.rescaled``.

        If an input's spread grows during a run, as that of the day in a long episode does, its
        weights grow by the same factor. Gradient steps of a fixed size could then hardly change
        them. So a first layer whose weights exceed ``_LARGEST_NORM`` is scaled down as a whole,
        which makes no difference after its layer normalization.
        """
        own, linear = self.parts(weights)
        own, rest = self.layers.rescaled(own, gain, shift, factors)
        if self._has_hidden_layers:
            matrix, bias, *_ = self.layers.parts(own)
            excess = max(np.linalg.norm(matrix) / np.sqrt(len(matrix)) / _LARGEST_NORM, 1)
            matrix /= excess
            bias /= excess
        scaled = (gain[:, None] * linear * factors).astype(np.float32)
        return np.append(own, scaled), rest + shift @ linear

    def __getstate__(self) -> State:
        return vars(self) | {"_split": None}
