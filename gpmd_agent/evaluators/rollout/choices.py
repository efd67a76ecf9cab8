"""Chooses the discrete actions that are rolled out in each state.

One rollout takes the policy's own action, and each further rollout changes one part of that action.
If all combinations of the parts are enumerated as one set of actions, an action has a single part,
so its changes are simply the other actions.
"""

from typing import NamedTuple

import numpy as np

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import Batch
from gpmd_envs.numerics.arrays import Array, Bools, Ints


class Changes(NamedTuple):
    """The first actions of the rollouts from n states.

    An action may have several discrete parts, as in ``MultiDiscrete``. The policy's (n, A) array of
    probabilities has one column for each value of each part. A column's Q is the value of giving
    that part that value, while the other parts follow the policy.

    Attributes:
        actions: (n, A) or (n, A, parts) For each column, the policy's own action, with the column's
            part set to the column's value.
        known: (n, A) The columns whose Q the rollouts measure.
        sources: (n, A) For each column, the column whose rollouts measure its Q. The columns of the
            policy's own action all share the same rollouts.
    """

    actions: Ints
    known: Bools
    sources: Ints

    @property
    def tried(self) -> Bools:
        """(n, A) Flags the entries of Q that get rollouts of their own, and do not reuse others."""
        return self.known & (self.sources == np.arange(self.known.shape[1]))

    @property
    def places(self) -> Ints:
        """For each entry of an (n, A) array, the flat index of the entry whose rollouts it uses."""
        n, columns = self.sources.shape
        return (self.sources + columns * np.arange(n)[:, None]).ravel()

    def shared(self, results: Array) -> Array:
        """Copy rollout results to all the entries that share those rollouts.

        ``results`` is (n, A, ...). Entry (i, a) of the output is ``results[i, sources[i, a]]``.
        """
        return results.reshape(-1, *results.shape[2:])[self.places].reshape(results.shape)


def likeliest_changes(
    policy: OraclePolicy, batch: Batch, count: int, rng: np.random.Generator
) -> Changes:
    """Choose at most ``count`` actions to roll out in each state of the ``batch``.

    One action is drawn from the policy, and is always included. Each of the others differs from it
    in one part. If the rules allow too many such alternatives, a random subset is drawn, which
    favours those with a higher probability or Q.
    """
    kind = policy.problem.spaces.actions
    n, width = batch.oracle.shape
    q = policy.q(batch.inputs)
    p = policy.at(batch, q).policy
    own = kind.drawn(p, rng.random)
    owners = np.arange(len(kind.part_sizes)).repeat(kind.part_sizes)
    columns = np.arange(width)
    by_part = own.reshape(n, -1)
    is_own = by_part[:, owners] == columns
    others = (batch.oracle.upper > 0) & ~is_own
    if count < most_changes(kind.part_sizes):
        lots = rng.exponential(size=(2, n, width))
        ranks = 1 + np.lexsort((lots[0], -q, -p, ~others)).argsort()
        others &= np.where(others, ranks * lots[1], np.inf).argsort().argsort() < count - 1
    actions = by_part[:, None].repeat(width, axis=1)
    actions[:, columns, owners] = columns
    sources = np.where(is_own, by_part[:, :1], columns)
    return Changes(actions.reshape(n, width, *own.shape[1:]), is_own | others, sources)


def most_changes(part_sizes: list[int]) -> int:
    """The number of actions that differ from a given action in at most one part."""
    return 1 + sum(part_sizes) - len(part_sizes)
