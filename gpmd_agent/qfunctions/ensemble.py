"""A Q-function or behaviour policy that is fitted to logged data, as a mean of several models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from gpmd_agent.problems.features import NetworkProblem
from gpmd_agent.qfunctions.additive import Additive
from gpmd_agent.qfunctions.network import QNetwork, Weights, lagrangian
from gpmd_envs.numerics.arrays import Array, Bools, Floats, State


@dataclass(frozen=True)
class Ensemble:
    """An ensemble of models. Calling it gives the Lagrangian Q, as calling a ``NetworkQ`` does.

    Attributes:
        members: The networks, each with its weights.
        multipliers: The Lagrange multipliers of the budgets.
        additive: For a log of single decisions, one additive model for the reward and one for each
            cost. The networks then predict only the reward.
        network_share: The weight with which the networks' mean is added to the reward's additive
            model.
    """

    members: Sequence[tuple[QNetwork, Weights]]
    multipliers: Floats
    additive: Sequence[Additive] = ()
    network_share: float = 1.0

    def __call__(self, inputs: Array) -> Floats:
        return lagrangian(self.heads(inputs), self.multipliers)

    def heads(self, inputs: Array) -> Floats:
        """Return the (n, heads, A) values of the reward and of each budget's cost."""
        outputs = [network.outputs(weights, inputs) for network, weights in self.members]
        if not self.additive:
            return np.mean(outputs, axis=0)
        heads = np.stack([model(inputs) for model in self.additive], axis=1)
        if outputs:
            heads[:, :1] += self.network_share * np.mean(outputs, axis=0)
        return heads

    def probabilities(self, inputs: Array) -> Floats:
        """Return the mean (n, A) action probabilities, for models whose outputs are logits."""
        logits = [network.outputs(x, inputs)[:, 0] for network, x in self.members]
        logits += [model(inputs) for model in self.additive]
        return softmax(logits, axis=2).mean(axis=0)

    def member(self, place: int) -> "Ensemble":
        return replace(self, members=[self.members[place]])

    def used_inputs(self, width: int) -> Bools:
        """Which of the ``width`` inputs the outputs depend on. A network uses them all."""
        by_networks = np.full(width, bool(self.members))
        return np.any([by_networks, *(x.used_inputs(width) for x in self.additive)], axis=0)

    def keeping(self, inputs: Bools) -> "Ensemble":
        """Return the ensemble on only the marked ``inputs``, which must include all used inputs."""
        return replace(self, additive=[model.keeping(inputs) for model in self.additive])

    def state(self) -> State:
        return {
            "members": [(x.normalization.units, x.value_scale, w) for x, w in self.members],
            "multipliers": self.multipliers,
            "additive": [model.state() for model in self.additive],
            "network_share": self.network_share,
        }

    @classmethod
    def restored(cls, state: State, problem: NetworkProblem, hidden: Sequence[int]) -> "Ensemble":
        members = []
        for units, value_scale, weights in state["members"]:
            network = QNetwork(problem, None, hidden, 0, len(units), value_scale)
            network.normalization.units = units
            members.append((network, weights))
        additive = list(map(Additive.restored, state["additive"]))
        return cls(members, state["multipliers"], additive, state["network_share"])
