"""The forward pass of a network that has no ``features`` of the user's, without torch.

It gives ``DuelingModule``'s outputs in a fifth of the time for one observation, and in 60% of the
time for a large batch. Acting and rollouts do little else.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gpmd_envs.numerics.compiled import always_compiled

VALUE_SCALE = 10.0  # A state's value sums many rewards, so its output is magnified.
LAYER_NORM_EPSILON = 1e-5
WRONG_SIZE = "the evaluator's network is not of the size that was saved"


def dueling_matrix(heads: int, actions: int) -> Any:
    """Takes each head's state value and advantages to its Q."""
    one = np.vstack([np.full(actions, VALUE_SCALE), np.eye(actions) - 1 / actions])
    return np.kron(np.eye(heads), one).astype(np.float32)


class PlainNetwork:
    def __init__(self, width: int, hidden: Sequence[int], heads: int, actions: int) -> None:
        self._dueling, self._shape = dueling_matrix(heads, actions), (-1, heads, actions)
        # The order of torch's parameters: each layer's matrix, bias, and LayerNorm gain and shift.
        layers, outputs = pairwise([width, *hidden]), len(self._dueling)
        self._shapes = [shape for m, n in layers for shape in ((n, m), (n,), (n,), (n,))]
        self._shapes += [(outputs, [width, *hidden][-1]), (outputs,)]
        self._unpacked: tuple[Any, list[Any]] = None, []

    def predict(self, weights: Any, inputs: Any) -> Any:
        """(n, heads, A) for standardized ``inputs``."""
        last, parts = self._unpacked
        if weights is not last:
            self._unpacked = weights, (parts := self._unpack(weights))
        for i in range(0, len(parts) - 2, 4):
            _normalize_and_rectify(inputs := inputs @ parts[i], *parts[i + 1 : i + 4])
        return (inputs @ parts[-2] + parts[-1]).reshape(self._shape)

    def _unpack(self, weights: Any) -> list[Any]:
        ends = np.cumsum(list(map(math.prod, self._shapes)))
        if len(weights) != ends[-1]:
            raise ValueError(WRONG_SIZE)
        pieces = zip(np.split(weights, ends[:-1]), self._shapes, strict=True)
        *parts, matrix, bias = (piece.reshape(shape).T for piece, shape in pieces)
        return [*parts, matrix @ self._dueling, bias @ self._dueling]


def _layer(x: Any, bias: Any, gain: Any, shift: Any) -> None:
    """ReLU(LayerNorm(x + bias)), in place."""
    width, zero = x.shape[1], np.float32(0)
    for i in range(len(x)):
        total = squares = zero
        for j in range(width):
            x[i, j] += bias[j]
            total += x[i, j]
        mean = total / np.float32(width)
        for j in range(width):
            squares += (x[i, j] - mean) * (x[i, j] - mean)
        scale = np.float32(1 / math.sqrt(squares / width + LAYER_NORM_EPSILON))
        for j in range(width):
            x[i, j] = max((x[i, j] - mean) * scale * gain[j] + shift[j], zero)


_normalize_and_rectify = always_compiled(_layer, fastmath=True)
