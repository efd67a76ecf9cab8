"""Compiled sampling from sparse dynamics: whole rollouts, and single steps."""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.alias import HALF, Alias, draw, is_empty, random_bits, row_of, rows_of
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import in_parallel, kernel
from gpmd_envs.numerics.dynamics import Dynamics

_SLOTS = 256  # The number of draws that are made together in one vectorized batch.
# Rollouts run side by side in ``_SLOTS`` slots. After this many steps, the slots whose rollout has
# ended are given new rollouts.
_BURST = 4
_NEVER = 2.0**-32  # An alias table would never draw an action whose probability is below this.
# A merged alias table draws an action and its outcome at once (see ``SampledPolicy``). It may have
# at most this many cells, so that it fits in the CPU's cache.
_MERGED_CELLS = 1 << 19
# A merged alias table, which draws an action and its outcome at once, takes time to build. It is
# built only if it will serve at least this many simulated steps for each of its cells.
_STEPS_PER_CELL = 16
_LINK = np.dtype([("row", uint64), ("reward", float)], align=True)
_Links = NDArray[np.void]


class _StepTables(NamedTuple):
    indptr: Ints
    alias: Alias
    targets: Ints
    rewards: Floats  # One for each outcome if by_outcome, else one for each state-action pair.
    by_outcome: bool


class SampledPolicy(NamedTuple):
    """A policy prepared for sampling, as an alias table with a row of cells for each state.

    Normally a cell is an action. It links to the model's row for that state-action pair, from which
    a second draw gives the outcome. If ``merged`` is true, a cell is an action together with its
    outcome, and it links directly to the next state's row.
    """

    alias: Alias
    # (S + 1,) The location of each state's row in the alias table, packed by ``row_of``. The last
    # row is empty, and stands for an ended episode.
    rows: Ints
    # For each cell of the alias table, the location (packed by ``row_of``) of the row to draw from
    # next, and the reward minus the state's regularization penalty.
    links: _Links
    merged: bool


class TableSimulator:
    """Draws transitions in bulk, from any state.

    ``rewards`` has the shape (S, A). If the reward also depends on the outcome, ``outcome_rewards``
    has one reward for each outcome. Otherwise it is None.
    """

    def __init__(self, dynamics: Dynamics, rewards: Floats, outcome_rewards: Floats | None) -> None:
        indptr, targets, probabilities, _ = dynamics
        require_memory(8.0 * targets.size, "the simulator")
        by_outcome = outcome_rewards is not None
        rewards = rewards.ravel() if outcome_rewards is None else outcome_rewards
        self._model = _StepTables(
            indptr, Alias.of(indptr, probabilities), targets, rewards, by_outcome
        )
        self._probabilities = probabilities

    def behaviour(self, policy: Floats, penalty: Floats, steps: float = math.inf) -> SampledPolicy:
        """Prepare ``policy`` for sampling about ``steps`` steps.

        ``penalty[s]`` is subtracted from the reward of every step in state s.
        """
        widths = np.diff(self._model.indptr) * (policy.ravel() > _NEVER)
        merged = bool(widths.sum() <= min(_MERGED_CELLS, steps / _STEPS_PER_CELL))
        indptr, chances, links = self._merged(policy, widths) if merged else self._actions(policy)
        links["reward"] -= penalty.repeat(np.diff(indptr))
        return SampledPolicy(Alias.of(indptr, chances), rows_of(indptr), links, merged)

    def roll_out(
        self,
        behaviour: SampledPolicy,
        starts: Ints,
        gamma: float,
        horizon: int,
        key: int,
        first: int,
    ) -> tuple[Floats, int]:
        """Play a rollout of at most ``horizon`` steps from each state in ``starts``.

        The rollouts are numbered ``first``, ``first + 1``, and so on. A rollout's number and
        ``key`` determine its random numbers. The start state S stands for an episode that has
        already ended.

        Returns the rollouts' discounted returns minus penalties, and the number of transitions
        drawn.
        """
        returns = np.zeros(len(starts))
        rows = behaviour.rows[starts]
        if not horizon:
            return returns, 0
        setting = (self._model, behaviour, float(gamma), horizon, uint64(key))
        steps = in_parallel(
            lambda i, j: _roll_out(*setting, first + i, rows[i:j], returns[i:j]),
            len(starts),
            (1 if behaviour.merged else 4) * len(starts) * horizon,
        )
        return returns, sum(steps)

    def step(self, pairs: Ints, key: int, first: int) -> tuple[Ints, Floats]:
        """Draw one outcome for each state-action pair in ``pairs``, given as indices s·A + a.

        Returns the outcomes' indices in the model's arrays, and their rewards.
        """
        outcomes = _step(self._model, pairs, uint64(key), first)
        return outcomes, self._model.rewards[outcomes if self._model.by_outcome else pairs]

    def look_ahead(
        self, pairs: Ints, draws: Ints, future: Floats, key: int, counts: Ints, group: int = 1
    ) -> tuple[Floats, Floats]:
        """Draw ``draws[i]`` outcomes of the state-action pair with the index ``pairs[i]``.

        The number of times that each outcome was drawn is added to ``counts``. State-action pairs
        with the same value of ``pair // group`` use common random numbers.

        Returns each pair's sample mean and sample variance of the reward plus ``future[target]``.
        """
        mean = np.empty(len(pairs))
        variance = np.empty(len(pairs))
        setting = (self._model, group, future, uint64(key), counts)
        in_parallel(
            lambda i, j: _look_ahead(*setting, pairs[i:j], draws[i:j], mean[i:j], variance[i:j]),
            len(pairs),
            draws.sum() + 50 * len(pairs),
        )
        return mean, variance

    def _actions(self, policy: Floats) -> tuple[Ints, Floats, _Links]:
        """Return the inputs of an alias table that draws an action in each state.

        These are the offsets of the states' rows, each action's probability, and each action's
        entry in ``SampledPolicy.links``, which points to the row that draws its outcome.
        """
        model = self._model
        links = np.empty(policy.size, _LINK)
        links["row"] = rows_of(model.indptr)[:-1]
        links["reward"] = 0.0 if model.by_outcome else model.rewards
        return np.arange(0, policy.size + 1, policy.shape[1]), policy.ravel(), links

    def _merged(self, policy: Floats, widths: Ints) -> tuple[Ints, Floats, _Links]:
        """Return the inputs of an alias table that draws an action and its outcome at once.

        The table has a row for each state, and a cell for each of the ``widths[pair]`` outcomes of
        each state-action pair. The result has the offsets of the rows, each cell's probability, and
        each cell's entry in ``SampledPolicy.links``, which points to the next state's row.
        """
        model = self._model
        firsts = np.append(0, widths.cumsum())
        pairs = np.repeat(np.arange(policy.size), widths)
        outcomes = np.arange(len(pairs)) + (model.indptr - firsts)[pairs]
        indptr = firsts[:: policy.shape[1]].copy()
        links = np.empty(len(pairs), _LINK)
        links["row"] = rows_of(indptr)[model.targets[outcomes]]
        links["reward"] = model.rewards[outcomes if model.by_outcome else pairs]
        return indptr, policy.ravel()[pairs] * self._probabilities[outcomes], links


@kernel
def _roll_out(
    model: _StepTables,
    behaviour: SampledPolicy,
    gamma: float,
    horizon: int,
    key: uint64,
    first: int,
    starts: Ints,
    returns: Floats,
) -> int:
    """Play the rollouts in parallel slots, fill ``returns``, and return the number of steps.

    Each slot plays one rollout after another. When its rollout ends, a slot idles until the next
    check, and the idle steps are not counted.
    """
    _, alias, targets, rewards, by_outcome = model
    choices, rows, links, merged = behaviour
    slots = min(_SLOTS, len(starts))
    begun = 0
    ended = 0
    steps = 0
    row = np.zeros(slots, uint64)
    stream = np.zeros(slots, uint64)
    total = np.zeros(slots)
    rollout = np.full(slots, -1)
    time = np.zeros(slots, np.int64)
    discount = np.zeros(slots)
    cell = np.empty(slots, uint64)
    link = np.empty(slots, _LINK)
    idle = np.empty(slots, uint64)
    bits = np.empty(slots, uint32)
    spare = np.empty(slots, uint32)
    found = np.empty(slots, uint32)
    pair_row = np.empty(slots, uint64)
    while ended < len(starts):
        # Collect the rollouts that are over, and start others in their slots.
        count = uint64(0)
        for i in range(slots):
            idle[count] = i
            count += uint64(is_empty(row[i]))
        for i in idle[:count]:
            if rollout[i] >= 0:
                returns[uint64(rollout[i])] = total[i]
                rollout[i] = -1
                steps = steps + time[i]
                ended = ended + 1
            if begun < len(starts):
                row[i] = starts[uint64(begun)]
                stream[i] = random_bits(key, first + begun)
                rollout[i] = begun
                time[i] = 0
                discount[i] = 1.0
                total[i] = 0.0
                begun += 1
        # Each stage has a separate loop, so that the cache misses of the table look-ups overlap and
        # the arithmetic vectorizes.
        for _ in range(_BURST):
            for i in range(slots):
                word = random_bits(stream[i], time[i])
                bits[i] = word >> HALF
                spare[i] = word
            draw(choices, row, bits, found, cell)
            for i in range(slots):
                link[i] = links[cell[i]]
            if not merged:
                for i in range(slots):
                    pair_row[i] = link[i]["row"]
                draw(alias, pair_row, spare, found, cell)
                for i in range(slots):
                    link[i]["row"] = rows[targets[cell[i]]]
                if by_outcome:
                    for i in range(slots):
                        link[i]["reward"] += rewards[cell[i]]
            for i in range(slots):
                live = not is_empty(row[i])
                following = link[i]["row"]
                reward = link[i]["reward"]
                total[i] += discount[i] * (reward if live else 0.0)
                discount[i] *= gamma
                time[i] += live
                row[i] = following if live & (time[i] < horizon) else uint64(0)
    return steps


@kernel
def _step(model: _StepTables, pairs: Ints, key: uint64, first: int) -> Ints:
    rows = np.empty(len(pairs), uint64)
    bits = np.empty(len(pairs), uint32)
    for i, pair in enumerate(pairs):
        rows[i] = row_of(model.indptr, pair)
        bits[i] = random_bits(key, first + i)
    outcomes = np.empty_like(rows)
    draw(model.alias, rows, bits, np.empty_like(bits), outcomes)
    return outcomes.view(np.int64)


@kernel
def _look_ahead(
    model: _StepTables,
    group: int,
    future: Floats,
    key: uint64,
    counts: Ints,
    pairs: Ints,
    each: Ints,
    mean: Floats,
    variance: Floats,
) -> None:
    indptr, alias, targets, rewards, by_outcome = model
    drawn = np.empty(int(alias.mask) + 1, np.int64)
    returns = np.empty(int(alias.mask) + 1)
    slots = min(_SLOTS, each.max())
    rows = np.empty(slots, uint64)
    cells = np.empty(slots, uint64)
    bits = np.empty(slots, uint32)
    found = np.empty(slots, uint32)
    for i, pair in enumerate(pairs):
        begin = indptr[pair]
        width = indptr[pair + 1] - indptr[pair]
        stream = random_bits(key, pair // group)
        draws = each[i]
        rows[:] = row_of(indptr, pair)
        drawn[:width] = 0
        for done in range(0, draws, slots):
            for j in range(slots):
                bits[j] = random_bits(stream, done + j)
            draw(alias, rows, bits, found, cells)
            for j in range(min(slots, draws - done)):
                drawn[cells[j] - uint64(begin)] += 1
        total = squares = 0.0
        for k in range(width):
            returns[k] = rewards[begin + k if by_outcome else pair] + future[targets[begin + k]]
            total += drawn[k] * returns[k]
            counts[begin + k] += drawn[k]
        mean[i] = total / draws
        for k in range(width):
            squares += drawn[k] * (returns[k] - mean[i]) ** 2
        variance[i] = squares / max(draws - 1, 1)
