"""Fits a network to targets for Q, whichever evaluator made the targets."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpmd_agent.qfunctions.adam import Adam
from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_agent.qfunctions.scaled import Normalization
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State
from gpmd_envs.numerics.compiled import kernel

# The loss splits a state's errors in Q into their mean over the actions, and each action's
# deviation from that mean, which is the error of its advantage. The squared deviations get this
# weight, and the squared mean gets the weight 1.
_ADVANTAGE_WEIGHT = 30.0


class Regression:
    """The weights of a Q-network that is being trained, and their optimizer."""

    def __init__(self, network: QNetwork, weights: Weights | None = None) -> None:
        self.network = network
        self._weights = weights
        self._optimizer = Adam()

    @property
    def steps(self) -> int:
        """The number of gradient steps so far."""
        return self._optimizer.steps

    @property
    def weights(self) -> Weights:
        return self.network.initial_weights if self._weights is None else self._weights

    def fit(
        self,
        inputs: Floats,
        known: Bools,
        targets: Floats,
        batch_size: int,
        learning_rate: float,
        scales: Normalization | None = None,
    ) -> None:
        """Take a gradient step on the squared error of each minibatch in turn.

        If a row has targets for several actions, the error in the differences between the actions
        gets most of the weight. The differences decide the policy, and with common random numbers
        they have far less noise.

        Args:
            inputs: (n, width) The encoded observations.
            known: (n, A) The actions that each row has a target for.
            targets: The target Q minus the normalization's offset, in the units of each head's
                reward or cost. It broadcasts to (n, heads, A).
            batch_size: The number of consecutive rows in a minibatch.
            learning_rate: Adam's learning rate.
            scales: The normalization under which the steps are taken. The default is the network's
                own normalization.
        """
        units = (scales or self.network.normalization).units
        scaled = np.empty((len(known), len(units), known.shape[1]), np.float32)
        scaled[:] = targets / np.where(units > 0, units, 1.0)[:, None]
        known = np.ascontiguousarray(known)
        slope = partial(_slope, _ADVANTAGE_WEIGHT)
        self.minimize(inputs, slope, (scaled, known), batch_size, learning_rate, scales)

    def fit_sums(
        self, inputs: Floats, columns: Ints, targets: Floats, batch_size: int, learning_rate: float
    ) -> None:
        """Take gradient steps as ``fit`` does, where an action's Q is a sum over its components.

        Each row has one action. ``columns`` is (n, parts), and holds the outputs that add up to
        that action's Q. ``targets`` is (n, heads).
        """
        units = self.network.normalization.units
        scaled = (targets / np.where(units > 0, units, 1.0)).astype(np.float32, order="C")
        self.minimize(inputs, _slope_of_sums, (scaled, columns), batch_size, learning_rate)

    def minimize(
        self,
        inputs: Floats,
        slope: Callable[..., Any],
        data: Sequence[Any],
        batch_size: int,
        learning_rate: float,
        scales: Normalization | None = None,
    ) -> None:
        """Take gradient steps as ``fit`` does, on any loss.

        ``slope(*data, outputs)`` gives the loss's derivative by a minibatch's outputs. Each array
        in ``data`` is first cut to the minibatch's rows.
        """
        network = self.network.scaled(self.weights)
        own = network.normalization
        slices = (slice(first, first + batch_size) for first in range(0, len(inputs), batch_size))
        minibatches = ((rows, partial(slope, *(each[rows] for each in data))) for rows in slices)
        network = network.rescaled(scales or own)
        network = network.trained(self._optimizer, inputs, minibatches, learning_rate)
        self._weights = network.rescaled(own).weights

    def state(self) -> State:
        return {"weights": self._weights, **vars(self._optimizer)}

    def restore(self, state: State) -> None:
        self._weights = state["weights"]
        self._optimizer = Adam(state["steps"], state["moments"])


@kernel
def _slope(weight: float, targets: Array, known: Bools, q: Array) -> Array:
    """Return the loss's derivative by ``q``. ``weight`` scales the advantages' squared errors."""
    n, heads, actions = q.shape
    slope = np.zeros_like(q)
    for i in range(n):
        for head in range(heads):
            common = 0.0
            count = 0
            for a in range(actions):
                if known[i, a]:
                    common = common + (q[i, head, a] - targets[i, head, a])
                    count = count + 1
            common = common / count
            scale = 2 / (count * n * heads)
            for a in range(actions):
                if known[i, a]:
                    own = q[i, head, a] - targets[i, head, a] - common
                    slope[i, head, a] = scale * (common + weight * own)
    return slope


@kernel
def _slope_of_sums(targets: Array, columns: Ints, q: Array) -> Array:
    n, heads, _ = q.shape
    slope = np.zeros_like(q)
    for i in range(n):
        for head in range(heads):
            error = -targets[i, head]
            for a in columns[i]:
                error += q[i, head, a]
            for a in columns[i]:
                slope[i, head, a] = 2 * error / (n * heads)
    return slope
