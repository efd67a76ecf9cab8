"""Compiled sampling from a ``TabularMDP``.

Every choice is one look-up in an alias table (Walker's method), whose 32-bit entries hold a
threshold in their high bits and the alias in their low bits. A probability is thus reproduced to
about 2⁻³⁰ times the length of its row, at worst.

Random bits are a hash (SplitMix64) of the key, the number of the rollout and the time, so results
do not depend on the threads, or on how the work is cut into calls.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64

from gpmd_envs.arrays import Floats, Ints, require_memory
from gpmd_envs.compiled import inlined, kernel, spread
from gpmd_envs.mdp import TabularMDP

_LANES = 512  # Rollouts that advance together, so that their cache misses overlap.
_GOLDEN = uint64(0x9E3779B97F4A7C15)
_LOW, _HALF = uint64(0xFFFFFFFF), uint64(32)


class _Alias(NamedTuple):
    entries: Ints  # uint32, one for each outcome.
    mask: uint64  # The low bits of an entry, which hold the alias.


class _Model(NamedTuple):
    indptr: Ints
    alias: _Alias
    targets: Ints
    rewards: Floats  # One for each outcome if by_outcome, else one for each pair.
    by_outcome: bool
    endless: bool


class Behaviour(NamedTuple):
    """A policy made ready for sampling, with what is charged for each step in each state."""

    alias: _Alias
    charge: Floats
    actions: int


class Simulator:
    """Draws transitions from ``mdp`` in bulk, from any state."""

    def __init__(self, mdp: TabularMDP) -> None:
        indptr, targets, probabilities, endless = mdp.dynamics
        require_memory(8.0 * targets.size, "the simulator")
        by_outcome = mdp.outcomes.rewards is not None
        rewards = mdp.rewards.ravel() if mdp.outcomes.rewards is None else mdp.outcomes.rewards
        alias = _alias(indptr, probabilities)
        self._model = _Model(indptr, alias, targets, rewards, by_outcome, endless)

    @staticmethod
    def behaviour(policy: Floats, charge: Floats) -> Behaviour:
        rows = np.arange(0, policy.size + 1, policy.shape[1])
        return Behaviour(_alias(rows, policy.ravel()), charge, policy.shape[1])

    def roll_out(
        self, behaviour: Behaviour, starts: Ints, gamma: float, horizon: int, key: int, first: int
    ) -> tuple[Floats, int]:
        """Play rollouts ``first``, ``first + 1``, ... from ``starts``, up to ``horizon`` steps.

        A start of S stands for an episode that is already over.
        Returns their discounted returns net of charges, and the number of transitions drawn.
        """
        returns, states = np.empty(len(starts)), starts.astype(uint32)
        setting = (self._model, behaviour, float(gamma), horizon, uint64(key))
        steps = spread(
            lambda i, j: _roll_out(*setting, first + i, states[i:j], returns[i:j]),
            len(starts),
            4 * len(starts) * horizon,
        )
        return returns, sum(steps)

    def step(self, pairs: Ints, key: int, first: int) -> tuple[Ints, Floats]:
        """Draw one outcome of each of ``pairs``. Returns the outcomes and their rewards."""
        outcomes = _step(self._model, pairs, uint64(key), first)
        return outcomes, self._model.rewards[outcomes if self._model.by_outcome else pairs]

    def look_ahead(
        self, pairs: Ints, draws: int, future: Floats, key: int, counts: Ints
    ) -> tuple[Floats, Floats]:
        """Draw ``draws`` outcomes of each of ``pairs``, and add them to ``counts``.

        Returns each pair's sample mean and variance of the reward plus ``future[target]``.
        """
        mean, variance = np.empty(len(pairs)), np.empty(len(pairs))
        setting = (self._model, draws, future, uint64(key), counts)
        spread(
            lambda i, j: _look_ahead(*setting, pairs[i:j], mean[i:j], variance[i:j]),
            len(pairs),
            len(pairs) * (draws + 50),
        )
        return mean, variance


def _alias(indptr: Ints, probabilities: Floats) -> _Alias:
    widest = int(np.diff(indptr).max())
    mask = (1 << (widest - 1).bit_length()) - 1
    entries = np.empty(len(probabilities), uint32)
    spread(
        lambda i, j: _build_alias(indptr[i : j + 1], probabilities, widest, mask, entries),
        len(indptr) - 1,
        4 * len(probabilities),
    )
    return _Alias(entries, uint64(mask))


@kernel
def _build_alias(
    indptr: Ints, probabilities: Floats, widest: int, mask: int, entries: Ints
) -> None:
    """Vose's construction: top up each short column from a tall one."""
    height = np.empty(widest)
    short, tall = np.empty(widest, np.int64), np.empty(widest, np.int64)
    for row in range(len(indptr) - 1):
        first, width = indptr[row], indptr[row + 1] - indptr[row]
        shorts = talls = 0
        for k in range(width):
            height[k] = probabilities[first + k] * width
            entries[first + k] = k  # A full column is its own alias.
            short[shorts] = tall[talls] = k
            shorts += height[k] < 1.0
            talls += height[k] >= 1.0
        while shorts and talls:
            shorts -= 1
            low, high = short[shorts], tall[talls - 1]
            entries[first + low] = (int(height[low] * 2.0**32) & ~mask) | high
            height[high] -= 1.0 - height[low]
            if height[high] < 1.0:
                talls -= 1
                short[shorts] = high
                shorts += 1


@inlined
def _hash(stream: uint64, position: int) -> uint64:
    z = stream + uint64(position) * _GOLDEN
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@inlined
def _pick(entries: Ints, mask: uint64, first: uint64, width: uint64, bits: uint64) -> uint64:
    """Spend 32 bits on one draw: their product with the width is a column and a height in it."""
    product = bits * width
    column = product >> _HALF
    entry = uint64(entries[first + column])
    return first + (column if (product & _LOW) | mask < entry else entry & mask)


@kernel
def _roll_out(
    model: _Model,
    behaviour: Behaviour,
    gamma: float,
    horizon: int,
    key: uint64,
    first: int,
    starts: Ints,
    returns: Floats,
) -> int:
    indptr, (entries, mask), targets, rewards, by_outcome, endless = model
    (choices, choice_mask), charge, actions = behaviour
    width, ended, steps = uint64(actions), len(charge), 0
    state, rollout = np.empty(_LANES, uint32), np.empty(_LANES, uint64)
    stream, bits = np.empty(_LANES, uint64), np.empty(_LANES, uint64)
    pair, total = np.empty(_LANES, uint64), np.empty(_LANES)
    for block in range(0, len(starts), _LANES):
        live, discount = min(_LANES, len(starts) - block), 1.0
        for i in range(live):
            state[i], rollout[i], total[i] = starts[block + i], block + i, 0.0
            stream[i] = _hash(key, first + block + i)
        for t in range(horizon):
            if not endless:
                for i in range(live - 1, -1, -1):
                    if state[i] == ended:
                        live -= 1
                        returns[rollout[i]] = total[i]
                        state[i], rollout[i] = state[live], rollout[live]
                        total[i], stream[i] = total[live], stream[live]
                if not live:
                    break
            # Three short loops, not one long one: the first vectorizes, and the others keep many
            # loads in flight.
            for i in range(live):
                bits[i] = _hash(stream[i], t)
            for i in range(live):
                pair[i] = _pick(choices, choice_mask, state[i] * width, width, bits[i] >> _HALF)
            for i in range(live):
                begin, end = uint64(indptr[pair[i]]), uint64(indptr[pair[i] + uint64(1)])
                outcome = _pick(entries, mask, begin, end - begin, bits[i] & _LOW)
                reward = rewards[outcome if by_outcome else pair[i]]
                total[i] += discount * (reward - charge[state[i]])
                state[i] = targets[outcome]
            steps += live
            discount *= gamma
        for i in range(live):
            returns[rollout[i]] = total[i]
    return steps


@kernel
def _step(model: _Model, pairs: Ints, key: uint64, first: int) -> Ints:
    indptr, (entries, mask) = model.indptr, model.alias
    outcomes = np.empty(len(pairs), np.int64)
    for i, pair in enumerate(pairs):
        begin, end = uint64(indptr[pair]), uint64(indptr[pair + 1])
        outcomes[i] = _pick(entries, mask, begin, end - begin, _hash(key, first + i) & _LOW)
    return outcomes


@kernel
def _look_ahead(
    model: _Model,
    draws: int,
    future: Floats,
    key: uint64,
    counts: Ints,
    pairs: Ints,
    mean: Floats,
    variance: Floats,
) -> None:
    indptr, (entries, mask), targets, rewards, by_outcome, _ = model
    drawn, worth = np.empty(int(mask) + 1, np.int64), np.empty(int(mask) + 1)
    for i, pair in enumerate(pairs):
        begin, width = indptr[pair], indptr[pair + 1] - indptr[pair]
        stream, first = _hash(key, pair), uint64(begin)
        drawn[:width] = 0
        for j in range(draws):
            drawn[_pick(entries, mask, first, uint64(width), _hash(stream, j) & _LOW) - first] += 1
        total = squares = 0.0
        for k in range(width):
            worth[k] = rewards[begin + k if by_outcome else pair] + future[targets[begin + k]]
            total += drawn[k] * worth[k]
            counts[begin + k] += drawn[k]
        mean[i] = total / draws
        for k in range(width):
            squares += drawn[k] * (worth[k] - mean[i]) ** 2
        variance[i] = squares / max(draws - 1, 1)
