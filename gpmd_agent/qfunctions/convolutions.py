"""The default encoder of images, forwards and backwards, without torch.

A small image gets one layer (as in Young and Tian, 2019), and a large one DQN's first two.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpmd_envs.numerics.arrays import Array, Singles
from gpmd_envs.numerics.compiled import kernel

# An image whose shorter side has this many pixels gets a layer with a stride of 4.
_LARGE = 48
# Layers are added until the shorter side has at most this many.
_SMALL = 16


class Convolution(NamedTuple):
    """A layer with ReLU, as one product with the patches of its input. Its channels come last."""

    shape: tuple[int, int, int, int]  # Of its weights, as in torch.
    stride: int
    patches: Any  # (positions, entries of a patch) Where each is in the flat input.

    @property
    def width(self) -> int:
        """Of its flat output."""
        return len(self.patches) * self.shape[0]

    def forward(self, inputs: Array, weights: Array, bias: Array) -> tuple[Any, Any]:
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
        """Writes the parameters' derivatives, and returns those of the product."""
        delta = (delta * (outputs > 0)).reshape(-1, len(d_bias))
        np.matmul(delta.T, patches, out=d_weights.reshape(len(d_bias), -1))
        np.matmul(np.ones(len(delta), np.float32), delta, out=d_bias)
        return delta

    def by_inputs(self, delta: Singles, weights: Singles, width: int) -> Singles:
        """From what ``backward`` returned to the derivatives by the ``width`` inputs."""
        by_patches = delta @ weights.reshape(len(weights), -1)
        return _scattered(by_patches.reshape(-1, self.patches.size), self.patches.ravel(), width)


def channels_last(shape: tuple[int, ...]) -> bool:
    """The channels are at the end whose size differs from the other two, or else the shorter."""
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
