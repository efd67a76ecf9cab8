"""Early stopping for training on fixed data, which a network would in time overfit."""

import math
from collections.abc import Callable

import numpy as np

from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_agent.qfunctions.regression import Regression
from gpmd_envs.numerics.arrays import Ints

# A round of training is split into at most this many pieces. Its result is the mean of the weights
# at the ends of the pieces.
_PIECES = 8
# Training stops after this many rounds in a row that do not lower the validation loss.
_PATIENCE = 6
# The learning rate is multiplied by this after each round that does not lower the validation loss.
_DECAY = 0.7


class EarlyStopping:
    """Trains a network, and keeps the weights with the lowest validation loss in ``best``."""

    def __init__(self, network: QNetwork, weights: Weights, learning_rate: float) -> None:
        self.regression = Regression(network, weights)
        self.best = weights
        self._first_rate = learning_rate
        self.resume()

    def resume(self) -> None:
        """Reset the learning rate and the patience, as is needed after the targets have changed."""
        self._rate = self._first_rate
        self._failures = 0

    @property
    def stopped(self) -> bool:
        return self._failures >= _PATIENCE

    def round(
        self,
        rows: Ints,
        batch_size: int,
        train: Callable[[Regression, Ints, float], None],
        loss: Callable[[Weights], float],
    ) -> None:
        """Train once on ``rows``, and keep the averaged weights if they are the best so far.

        Args:
            rows: The indices of the training examples, in the order in which they are used.
            batch_size: The number of examples in a gradient step.
            train: Takes gradient steps, given the regression, a part of ``rows`` and a learning
                rate.
            loss: Gives the validation loss of some weights.
        """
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
