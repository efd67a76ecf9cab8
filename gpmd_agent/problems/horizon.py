"""What takes the place of 1/(1 − γ) when γ = 1."""

import math

import numpy as np

from gpmd_agent.oracle import Oracle
from gpmd_envs.models.graph import Graph
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.linear import average, lookahead, policy_values


def longest_episode(mdp: Model, oracle: Oracle) -> float:
    """A bound on the expected length of an episode under any allowed policy, or infinity."""
    if Graph(mdp.dynamics, oracle.lower, oracle.upper).closed_pairs(mdp.playable).any():
        return math.inf
    greedy, step = oracle.with_terms(oracle.terms.scaled(0)), mdp.playable.astype(float)
    length = np.zeros(mdp.n_states)
    for _ in range(1000):
        q = lookahead(mdp.dynamics, step, length, 1.0)
        policy = greedy.maximize(q, 0.0, 0.0).policy
        # If no step can add more than `excess` to `length`, none exceeds length / (1 − excess).
        excess = float((average(policy, q) - length).max())
        if excess < 1e-3:
            return float(length.max()) / (1 - max(excess, 0.0))
        length = policy_values(mdp.dynamics, policy, step.max(axis=1), 1.0, length, 1e-6)
        if not length.max() < 1e12:
            break
    return math.inf
