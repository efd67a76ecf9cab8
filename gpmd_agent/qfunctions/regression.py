"""Fits a network to targets for Q, wherever those came from."""

from typing import Any

import numpy as np
import torch

from gpmd_agent.qfunctions.module import NOT_FINITE, own_modes
from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_envs.numerics.arrays import Floats, Ints, State

_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-8  # Adam's usual settings (Kingma and Ba, 2015).


class Regression:
    """The online network's weights, and Adam's state.

    Adam is written out on the one vector of weights: ``torch.optim`` takes seconds to import, and
    its bookkeeping for a step takes longer than the step.
    """

    def __init__(self, network: QNetwork) -> None:
        self.network, self.steps = network, 0
        self._weights: Weights | None = None
        self._moments: Any = None  # (2, weights) The running means of the gradient and its square.

    @property
    def weights(self) -> Weights:
        return self.network.module.initial_weights if self._weights is None else self._weights

    @own_modes()
    def fit(
        self, inputs: Floats, actions: Ints, targets: Floats, batch_size: int, learning_rate: float
    ) -> None:
        """Take a gradient step on the squared error of each ``batch_size`` rows in turn.

        Args:
            inputs: (n, width) observations.
            actions: (n,) The action of each row.
            targets: (n, heads) Its Q, in each head's own units.
            batch_size: The rows of one step.
            learning_rate: Adam's.
        """
        module, normalization = self.network.module, self.network.normalization
        units = np.where(normalization.units > 0, normalization.units, 1.0)
        taken = np.arange(self.network.actions) == actions[:, None, None]
        columns = (
            normalization.standardized(inputs),
            (targets / units).astype(np.float32)[:, :, None],
            taken * np.float32(2 / (batch_size * len(units))),
        )
        module.load(self.weights)
        if self._moments is None:
            self._moments = np.zeros((2, len(self.weights)), np.float32)
        mean, square = torch.from_numpy(self._moments)
        for x, y, weight in zip(
            *(torch.from_numpy(c).split(batch_size) for c in columns), strict=True
        ):
            module.gradient.zero_()
            q = module.forward(x)
            q.backward((q.detach() - y) * weight)
            self.steps += 1
            mean.lerp_(module.gradient, 1 - _BETA_1)
            square.mul_(_BETA_2).addcmul_(module.gradient, module.gradient, value=1 - _BETA_2)
            correction = (1 - _BETA_2**self.steps) ** 0.5
            rate = learning_rate * correction / (1 - _BETA_1**self.steps)
            module.weights.addcdiv_(mean, square.sqrt().add_(_EPSILON * correction), value=-rate)
        if not np.isfinite(weights := module.weights.numpy().copy()).all():
            self._moments = None
            module.load(self.weights)
            if not module.forward(torch.from_numpy(columns[0])).isfinite().all():
                raise ValueError(NOT_FINITE)
            raise ValueError("the network's weights are no longer finite; lower its learning_rate")
        self._weights = weights

    def state(self) -> State:
        return {"weights": self._weights, "moments": self._moments, "steps": self.steps}

    def restore(self, state: State) -> None:
        self._weights, self._moments, self.steps = (
            state["weights"],
            state["moments"],
            state["steps"],
        )
