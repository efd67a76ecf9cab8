"""Problems whose model is known."""

import math
from collections.abc import Hashable
from copy import copy
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.checks import require_memory
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.graph import Graph
from gpmd_envs.models.model import Model
from gpmd_envs.models.views import ending_where_idle, ending_where_spent
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.numerics.linear import average, lookahead, policy_values


class ModelProblem(TabularProblem):
    """A problem with a known model."""

    tag = "model"
    model: TabularMDP

    def __init__(
        self,
        model: TabularMDP,
        objective: Objective,
        spaces: Spaces | None = None,
        total: bool = True,
    ) -> None:
        """Set up the problem, and raise an error if the rules are infeasible.

        ``total`` matters only if γ = 1. It is True if the objective is then an episode's total
        reward, and False if the objective is a finite-horizon sum or a long-run average.
        """
        mdp, gamma = _in_equal_steps(model, objective)
        mdp = ending_where_idle(mdp) if gamma == 1 and total else mdp
        require_memory(100.0 * mdp.rewards.size, f"solving {mdp}")
        spaces = spaces or Spaces.of_labels(mdp.states, mdp.actions)
        super().__init__(spaces, objective, mdp.available, mdp.terminal)
        self.gamma = gamma
        # ``blank`` flags the states in which a KL penalty's reference policy is zero for every
        # action, so that no action can be taken there. If no more reward can be reached from such a
        # state, the state is made terminal.
        if self.terms.blank.any():
            mdp = ending_where_spent(mdp, self.terms.at(self.states).blank[:, 0])
            self.terminal = mdp.terminal
        self.mdp = mdp
        self.model = model
        self.rewards = mdp.rewards
        _ = self.oracle  # Building the oracle now reports infeasible rules before any work.

    @classmethod
    def of(cls, env: gym.Env, objective: Objective) -> "ModelProblem":
        spaces = Spaces.of_env(env, listed=True, levels=objective.action_levels)
        return cls(TabularMDP.from_env(env), objective, spaces)

    @cached_property
    def fingerprint(self) -> int:  # type: ignore[override]
        return fingerprint_of(self.model, self.objective)

    @cached_property
    def horizon(self) -> float:
        return super().horizon if self.gamma < 1 else longest_episode(self.mdp, self.oracle)

    def lacks_mask(self, key: Hashable) -> bool:
        """Return False: the model has every state's mask, so no caller needs to supply one."""
        return False

    def variant(
        self,
        rewards: Floats,
        terms: Terms | None = None,
        gamma: float | None = None,
        mdp: Model | None = None,
    ) -> "ModelProblem":
        """Return a copy of the problem with another objective on the same states.

        ``terms`` holds the coefficients of the new regularizer. Its bounds on the action
        probabilities must be the same as those of this problem's regularizer.
        """
        other = copy(self)
        other.rewards = rewards
        other.mdp = mdp or self.mdp
        other._oracle = self.oracle if terms is None else self.oracle.with_terms(terms)
        if gamma is not None:
            other.gamma = gamma
            other.horizon = 1 / (1 - gamma)
        if mdp is not None:
            other._oracle = Oracle(other.oracle.terms, self.states, mdp.n_actions, mdp.terminal)
        return other


class DetachedProblem(TabularProblem):
    """A ``ModelProblem`` that was loaded from a file, and does not have its model yet.

    A saved file holds only a checksum of the model. ``attached`` takes the model from an
    environment, and compares it with that checksum.
    """

    tag = ModelProblem.tag
    ready = False

    def __init__(self, content: State, objective: Objective) -> None:
        spaces = Spaces.restored(content, listed=True)
        super().__init__(spaces, objective, content["available"], content["terminal"])
        self.fingerprint = content["fingerprint"]

    def attached(self, env: Any, replaced: bool = False) -> ModelProblem:
        spaces = self.spaces.attached(env)
        mdp = TabularMDP.from_env(env)
        if fingerprint_of(mdp, self.objective) != self.fingerprint:
            raise ValueError(
                "the environment's model is not the one that the agent was trained on; make it "
                "with the same arguments, or load the agent without an environment just to predict"
            )
        return ModelProblem(mdp, self.objective, spaces)


def _in_equal_steps(model: Model, objective: Objective) -> tuple[Model, float]:
    """Return a model and a constant discount per step that give the values of ``objective``.

    If the objective discounts by the steps' durations, the discount differs between steps. The
    model is then converted into an equivalent model in which every step has the same discount.
    """
    if objective.duration is None:
        return model, objective.gamma
    if model.durations is None:
        raise ValueError(
            "the agent was trained with its model's durations, but this model has none; give the "
            "model the same durations="
        )
    return model.discounted_by_time(objective.gamma)


def fingerprint_of(model: Model, objective: Objective) -> int:
    """Return a checksum of the model, which covers the durations if the objective uses them."""
    return _in_equal_steps(model, objective)[0].fingerprint


def longest_episode(mdp: Model, oracle: Oracle) -> float:
    """A bound on the expected length of an episode under any allowed policy, or infinity."""
    if Graph(mdp.dynamics, oracle.lower, oracle.upper).closed_pairs(mdp.playable).any():
        return math.inf
    greedy = oracle.with_terms(oracle.terms.scaled(0))
    step = mdp.playable.astype(float)
    length = np.zeros(mdp.n_states)
    for _ in range(1000):
        q = lookahead(mdp.dynamics, step, length, 1.0)
        policy = greedy.maximize(q, 0.0, 0.0).policy
        # If a Bellman backup adds at most `excess` to `length`, then no policy's expected episode
        # length exceeds length / (1 − excess).
        excess = float((average(policy, q) - length).max())
        if excess < 1e-3:
            return float(length.max()) / (1 - max(excess, 0.0))
        length = policy_values(mdp.dynamics, policy, step.max(axis=1), 1.0, length, 1e-6)
        if not length.max() < 1e12:
            break
    return math.inf
