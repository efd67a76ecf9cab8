"""The regression targets of recent iterations.

A target is a mean return plus the discounted values of its rollouts' last states. Stale values make
learning oscillate, so they are recomputed at each iteration if that takes little enough time. The
returns are not recomputed, and remain those of the policy that played them. For rollouts of one
step and an action of one part, the targets are then exact for the current policy too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gpmd_agent.evaluators.rollout.branching import Branched
from gpmd_agent.evaluators.rollout.choices import Changes
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_envs.numerics.arrays import Array, Bools, Floats, State
from gpmd_envs.simulation.batches import StateBatch, distinct

# The targets of this many iterations are always kept.
_FEWEST_KEPT = 12
# The targets of up to this share of all iterations so far are kept. The policy changes ever more
# slowly, so old targets stay useful for longer, and the network can average over more of the noise.
_KEPT_SHARE = 0.4
# A target bootstraps from the values of its rollouts' last states. If there are too many of those
# states to recompute their values at each iteration, at most this many iterations are kept. The
# number was chosen on scripts/problems/structure.py, where keeping 12 left too much noise.
_MOST_STALE = 40
# The targets of further iterations are kept too, as long as their bootstrap values are still
# recomputed and the kept iterations have at most this many rollouts in total.
_FEW_ROLLOUTS = 200_000
# _KEPT_SHARE keeps more than _MOST_STALE iterations only while their sparse matrices,
# ``_IterationTargets.weights``, have at most this many nonzero entries in total.
_MOST_WEIGHTS = 3e6
# The most distinct last states whose values are recomputed in an iteration.
_MOST_RENEWED = 40_000
# The values of the rollouts' last states are recomputed at each iteration. The number of those
# states times the number of the network's inputs is at most this.
_MOST_ENTRIES = 2e7


@dataclass
class _IterationTargets:
    """The regression targets of one iteration.

    State values are stored without ``Normalization.offset``, which is the constant that the network
    adds to its outputs.
    """

    inputs: Floats  # (n, width)
    allowed: Bools  # (n, A)
    returns: Floats  # (n, A, heads) The mean returns. The heads are the reward and then each cost.
    # (n, A) The mean, over the rollouts, of the discount that applies to the last state's value.
    discounts: Floats
    future: Floats  # (n, A, heads) The mean discounted value of the rollouts' last states.
    rollouts: int
    # The distinct last states, or None once their values are no longer recomputed.
    ends: StateBatch | None
    weights: Any  # The sparse (n·A, ends) matrix that maps the values of ``ends`` to ``future``.


class Targets:
    def __init__(self) -> None:
        self._blocks: list[_IterationTargets] = []  # The newest first.

    def __len__(self) -> int:
        return sum(len(block.inputs) for block in self._blocks)

    def add(
        self,
        inputs: Floats,
        changes: Changes,
        new: Branched,
        policy: OraclePolicy,
        q: NetworkQ,
        tau: float,
        iteration: int,
    ) -> None:
        """Add an iteration's rollouts, and bootstrap the new and the recent targets from ``q``."""
        n, actions, m, _ = new.returns.shape
        ends, rows = distinct(new.ends)
        weights = sparse.csr_array(
            (new.discounts / m, (new.places // m, rows)), (n * actions, len(ends))
        )[changes.places]
        discounts = weights.sum(axis=1).reshape(n, actions)
        means = changes.shared(new.returns.mean(axis=2))
        columns = inputs, changes.known, means, discounts, 0 * means
        blocks = [_IterationTargets(*columns, n * actions * m, ends, weights), *self._blocks]
        _renew(blocks, policy, q, tau)
        # If the action has several parts, a target depends on how that iteration's policy chose the
        # other parts. Such targets go stale, so they are not kept longer just because they are few.
        is_whole = len(policy.problem.spaces.actions.part_sizes) == 1
        self._blocks = _kept(blocks, iteration, _FEW_ROLLOUTS if is_whole else 0)

    def sample(self, rng: np.random.Generator, count: int) -> list[Array]:
        """The inputs, the allowed actions, the discounts and the targets of ``count`` states."""
        rows = rng.integers(len(self), size=count)
        columns = ((x.inputs, x.allowed, x.discounts, x.returns + x.future) for x in self._blocks)
        return [np.concatenate(each).take(rows, axis=0) for each in zip(*columns, strict=True)]

    def state(self) -> list[State]:
        def plain(block: _IterationTargets) -> State:
            if block.ends is None:
                return vars(block)
            matrix = block.weights.data, block.weights.indices, block.weights.indptr
            return {**vars(block), "ends": vars(block.ends), "weights": matrix}

        return list(map(plain, self._blocks))

    def restore(self, blocks: list[State]) -> None:
        self._blocks = [_IterationTargets(**each) for each in blocks]
        for block, saved in zip(self._blocks, blocks, strict=True):
            if saved["ends"]:
                block.ends = StateBatch(**saved["ends"])
                shape = block.discounts.size, len(block.ends)
                block.weights = sparse.csr_array(saved["weights"], shape)


def completed(rollouts: Branched, policy: OraclePolicy, q: NetworkQ, tau: float) -> Floats:
    """The rollouts' Lagrangian returns, (n, A, rollouts), bootstrapped from ``q``."""
    ends, rows = distinct(rollouts.ends)
    v = _values(ends, policy, q, tau) if len(ends) else np.zeros((0, q.network.heads))
    weights = np.append(1.0, -q.multipliers)
    returns = rollouts.returns.reshape(-1, len(weights)) @ weights
    returns[rollouts.places] += rollouts.discounts * (v @ weights)[rows]
    return returns.reshape(rollouts.returns.shape[:3])


def _values(states: StateBatch, policy: OraclePolicy, q: NetworkQ, tau: float) -> Floats:
    """Return the policy's values of ``states``, according to ``q``.

    The result has a row for each state, and a column for the reward and then for each cost.
    """
    batch = policy.problem.batch_of_values(states.values, states.masks)
    choice = policy.at(batch)
    heads = q.network.outputs(q.weights, batch.inputs)
    v = np.einsum("nha,na->nh", heads, choice.policy)
    # If the action has several parts, the network has separate outputs for each part. The policy's
    # mean of one part's outputs is already an estimate of the state's value. The sum above adds
    # these estimates up, so it is divided by the number of parts.
    v /= len(policy.problem.spaces.actions.part_sizes)
    v[:, 0] -= tau * choice.penalty
    return v


def _renew(blocks: list[_IterationTargets], policy: OraclePolicy, q: NetworkQ, tau: float) -> None:
    """Recompute the values of the rollouts' last states, for as many recent iterations as fit.

    Each block holds one iteration's targets, and the newest block comes first.
    """
    held = [block.ends for block in blocks if block.ends is not None]
    ends, rows = distinct(StateBatch.joined(held))
    bounds = np.cumsum([0, *map(len, held)])
    # The number of distinct last states in each block and all newer blocks together.
    needed = np.maximum.accumulate(np.append(0, rows + 1))[bounds[1:]]
    most = min(_MOST_RENEWED, _MOST_ENTRIES / policy.problem.width)
    count = int(np.sum(needed <= most))
    if count < len(held) and count < _FEWEST_KEPT / 2:  # Recomputing so few blocks gains little.
        count = 0
    v = np.zeros((0, q.network.heads))
    size = needed[max(count, 1) - 1]
    if size:
        v = _values(ends[:size], policy, q, tau) - q.network.normalization.offset
    for i, block in enumerate(blocks):
        if i < max(count, 1):
            future = block.weights @ v[rows[bounds[i] : bounds[i + 1]]]
            block.future = future.reshape(block.returns.shape)
        if i >= count:
            block.ends = block.weights = None


def _kept(
    blocks: list[_IterationTargets], iteration: int, few_rollouts: int
) -> list[_IterationTargets]:
    renewed = [block for block in blocks if block.ends is not None]
    few = int(np.sum(np.cumsum([block.rollouts for block in renewed]) <= few_rollouts))
    room = int(np.sum(np.cumsum([block.weights.nnz for block in renewed]) <= _MOST_WEIGHTS))
    recent = min(int(_KEPT_SHARE * iteration), max(room, _MOST_STALE))
    return blocks[: max(_FEWEST_KEPT, few, recent)]
