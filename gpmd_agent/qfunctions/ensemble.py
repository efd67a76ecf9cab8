"""Several networks whose outputs are averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from gpmd_agent.problems.features import NetworkProblem
from gpmd_agent.qfunctions.network import QNetwork, Weights, lagrangian
from gpmd_envs.numerics.arrays import Array, Floats, State


@dataclass(frozen=True)
class Ensemble:
    """Called, it gives the Lagrangian Q, as a ``NetworkQ`` does."""

    members: Sequence[tuple[QNetwork, Weights]]
    multipliers: Floats

    def __call__(self, inputs: Array) -> Floats:
        return lagrangian(self.heads(inputs), self.multipliers)

    def heads(self, inputs: Array) -> Floats:
        """(n, heads, A)"""
        return np.mean([network.outputs(x, inputs) for network, x in self.members], axis=0)

    def probabilities(self, inputs: Array) -> Floats:
        """(n, A), where the outputs are logits."""
        logits = [network.outputs(x, inputs)[:, 0] for network, x in self.members]
        return softmax(logits, axis=2).mean(axis=0)

    def member(self, place: int) -> "Ensemble":
        return replace(self, members=[self.members[place]])

    def state(self) -> State:
        members = [(x.normalization.units, x.value_scale, weights) for x, weights in self.members]
        return {"members": members, "multipliers": self.multipliers}

    @classmethod
    def restored(cls, state: State, problem: NetworkProblem, hidden: Sequence[int]) -> "Ensemble":
        members = []
        for units, value_scale, weights in state["members"]:
            network = QNetwork(problem, None, hidden, 0, len(units), value_scale)
            network.normalization.units = units
            members.append((network, weights))
        return cls(members, state["multipliers"])
