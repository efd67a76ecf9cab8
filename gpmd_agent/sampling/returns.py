"""Multi-step returns. One recursion computes Monte-Carlo, n-step and tree-backup returns."""

import numpy as np

from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel


@kernel
def multistep_returns(
    rewards: Floats, discounts: Floats, next_v: Floats, following: Ints, traces: Floats, q: Floats
) -> Floats:
    """The off-policy return of Munos et al. (2016) from each of n steps.

    With u as the step that follows step t in its episode:

        G[t] = rewards[t] + discounts[t]·(next_v[t] + traces[u]·(G[u] − q[u]))

    Args:
        rewards: (n,)
        discounts: (n,) γ, and 0 where the episode terminates.
        next_v: (n,) The value of the state that each step leads to.
        following: (n,) The index u > t of the episode's next step, or 0 where the return stops.
        traces: (n,) The trace coefficient of each step. The choice λπ(a|s) gives tree backup
            (Precup, Sutton and Singh, 2000).
        q: (n,) The value of each step's action.
    """
    returns = np.empty(len(rewards))
    for t in range(len(returns) - 1, -1, -1):
        u = following[t]
        correction = traces[u] * (returns[u] - q[u]) if u else 0.0
        returns[t] = rewards[t] + discounts[t] * (next_v[t] + correction)
    return returns


def on_policy_returns(
    rewards: Floats, discounts: Floats, penalties: Floats, lengths: Ints, last_v: Floats
) -> Floats:
    """The regularized return from the first step of each of m trajectories, laid end to end.

    As in Q, the first step's own penalty is left out.

    Args:
        rewards: (n,)
        discounts: (n,) γ, and 0 where the episode terminates.
        penalties: (n,) τh of the policy in the state that each step is taken in.
        lengths: (m,) The number of steps in each trajectory, which is at least one.
        last_v: (m,) The value of each trajectory's last state, from which its return bootstraps.
    """
    n = len(rewards)
    ends = np.cumsum(lengths)
    following = np.arange(1, n + 1)
    next_v = -np.roll(penalties, -1)
    following[ends - 1] = 0
    next_v[ends - 1] = last_v
    returns = multistep_returns(rewards, discounts, next_v, following, np.ones(n), np.zeros(n))
    return returns[ends - lengths]
