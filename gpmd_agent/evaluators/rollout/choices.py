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

    A is the number of columns in the policy's table of probabilities.

    A column stands for one value of one part. Its Q is the value of taking that value in that part,
    while the other parts follow the policy.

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
        """(n, A) The columns that are rolled out."""
        return self.known & (self.sources == np.arange(self.known.shape[1]))

    @property
    def places(self) -> Ints:
        """The ``sources``, as indices into a flattened (n, A) array."""
        n, columns = self.sources.shape
        return (self.sources + columns * np.arange(n)[:, None]).ravel()

    def shared(self, results: Array) -> Array:
        """Fill each column of the (n, A, ...) ``results`` from the column in ``sources``."""
        return results.reshape(-1, *results.shape[2:])[self.places].reshape(results.shape)


def likeliest_changes(
    policy: OraclePolicy, batch: Batch, count: int, rng: np.random.Generator
) -> Changes:
    """Choose at most ``count`` actions to roll out in each state of the ``batch``.

    The policy's own action is always among them. If the rules allow more changes than that, the
    changes are drawn at random, and those with a higher probability or Q are favoured.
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
