"""Training on fixed data, which a network would in time learn by heart."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_agent.qfunctions.regression import Regression
from gpmd_envs.numerics.arrays import Ints

_PIECES = 8  # Of a round, whose weights are averaged.
_PATIENCE = 6  # Rounds in a row that are no better.
_DECAY = 0.7  # Of the learning rate, after each of those.


class EarlyStopping:
    """Keeps the ``best`` weights, as judged on rows that are not trained on."""

    def __init__(self, network: QNetwork, weights: Weights, learning_rate: float) -> None:
        self.regression = Regression(network, weights)
        self.best = weights
        self._first_rate = learning_rate
        self.resume()

    def resume(self) -> None:
        """For targets that have changed."""
        self._rate = self._first_rate
        self._failures = 0

    @property
    def stopped(self) -> bool:
        return self._failures >= _PATIENCE

    def round(
        self,
        rows: Ints,
        batch_size: int,
        train: Callable[[Regression, Any, float], None],
        loss: Callable[[Weights], float],
    ) -> None:
        """``train`` takes gradient steps on some of the ``rows`` at a learning rate."""
        size = batch_size * math.ceil(len(rows) / batch_size / _PIECES)
        path = []
        for first in range(0, len(rows), size):
            train(self.regression, rows[first : first + size], self._rate)
            path.append(self.regression.weights)
        averaged = np.mean(path, axis=0)
        if loss(averaged) < loss(self.best):
            self.best = averaged
            self._failures = 0
        else:
            self._rate = self._rate * _DECAY
            self._failures = self._failures + 1
