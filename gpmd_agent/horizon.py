"""What takes the place of 1/(1 − γ) when γ = 1."""

import numpy as np
from scipy import sparse

from gpmd_agent.oracle import Oracle
from gpmd_envs.arrays import Bools, Floats, Ints
from gpmd_envs.compiled import kernel
from gpmd_envs.linear import average, lookahead, policy_values
from gpmd_envs.mdp import TabularMDP


def longest_episode(mdp: TabularMDP, oracle: Oracle) -> float:
    """An upper bound on the expected length of an episode, over all allowed policies and starts."""
    if (endless := _can_last_forever(mdp, oracle)).any():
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


def _can_last_forever(mdp: TabularMDP, oracle: Oracle) -> Bools:
    indptr, targets, _, _ = mdp.dynamics
    shape = mdp.rewards.size, mdp.n_states + 1
    into = sparse.csr_array(
        (np.ones(len(targets), bool), targets.view(np.int32), indptr), shape
    ).tocsc()
    lower, upper = (np.array(bound).ravel() for bound in (oracle.lower, oracle.upper))
    alive = _peel(
        into.indptr.astype(np.int64), into.indices.astype(np.int64), lower, upper, mdp.n_states
    )
    return alive & ~mdp.terminal


@kernel
def _peel(indptr: Ints, sources: Ints, lower: Floats, upper: Floats, states: int) -> Bools:
    """Work back from the ending, removing states whose safe actions cannot hold all the mass."""
    actions = len(upper) // states
    room = upper.reshape(states, actions).sum(axis=1)
    alive, safe = np.ones(states, np.bool_), np.ones(len(upper), np.bool_)
    removed = [states]
    while removed:
        target = removed.pop()
        for pair in sources[indptr[target] : indptr[target + 1]]:
            s = pair // actions
            if safe[pair] and alive[s]:
                safe[pair] = False
                room[s] -= upper[pair]
                if room[s] < 1 - 1e-12 or lower[pair] > 0:
                    alive[s] = False
                    removed.append(s)
    return alive
