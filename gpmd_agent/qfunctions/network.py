"""Q as a neural network."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import PRECISE, NoTable, OraclePolicy
from gpmd_agent.problems.candidates import CandidateProblem
from gpmd_agent.problems.features import NetworkProblem
from gpmd_agent.qfunctions.base import QFunction
from gpmd_agent.qfunctions.convolutions import convolutions
from gpmd_agent.qfunctions.inference import VALUE_SCALE, PlainNetwork
from gpmd_agent.qfunctions.scaled import Backend, Normalization, ScaledNetwork
from gpmd_agent.qfunctions.sets import SetNetwork
from gpmd_agent.regularizers.tables import Absent
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.numerics.compiled import one_blas_thread

if TYPE_CHECKING:
    from gpmd_agent.qfunctions.module import DuelingModule

Weights = NDArray[np.float32]
# The network's outputs are multiplied by a scale to give Q in reward units. A policy's temperature
# below this share of that scale is treated as zero, because the outputs are in single precision and
# cannot resolve such small differences in Q.
_NEGLIGIBLE = 1e-8


def _own_backend(
    problem: NetworkProblem, hidden: Sequence[int], heads: int, value_scale: float
) -> PlainNetwork | SetNetwork:
    """Choose the architecture that is used if the user gives no ``features``."""
    if isinstance(problem, CandidateProblem):
        return SetNetwork(problem.row_inputs, problem.context_inputs, hidden, heads, value_scale)
    first = convolutions(problem.shape) if problem.image else []
    return PlainNetwork(problem.width, hidden, heads, len(problem.axes.actions), value_scale, first)


class QNetwork:
    """The architecture and the normalization that all Q-functions of a run share.

    The network has one head for the reward, and one for each budget's cost.
    """

    def __init__(
        self,
        problem: NetworkProblem,
        features: object,
        hidden: Sequence[int],
        seed: int,
        heads: int | None = None,
        value_scale: float = VALUE_SCALE,
    ) -> None:
        self.heads = heads or 1 + len(problem.objective.budgets)
        self.actions = len(problem.axes.actions)
        self.value_scale = value_scale
        self.problem = problem
        self.normalization = Normalization(units=np.zeros(self.heads))
        self._features = None if problem.image else features
        self._hidden = hidden
        self._seed = seed
        self._own = _own_backend(problem, hidden, self.heads, value_scale)
        # Whether the weights can be adjusted to new scales for the inputs and the outputs, so that
        # the network still computes the same Q.
        self.convertible = self._features is None and self._own.rescalable
        self.has_features = not (self._features is None or isinstance(features, Absent))
        # What was saved of the user's features module. It is kept so that an agent that was loaded
        # without the module can be saved again.
        self._saved_features: State | None = None
        if self.has_features:
            # Build the module now, so that a wrong input shape raises an error before any training.
            _ = self.module

    def fit_inputs(self) -> None:
        """Rebuild the untrained network for a wider input, after one-hot inputs were added."""
        self._own = _own_backend(self.problem, self._hidden, self.heads, self.value_scale)
        self.normalization = Normalization(units=np.zeros(self.heads))
        vars(self).pop("initial_weights", None)

    @cached_property
    def module(self) -> "DuelingModule":
        """The network in torch, which is only needed for the user's own ``features``.

        A saved agent can be loaded without its ``features``. The error comes only when this
        property is read.
        """
        if isinstance(self._features, Absent):
            self._features()
        from gpmd_agent.qfunctions.module import DuelingModule

        return DuelingModule(
            "cnn" if self.problem.image else self._features,
            self.problem.shape,
            self._hidden,
            self.heads,
            self.actions,
            self._seed,
            self.value_scale,
        )

    @property
    def backend(self) -> "PlainNetwork | SetNetwork | DuelingModule":
        """The implementation that computes the outputs and the gradients."""
        return self._own if self._features is None else self.module

    @cached_property
    def initial_weights(self) -> Weights:
        """Random weights whose outputs are zero. The seed determines them."""
        if self._features is None:
            return self._own.initial_weights(np.random.default_rng(self._seed))
        return self.module.initial_weights

    def on(self, problem: CandidateProblem) -> "QNetwork":
        """Return a network that takes the same weights, for another number of candidate actions."""
        old = cast(CandidateProblem, self.problem)
        network = QNetwork(problem, None, self._hidden, self._seed, self.heads, self.value_scale)
        mean = np.zeros(problem.width)
        std = np.ones(problem.width)
        for new, own in ((mean, self.normalization.mean), (std, self.normalization.std)):
            own = np.broadcast_to(own, old.width)
            new[problem.row_inputs] = own[old.row_inputs[0]]
            new[problem.context_inputs] = own[old.context_inputs]
        network.normalization = replace(self.normalization, mean=mean, std=std)
        return network

    def threads(self) -> AbstractContextManager[object]:
        """Return a context manager that limits the number of threads during training."""
        return one_blas_thread() if self._features is None else self.module.threads()

    def scaled(self, weights: Weights) -> ScaledNetwork[Backend]:
        """Return the network with these ``weights``, under the current normalization."""
        return ScaledNetwork(self.backend, weights, self.normalization)

    def shifted(self, weights: Weights, shifts: Floats) -> Weights:
        """Return weights whose outputs are higher by the (heads, A) ``shifts`` at every input."""
        shifts = shifts / self.normalization.units[:, None]
        biases = np.column_stack([shifts.mean(axis=1) / self.value_scale, shifts]).ravel()
        weights = weights.copy()
        weights[-len(biases) :] += biases
        return weights

    def outputs(self, weights: Weights, inputs: Floats) -> Floats:
        """Return the (n, heads, A) outputs, with each head in the units of its reward or cost."""
        if not (len(weights) and len(inputs)):
            return np.zeros((len(inputs), self.heads, self.actions))
        standardized = self.normalization.standardized(inputs)
        precise = PRECISE.get() and self._features is None
        network = self.scaled(weights)
        return network.at_standardized(standardized.astype(float) if precise else standardized)

    def state(self, weights: Weights | None) -> State:
        """Return the normalization, and what identifies the user's features module, for saving.

        ``weights`` are trained weights. The module's outputs under them are saved, so that loading
        can check that it was given the same module.
        """
        if self.has_features and weights is not None:
            probe = {"weights": weights, "outputs": self.module.probe(weights)}
            self._saved_features = {"constants": self.module.constants(), **probe}
        return {"normalization": vars(self.normalization), "features": self._saved_features}

    def restore(self, state: State) -> None:
        self.normalization = Normalization(**state["normalization"])
        saved = state["features"]
        self._saved_features = saved
        if self.has_features and saved:
            self.module.load_constants(saved["constants"])
            outputs = self.module.probe(saved["weights"])
            if not np.allclose(outputs, saved["outputs"], 1e-3, 1e-4, equal_nan=True):
                raise ValueError(
                    "the features module does not compute what the saved one did; give the module "
                    "that the agent was trained with, and keep anything random in it as a "
                    "parameter or a buffer"
                )


@dataclass(frozen=True, eq=False)
class NetworkQ(QFunction):
    """The Lagrangian Q: the reward's Q, minus each cost's Q times its Lagrange multiplier.

    ``mixed`` averages the weights of two networks, which only approximates the average of their
    outputs. If ``weights`` is empty, Q is zero everywhere.
    """

    network: QNetwork
    weights: Weights
    multipliers: Floats

    @classmethod
    def zero(cls, network: QNetwork) -> "NetworkQ":
        return cls(network, np.zeros(0, np.float32), np.zeros(network.heads - 1))

    def __call__(self, inputs: Floats) -> Floats:
        return self.lagrangian(self.network.outputs(self.weights, inputs))

    def on(self, problem: CandidateProblem) -> "NetworkQ":
        return replace(self, network=self.network.on(problem))

    def lagrangian(self, heads: Floats) -> Floats:
        """Combine the (n, heads, A) outputs into the (n, A) Lagrangian Q.

        Advantage learning widens each action's gap to the best action. This method shrinks the gaps
        back to their true size, and keeps the best action's value.
        """
        q = lagrangian(heads, self.multipliers)
        share = self.network.normalization.advantage_learning
        return q + share * (q.max(axis=1, keepdims=True) - q) if share else q

    def mixed(self, other: "NetworkQ", share: float) -> "NetworkQ":
        weights = self.weights + np.float32(share) * (other.weights - self.weights)
        multipliers = self.multipliers + share * (other.multipliers - self.multipliers)
        return NetworkQ(self.network, weights, multipliers)

    def policy(
        self,
        problem: NetworkProblem,
        temperature: float,
        tolerance: float,
        choice: Choice | None = None,
    ) -> OraclePolicy:
        inputs, oracle = problem.recent
        if temperature < _NEGLIGIBLE * self.network.normalization.units[0]:
            # The policy update is several times as fast at a temperature of zero.
            temperature = 0.0
        choice = choice or oracle.maximize(self(inputs), temperature, tolerance)
        return OraclePolicy(problem, choice, self, temperature, tolerance)

    @property
    def table(self) -> Floats:
        if self.network.problem.seen is None:
            raise NoTable
        return self(self.network.problem.seen_inputs())

    def state(self) -> State:
        return {"weights": self.weights, "multipliers": self.multipliers}

    def restored(self, state: State) -> "NetworkQ":
        return NetworkQ(self.network, state["weights"], state["multipliers"])


def lagrangian(heads: Floats, multipliers: Floats) -> Floats:
    """Return the (n, A) reward head minus the ``multipliers`` times the cost heads.

    ``heads`` is (n, heads, A), with the reward first.
    """
    return heads[:, 0] - multipliers @ heads[:, 1:] if len(multipliers) else heads[:, 0]
