"""Fits a network to targets for Q, wherever those came from."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpmd_agent.qfunctions.network import Normalization, QNetwork, Weights
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State
from gpmd_envs.numerics.compiled import kernel

# Adam's decay of the mean gradient. Its settings are those of Kingma and Ba (2015).
_BETA_1 = 0.9
# Its decay of the mean square.
_BETA_2 = 0.999
# Is added to the root of that.
_EPSILON = 1e-8


# Of the error that a row's actions do not have in common.
# At 1, criss-cross has a gap of 121% for 5% (ablations.py).
_ADVANTAGE_WEIGHT = 30.0


class Regression:
    """The online network's weights, and Adam's state.

    Adam is written out on the one vector of weights: ``torch.optim`` takes seconds to import, and
    its bookkeeping for a step takes longer than the step.
    """

    def __init__(self, network: QNetwork, weights: Weights | None = None) -> None:
        self.network = network
        self.steps = 0
        self._weights = weights
        self._moments: Any = None  # (2, weights) The running means of the gradient and its square.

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
        """Take a gradient step on the squared error of each ``batch_size`` rows in turn.

        Where a row has targets for several actions, the error of their differences counts most:
        those decide the policy, and with common random numbers they have far less noise.

        Args:
            inputs: (n, width) observations.
            known: (n, A) The actions that each row has a target for.
            targets: Their Q less the offset, in each head's units. It broadcasts to (n, heads, A).
            batch_size: The rows of one step.
            learning_rate: Adam's.
            scales: The steps are taken under this normalization, if not the network's own.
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
        """The same for one action a row, whose Q is the sum of its (n, components) ``columns``."""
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
        """The same for any loss. ``slope(*data, outputs)`` is its derivative on a batch's rows."""
        network = self.network
        normalization = scales or self.network.normalization
        weights = network.converted(self.weights.copy(), network.normalization, normalization)
        standardized = normalization.standardized(inputs)
        if self._moments is None:
            self._moments = np.zeros((2, len(weights)), np.float32)
        gradient = np.zeros_like(weights)
        differentiate = self.network.backend.differentiator(weights, gradient)
        for first in range(0, len(inputs), batch_size):
            rows = slice(first, first + batch_size)
            differentiate(standardized[rows], partial(slope, *(each[rows] for each in data)))
            self.steps += 1
            adam_step(weights, gradient, self._moments, self.steps, learning_rate)
        if not np.isfinite(weights).all():
            self._moments = None
            raise ValueError("the network's weights are no longer finite; lower its learning_rate")
        self._weights = network.converted(weights, normalization, network.normalization)

    def state(self) -> State:
        return {"weights": self._weights, "moments": self._moments, "steps": self.steps}

    def restore(self, state: State) -> None:
        self._weights = state["weights"]
        self._moments = state["moments"]
        self.steps = state["steps"]


@kernel
def _slope(weight: float, targets: Array, known: Bools, q: Array) -> Array:
    """The derivative of the loss by ``q``, with that ``weight`` on the advantages' errors."""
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


@partial(kernel, fastmath={"contract", "arcp"})
def adam_step(
    weights: Array, gradient: Array, moments: Array, step: int, learning_rate: float
) -> None:
    correction = (1 - _BETA_2**step) ** 0.5
    mean = moments[0]
    square = moments[1]
    rate = np.float32(learning_rate * correction / (1 - _BETA_1**step))
    epsilon = np.float32(_EPSILON * correction)
    tiny = np.float32(1e-18)
    for i in range(len(weights)):
        slope = gradient[i] + tiny  # Keeps a dead unit's moments from the slow subnormal range.
        mean[i] += np.float32(1 - _BETA_1) * (slope - mean[i])
        square[i] += np.float32(1 - _BETA_2) * (slope * slope - square[i])
        weights[i] -= rate * mean[i] / (np.sqrt(square[i]) + epsilon)
