"""The forward and backward pass, without torch, of a network without a ``features`` module.

The outputs and gradients equal those of ``DuelingModule``. At these sizes most of torch's time is
overhead for each call, so this code is two to five times as fast.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpmd_agent.qfunctions.convolutions import Convolution
from gpmd_agent.qfunctions.scaled import LossDerivative
from gpmd_envs.numerics.arrays import Array, Floats, Singles, State
from gpmd_envs.numerics.compiled import kernel

# The dueling network's output for a state's value is multiplied by this factor. A value is a sum of
# many rewards, so it is larger than the actions' advantages.
VALUE_SCALE = 10.0
# Layer normalization adds this to the variance, as in torch.
LAYER_NORM_EPSILON = 1e-5
# A matrix with at most this many entries is copied when it is transposed, which speeds up products.
_COPIED = 50_000
# The most samples in one forward pass, so that the layers' outputs stay in the CPU cache.
_MOST_ROWS = 1024
# The most images in one forward pass of a network with convolutions.
_MOST_IMAGES = 64
WRONG_SIZE = (
    "the evaluator's network is not of the size that was saved; load the agent with the network "
    "settings that it was trained with"
)


def dueling_matrix(heads: int, actions: int, value_scale: float) -> Singles:
    """Return the matrix that maps a dueling network's state values and advantages to Q.

    A head is the group of outputs for one quantity: the reward, or a budget's cost.
    """
    one = np.vstack([np.full(actions, value_scale), np.eye(actions) - 1 / actions])
    return np.kron(np.eye(heads), one).astype(np.float32)


class PlainNetwork:
    def __init__(
        self,
        width: int,
        hidden: Sequence[int],
        heads: int,
        actions: int,
        value_scale: float = VALUE_SCALE,
        convolutions: Sequence[Convolution] = (),
    ) -> None:
        self.convolutions = convolutions
        # ``rescaled`` folds a new normalization of each input into the first layer's weights. That
        # is impossible with a convolution, because all pixels share its weights.
        self.rescalable = not convolutions
        width = convolutions[-1].width if convolutions else width
        self.dueling = dueling_matrix(heads, actions, value_scale)
        self._shape = -1, heads, actions
        # The order of torch's parameters: each layer's matrix, bias, and LayerNorm gain and shift.
        layers = pairwise([width, *hidden])
        outputs = len(self.dueling)
        self._shapes: list[tuple[int, ...]] = [
            shape for m, n in layers for shape in ((n, m), (n,), (n,), (n,))
        ]
        self._shapes += [(outputs, [width, *hidden][-1]), (outputs,)]
        self._shapes[:0] = [shape for x in convolutions for shape in (x.shape, x.shape[:1])]
        self._ends = np.cumsum(list(map(math.prod, self._shapes))).tolist()
        self.size = self._ends[-1]  # The number of weights.
        self._unpacked: tuple[Singles | None, list[Array]] = None, []

    def initial_weights(self, rng: np.random.Generator) -> Singles:
        """Draw each layer uniformly within ±1/√(fan-in), as in torch. The last layer is zero."""
        weights = np.zeros(self._ends[-1], np.float32)
        parts = self.parts(weights)
        first_dense = 2 * len(self.convolutions)
        dense_layers = range(first_dense, len(parts) - 2, 4)
        for i in (*range(0, first_dense, 2), *dense_layers):
            bound = 1 / math.sqrt(parts[i][0].size)
            for part in parts[i : i + 2]:  # The matrix and the bias.
                part[:] = rng.uniform(-bound, bound, part.shape)
        for i in dense_layers:
            parts[i + 2][:] = 1.0  # The gain of the layer normalization.
        return weights

    def predict(self, weights: Singles, inputs: Array) -> Array:
        """Return the (n, heads, A) outputs for standardized ``inputs``, in the inputs' dtype."""
        last, parts = self._unpacked
        first = 2 * len(self.convolutions)
        if weights is not last or parts[0].dtype != inputs.dtype:
            *parts, matrix, bias = self.parts(weights.astype(inputs.dtype, copy=False))
            parts[first:] = [x.T if x.size > _COPIED else x.T.copy() for x in parts[first:]]
            parts += [matrix.T @ self.dueling, bias @ self.dueling]
            self._unpacked = weights, parts
        most = _MOST_IMAGES if first else _MOST_ROWS
        if len(inputs) > most:
            pieces = np.array_split(inputs, math.ceil(len(inputs) / most))
            return np.concatenate([self.predict(weights, piece) for piece in pieces])
        for i, layer in enumerate(self.convolutions):
            inputs = layer.forward(inputs, *parts[2 * i : 2 * i + 2])[0]
        for i in range(first, len(parts) - 2, 4):
            inputs = inputs @ parts[i]
            _normalize_and_rectify(inputs, *parts[i + 1 : i + 4])
        return (inputs @ parts[-2] + parts[-1]).reshape(self._shape)

    def __getstate__(self) -> State:
        return vars(self) | {"_unpacked": (None, [])}

    def differentiator(
        self, weights: Singles, gradient: Singles, by_inputs: bool = False
    ) -> Callable[[Singles, LossDerivative], Any]:
        """Return a function of ``(inputs, slope)`` that backpropagates a loss at ``weights``.

        The function writes the loss's gradient into ``gradient``. Its argument ``slope`` maps the
        (n, heads, A) outputs to the loss's gradient with respect to those outputs. With
        ``by_inputs``, the function also returns the loss's gradient with respect to ``inputs``.
        """
        *layers, matrix, bias = self.parts(weights)
        slots = self.parts(gradient)

        def differentiate(inputs: Singles, slope: LossDerivative) -> Any:
            outputs = inputs
            kept = []
            first = 2 * len(self.convolutions)
            images = []
            for i, layer in enumerate(self.convolutions):
                images.append(layer.forward(outputs, *layers[2 * i : 2 * i + 2]))
                outputs = images[-1][0]
            for i in range(first, len(layers), 4):
                inputs = outputs
                normal = inputs @ layers[i].T
                outputs, scales = _forward(normal, *layers[i + 1 : i + 4])
                kept.append((inputs, normal, scales, outputs))
            q = (outputs @ matrix.T + bias) @ self.dueling
            delta = slope(q.reshape(self._shape)).reshape(q.shape) @ self.dueling.T
            np.matmul(delta.T, outputs, out=slots[-2])
            delta.sum(axis=0, out=slots[-1])
            above = matrix
            for i in range(len(layers) - 4, first - 1, -4):
                inputs, normal, scales, outputs = kept.pop()
                delta = delta @ above
                _backward(delta, normal, scales, outputs, layers[i + 2], *slots[i + 1 : i + 4])
                np.matmul(delta.T, inputs, out=slots[i])
                above = layers[i]
            delta = delta @ above if images or by_inputs else delta
            for i, layer in reversed(list(enumerate(self.convolutions))):
                delta = layer.backward(delta, *images.pop(), slots[2 * i], slots[2 * i + 1])
                if images:
                    delta = layer.by_inputs(delta, layers[2 * i], images[-1][0].shape[1])
            return delta if by_inputs else None

        return differentiate

    def rescaled(
        self, weights: Singles, gain: Floats, shift: Floats, factors: Floats
    ) -> tuple[Singles, Floats]:
        """Absorb a change of the inputs' and the outputs' scales into the weights.

        Returns the new weights and a constant for each head, such that new(x) = factors·(old(gain·x
        + shift) − constant). In this network the first layer's bias absorbs the shift, so the
        constants are zero.
        """
        weights = weights.copy()
        parts = self.parts(weights)
        parts[1] += parts[0] @ shift
        parts[0] *= gain
        by_output = np.repeat(factors, len(self.dueling) // len(factors))
        parts[-2] *= by_output[:, None]
        parts[-1] *= by_output
        return weights, np.zeros(len(factors))

    def parts(self, vector: Array) -> list[Array]:
        if len(vector) != self._ends[-1]:
            raise ValueError(WRONG_SIZE)
        pieces = zip(pairwise([0, *self._ends]), self._shapes, strict=True)
        return [vector[first:last].reshape(shape) for (first, last), shape in pieces]


_kernel = partial(kernel, fastmath=True)


# This is inlined so that results are reproducible. As a separate function, it would sum in one
# order when freshly compiled, and in another order when loaded from Numba's cache.
@partial(_kernel, inline="always")
def _normalize(x: Array, i: int, bias: Array) -> Any:
    """Add ``bias`` to row i and centre it. Returns the inverse of its standard deviation."""
    width = x.shape[1]
    total = squares = np.float32(0)
    for j in range(width):
        x[i, j] += bias[j]
        total += x[i, j]
    mean = total / np.float32(width)
    for j in range(width):
        x[i, j] -= mean
        squares += x[i, j] * x[i, j]
    return np.float32(1) / np.sqrt(squares / np.float32(width) + np.float32(LAYER_NORM_EPSILON))


@_kernel
def _normalize_and_rectify(x: Array, bias: Array, gain: Array, shift: Array) -> None:
    """ReLU(LayerNorm(x + bias)), in place."""
    for i in range(len(x)):
        scale = _normalize(x, i, bias)
        for j in range(x.shape[1]):
            x[i, j] = max(x[i, j] * scale * gain[j] + shift[j], np.float32(0))


@_kernel
def _forward(x: Array, bias: Array, gain: Array, shift: Array) -> tuple[Any, Any]:
    """Return ReLU(LayerNorm(x + bias)) in a new array, and each row's inverse standard deviation.

    ``x`` is overwritten with its standardized values, which ``_backward`` needs.
    """
    outputs = np.empty_like(x)
    scales = np.empty(len(x), np.float32)
    for i in range(len(x)):
        scales[i] = scale = _normalize(x, i, bias)
        for j in range(x.shape[1]):
            x[i, j] *= scale
            outputs[i, j] = max(x[i, j] * gain[j] + shift[j], np.float32(0))
    return outputs, scales


@_kernel
def _backward(
    delta: Array,
    x: Array,
    scales: Array,
    outputs: Array,
    gain: Array,
    d_bias: Array,
    d_gain: Array,
    d_shift: Array,
) -> None:
    """Backpropagate ``delta`` through ``_forward`` in place, and write the parameter gradients."""
    width = x.shape[1]
    zero = np.float32(0)
    d_bias[:] = zero
    d_gain[:] = zero
    d_shift[:] = zero
    for i in range(len(x)):
        total = along = zero
        for j in range(width):
            passed = delta[i, j] * np.float32(outputs[i, j] > 0)
            d_shift[j] += passed
            d_gain[j] += passed * x[i, j]
            delta[i, j] = passed * gain[j]
        for j in range(width):
            total += delta[i, j]
            along += delta[i, j] * x[i, j]
        total = total / np.float32(width)
        along = along / np.float32(width)
        for j in range(width):
            delta[i, j] = scales[i] * (delta[i, j] - total - along * x[i, j])
            d_bias[j] += delta[i, j]
