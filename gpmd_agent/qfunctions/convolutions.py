"""The default convolutional encoder of images, with its forward and backward pass, without torch.

A small image gets one layer (as in Young and Tian, 2019). A large image gets the first two layers
of DQN.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpmd_envs.numerics.arrays import Array, Ints, Singles
from gpmd_envs.numerics.compiled import kernel

# An image whose shorter side has at least this many pixels gets a layer with a stride of 4.
_LARGE = 48
# Layers are added until the shorter side of the output has at most this many pixels.
_SMALL = 16


class Convolution(NamedTuple):
    """A convolution with ReLU, computed as one matrix product with the patches of its input.

    The channels are the last axis of the output.
    """

    shape: tuple[int, int, int, int]  # The shape of the weights, in torch's order.
    stride: int
    # (positions, entries of a patch) The index of each patch entry in the flattened input.
    patches: Ints

    @property
    def width(self) -> int:
        """The length of the flattened output."""
        return len(self.patches) * self.shape[0]

    def forward(self, inputs: Array, weights: Array, bias: Array) -> tuple[Array, Array]:
        """The outputs, and the patches that ``backward`` needs."""
        patches = _gathered(inputs, self.patches.ravel()).reshape(-1, self.patches.shape[1])
        outputs = patches @ weights.reshape(len(weights), -1).T
        _rectify(outputs, bias)
        return outputs.reshape(len(inputs), -1), patches

    def backward(
        self,
        delta: Singles,
        outputs: Singles,
        patches: Singles,
        d_weights: Singles,
        d_bias: Singles,
    ) -> Singles:
        """Write the parameters' gradients into ``d_weights`` and ``d_bias``.

        ``delta`` is the loss's gradient with respect to the outputs. The result is the gradient
        with respect to the matrix product, before the ReLU.
        """
        delta = (delta * (outputs > 0)).reshape(-1, len(d_bias))
        np.matmul(delta.T, patches, out=d_weights.reshape(len(d_bias), -1))
        np.matmul(np.ones(len(delta), np.float32), delta, out=d_bias)
        return delta

    def by_inputs(self, delta: Singles, weights: Singles, width: int) -> Singles:
        """Turn the result of ``backward`` into the gradient with respect to the layer's inputs.

        ``width`` is the length of one flattened input.
        """
        by_patches = delta @ weights.reshape(len(weights), -1)
        return _scattered(by_patches.reshape(-1, self.patches.size), self.patches.ravel(), width)


def channels_last(shape: tuple[int, ...]) -> bool:
    """Guess whether an image's shape is (H, W, C) and not (C, H, W).

    If two neighbouring axes have the same size, they are taken to be the height and the width.
    Otherwise the channels are the shorter of the first and the last axis.
    """
    first, middle, last = shape
    return first == middle or (middle != last and last < first)


def convolutions(shape: tuple[int, ...]) -> list[Convolution]:
    places = np.arange(math.prod(shape)).reshape(shape)
    layers: list[Convolution] = []
    places = places if channels_last(shape) else places.transpose(1, 2, 0)
    while min(places.shape[:2]) > _SMALL or not layers:
        side = min(places.shape[:2])
        size, stride = (8, 4) if side >= _LARGE else (4, 2) if side > _SMALL else (min(side, 3), 1)
        windows = sliding_window_view(places, (size, size), (0, 1))[::stride, ::stride]
        height, width, channels = windows.shape[:3]
        filters = 32 if layers else 16
        patches = windows.reshape(height * width, -1).astype(np.uint32)
        layers.append(Convolution((filters, channels, size, size), stride, patches))
        places = np.arange(layers[-1].width).reshape(height, width, filters)
    return layers


@kernel
def _gathered(inputs: Array, places: Array) -> Array:
    gathered = np.empty((len(inputs), len(places)), inputs.dtype)
    for i in range(len(inputs)):
        row = inputs[i]
        out = gathered[i]
        for j in range(len(places)):
            out[j] = row[places[j]]
    return gathered


@kernel
def _scattered(values: Array, places: Array, width: int) -> Array:
    sums = np.zeros((len(values), width), np.float32)
    for i in range(len(values)):
        for j in range(len(places)):
            sums[i, places[j]] += values[i, j]
    return sums


@kernel
def _rectify(x: Array, bias: Array) -> None:
    for i in range(len(x)):
        for j in range(len(bias)):
            x[i, j] = max(x[i, j] + bias[j], np.float32(0))
