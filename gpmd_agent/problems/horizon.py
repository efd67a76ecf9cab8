"""What takes the place of 1/(1 − γ) when γ = 1."""

import numpy as np

from gpmd_agent.oracle import Oracle
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.graph import can_last_forever
from gpmd_envs.numerics.linear import average, lookahead, policy_values


def longest_episode(mdp: TabularMDP, oracle: Oracle) -> float:
    """An upper bound on the expected length of an episode, over all allowed policies and starts."""
    if (endless := can_last_forever(mdp, oracle.lower, oracle.upper)).any():
        raise ValueError(
            "gamma = 1 needs every policy to end its episode, but from state "
            f"{mdp.states[int(endless.argmax())]!r} one can go on forever; use a gamma below 1 "
            "(a time limit does not count as an ending)"
        )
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
    raise ValueError("some policy's episodes are too long for gamma = 1; use a gamma below 1")
