"""What the estimators with a network share. They differ in how they make its targets."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimator, Lagrangian, averaging_eta
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.qfunctions.inference import VALUE_SCALE
from gpmd_agent.qfunctions.network import NetworkQ, QNetwork
from gpmd_agent.qfunctions.regression import Regression
from gpmd_agent.qfunctions.scaled import Normalization
from gpmd_agent.sampling.base import Sampler
from gpmd_envs.numerics.arrays import Floats, State

# The number of recent states at which the history records the oracle's gap and any breach.
RECENT_STATES = 16
_GREEDY = 1e9  # With no penalty, a first step of this many typical rewards⁻¹ is as good as greedy.


# A scale never falls below this share of the first one.
_LEAST_SCALE = 0.05
# The standard deviations at which inputs are clipped, where layer normalization bounds the outputs.
_FURTHEST = 1e4


class NetworkEstimator(Estimator):
    """``settings`` are a ``Network``'s."""

    problem: FeatureProblem

    def __init__(self, settings: Any, sampler: Sampler, value_scale: float = VALUE_SCALE) -> None:
        super().__init__(sampler)
        self.settings = settings
        self.network = QNetwork(
            self.problem, settings.features, settings.hidden, sampler.seed, value_scale=value_scale
        )
        self.zero_q = NetworkQ.zero(self.network)
        self.regression = Regression(self.network)

    def warning(self) -> str | None:
        if self.regression.steps and not self.network.normalization.units[0]:
            return (
                f"every reward in {self.counter.steps:,} steps was zero, so the network has "
                "learned nothing; give more steps, starts nearer to a reward, or rewards on the way"
            )
        return None

    def state(self) -> State:
        regression = self.regression.state()
        parts = {"network": self.network.state(regression["weights"]), "regression": regression}
        return super().state() | parts

    def restore(self, state: State) -> None:
        super().restore(state)
        self.network.restore(state["network"])
        self.regression.restore(state["regression"])

    def _q(self, lagrangian: Lagrangian) -> NetworkQ:
        """That of the online network."""
        return NetworkQ(self.network, self.regression.weights, lagrangian.multipliers)

    def _rescale(self, inputs: Floats, units: Floats) -> Normalization | None:
        """The normalization to take gradient steps under, from inputs and each head's typical step.

        A good policy may keep to a small part of what the first one saw, which the first scales
        could not resolve. The network's own are kept, so that old and new weights can be averaged.
        """
        scales = Normalization(*self.problem.input_scales(inputs), units)
        plain = self.network.convertible
        if plain:  # Its layer normalization bounds the outputs, so inputs need no clipping.
            scales.furthest = _FURTHEST
        own = self.network.normalization
        if not own.units[0]:  # Until a reward is seen, Q is zero.
            self.network.normalization = own = replace(scales)
        own.units = np.where(own.units > 0, own.units, units)
        scales.std = np.maximum(scales.std, _LEAST_SCALE * own.std)
        scales.units = np.maximum(scales.units, _LEAST_SCALE * own.units)
        return scales if plain and own.units[0] else None

    def _averaging_eta(self, odds: float, tau: float, precision: float) -> float:
        first = 0.0 if precision else _GREEDY / (self.network.normalization.units[0] or 1.0)
        return averaging_eta(odds, tau, precision, first)
