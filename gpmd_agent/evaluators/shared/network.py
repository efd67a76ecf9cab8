"""The base class of estimators with a network. They differ in how they compute its targets."""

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

# The training history reports the error of the policy update, and any violation of a hard rule.
# Both are measured at this many recently visited states.
RECENT_STATES = 16
# With τ = 0, the first step size is this number divided by the typical reward, which makes the
# policy practically greedy.
_GREEDY = 1e9


# A normalization scale never falls below this share of its first value.
_LEAST_SCALE = 0.05
# If layer normalization bounds the outputs, inputs are clipped only at this many standard
# deviations.
_FURTHEST = 1e4


class NetworkEstimator(Estimator):
    """An estimator whose Q is a neural network. ``settings`` is a ``Network``."""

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
                "learned nothing; train for more steps, start episodes nearer to a reward, or add "
                "intermediate rewards"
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
        """The Q-function with the online network's weights."""
        return NetworkQ(self.network, self.regression.weights, lagrangian.multipliers)

    def _rescale(self, inputs: Floats, units: Floats) -> Normalization | None:
        """The normalization for the next gradient steps, or None to use the network's own.

        A good policy may stay in a small part of the states that the first policy saw, which the
        first scales resolve poorly. So gradient steps use scales from recent data. The network
        keeps its own normalization, so that old and new weights can be averaged.

        Args:
            inputs: (n, width) Recent inputs of the network.
            units: (heads,) The typical size of one step's reward and of each cost.
        """
        scales = Normalization(*self.problem.input_scales(inputs), units)
        plain = self.network.convertible
        if plain:  # Layer normalization bounds the outputs, so inputs need no clipping.
            scales.furthest = _FURTHEST
        own = self.network.normalization
        if not own.units[0]:
            # No nonzero reward had been seen, so Q is still zero, and replacing the network's
            # normalization does not change Q.
            self.network.normalization = own = replace(scales)
        own.units = np.where(own.units > 0, own.units, units)
        scales.std = np.maximum(scales.std, _LEAST_SCALE * own.std)
        scales.units = np.maximum(scales.units, _LEAST_SCALE * own.units)
        return scales if plain and own.units[0] else None

    def _averaging_eta(self, odds: float, tau: float, precision: float) -> float:
        first = 0.0 if precision else _GREEDY / (self.network.normalization.units[0] or 1.0)
        return averaging_eta(odds, tau, precision, first)
