"""The regression targets of recent iterations.

A target is a mean return plus the discounted values of its rollouts' last states. Old values make
learning oscillate, so they are renewed at each iteration wherever that takes little enough time.
The returns stay as the policy of their day earned them, which is exact for rollouts of one step.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gpmd_agent.evaluators.rollout.branching import Branched
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_envs.numerics.arrays import Bools, Floats, State
from gpmd_envs.simulation.batches import StateBatch, distinct

# The targets of this many iterations are always kept.
_FEWEST_KEPT = 12
# Where their values are renewed, up to this share of all iterations so far is kept.
_KEPT_SHARE = 0.4
# More are kept still, for as long as they have fewer rollouts than this between them.
_FEW_ROLLOUTS = 200_000
# The most entries in the sparse matrices of the kept share.
_MOST_WEIGHTS = 3e6
# The most distinct last states whose values are renewed in an iteration.
# With none, lost sales has a gap of 1.58% for 0.21% (ablations.py).
_MOST_RENEWED = 40_000
# The most entries in those states' inputs.
_MOST_ENTRIES = 2e7


@dataclass
class _IterationTargets:
    """One iteration. Values are held without the network's offset."""

    inputs: Floats  # (n, width)
    allowed: Bools  # (n, A)
    returns: Floats  # (n, A, heads)
    discounts: Floats  # (n, A) The mean weight of the last states,
    future: Floats  # (n, A, heads) and their weighted values.
    rollouts: int
    ends: StateBatch | None  # The distinct last states, for as long as their values are renewed,
    weights: Any  # and the sparse (n·A, ends) matrix that takes those to ``future``.


class Targets:
    def __init__(self) -> None:
        self._blocks: list[_IterationTargets] = []  # The newest first.

    def __len__(self) -> int:
        return sum(len(block.inputs) for block in self._blocks)

    def add(
        self, new: Branched, policy: OraclePolicy, q: NetworkQ, tau: float, iteration: int
    ) -> None:
        """Add an iteration's rollouts, and complete them and the recent ones by ``q``."""
        n, actions, m, _ = new.returns.shape
        ends, rows = distinct(new.ends)
        weights = sparse.csr_array(
            (new.discounts / m, (new.places // m, rows)), (n * actions, len(ends))
        )
        discounts = weights.sum(axis=1).reshape(n, actions)
        means = new.returns.mean(axis=2)
        columns = new.inputs, new.allowed, means, discounts, 0 * means
        blocks = [_IterationTargets(*columns, n * actions * m, ends, weights), *self._blocks]
        _renew(blocks, policy, q, tau)
        self._blocks = _kept(blocks, iteration)

    def sample(self, rng: np.random.Generator, count: int) -> list[Any]:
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
    """Their Lagrangian returns, (n, A, rollouts), completed by ``q``."""
    ends, rows = distinct(rollouts.ends)
    v = _values(ends, policy, q, tau) if len(ends) else np.zeros((0, q.network.heads))
    weights = np.append(1.0, -q.multipliers)
    returns = rollouts.returns.reshape(-1, len(weights)) @ weights
    returns[rollouts.places] += rollouts.discounts * (v @ weights)[rows]
    return returns.reshape(rollouts.returns.shape[:3])


def _values(states: StateBatch, policy: OraclePolicy, q: NetworkQ, tau: float) -> Floats:
    """(n, heads) The policy's, by ``q``."""
    batch = policy.problem.batch_of_values(states.values, states.masks)
    choice = policy.at(batch)
    heads = q.network.outputs(q.weights, batch.inputs)
    v = np.einsum("nha,na->nh", heads, choice.policy)
    v[:, 0] -= tau * choice.penalty
    return v


def _renew(blocks: list[_IterationTargets], policy: OraclePolicy, q: NetworkQ, tau: float) -> None:
    """Value the last states of as many blocks as is worth it."""
    held = [block.ends for block in blocks if block.ends is not None]
    ends, rows = distinct(StateBatch.joined(held))
    bounds = np.cumsum([0, *map(len, held)])
    needed = np.maximum.accumulate(np.append(0, rows + 1))[bounds[1:]]  # Up to each block.
    most = min(_MOST_RENEWED, _MOST_ENTRIES / policy.problem.width)
    count = int(np.sum(needed <= most))
    if count < len(held) and count < _FEWEST_KEPT / 2:  # Renewing so few would gain little.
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


def _kept(blocks: list[_IterationTargets], iteration: int) -> list[_IterationTargets]:
    renewed = [block for block in blocks if block.ends is not None]
    few = int(np.sum(np.cumsum([block.rollouts for block in renewed]) <= _FEW_ROLLOUTS))
    room = int(np.sum(np.cumsum([block.weights.nnz for block in renewed]) <= _MOST_WEIGHTS))
    return blocks[: max(_FEWEST_KEPT, few, min(int(_KEPT_SHARE * iteration), room))]
