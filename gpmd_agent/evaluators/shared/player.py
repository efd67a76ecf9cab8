"""Plays a policy in a real environment, through ``reset`` and ``step`` alone."""

from bisect import bisect
from collections import deque
from math import ceil, isfinite
from random import Random
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.counts import Counts
from gpmd_agent.evaluators.shared.meter import Meter, uninterrupted
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.files.log_table import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, cumulated
from gpmd_envs.play.lanes import Lanes, Sight, Single, Transition, costs_in

_NEW = -2  # In place of the row of a state that was never met.


class Steps(NamedTuple):
    """Transitions in the order taken. States are the problem's rows."""

    lane: Ints
    state: Ints
    action: Ints
    successor: Ints  # ENDED after a termination.
    reward: Floats
    truncated: Bools


class Player:
    """Keeps episodes going from one batch to the next."""

    def __init__(self, problem: OnlineProblem, meter: Meter) -> None:
        self.problem, self.meter = problem, meter
        self.episodes: deque[tuple[float, int]] = deque(maxlen=100)  # Return and length.

    def begin(self, env: Any, seed: int) -> None:
        """Start afresh: the environment may have been used for something else meanwhile."""
        self.lanes = Lanes.of(env, self.problem.observations, self.problem.frame.actions)
        self._random = Random(f"{seed}/{self.meter.steps}")
        self._rows: list[int] = []

    def play(self, policy: Floats, steps: float, counts: Counts) -> Steps:
        """Take ``steps`` steps, rounded up to one of every lane, or as many as the meter allows."""
        # Cumulative probabilities are turned into lists as they are needed: bisect is then fast.
        self._table, self._cumulative = cumulated(policy), dict[int, list[float]]()
        self._starts: list[int] = []
        self._costs: list[list[float]] = []
        self._log: list[float] = []  # The fields of ``Steps``, step after step.
        meter, first = self.meter, self.meter.steps
        costed = self._costed = self.problem.goal.observed_costs
        try:
            if not self._rows:
                self._reset()
            if isinstance(self.lanes, Single) and not (meter.on_step or costed):
                self._play_alone(self.lanes, ceil(min(steps, meter.left)))
            while meter.steps < min(first + steps, meter.limit):
                self._step_all()
        finally:  # If the environment raised, the steps before it still count.
            with uninterrupted():
                columns = np.array(self._log, float).reshape(-1, len(Steps._fields)).T
                lane, state, action, successor = columns[:4].astype(np.int64, order="C")
                meter.steps = first + len(lane)
                pairs = state * policy.shape[1] + action
                counts.add(pairs, successor, columns[4], self._costs[: len(lane)])
                counts.add_starts(self._starts)
        return Steps(lane, state, action, successor, columns[4].copy(), columns[5] > 0)

    def _reset(self) -> None:
        self._rows = [
            self._enter(sight) for sight in self.lanes.reset(self._random.getrandbits(31))
        ]
        self._starts += self._rows
        self._returns, self._lengths = [0.0] * len(self._rows), [0] * len(self._rows)

    def _play_alone(self, lane: Single, steps: int) -> None:
        """``_step_all`` for one lane that nobody watches, with a short cut for ordinary steps."""
        advance, uniform, log, cumulative = (
            lane.advance,
            self._random.random,
            self._log,
            self._cumulative,
        )
        known, masks = self.problem.rows, self.problem.masks
        row, earned, length = self._rows[0], 0.0, 0
        for _ in range(steps):
            action = bisect(cumulative.get(row) or self._listed(row), uniform())
            (key, mask), reward, terminated, truncated = transition = advance(action)
            following, reward = known.get(key, _NEW), float(reward)
            unusual = terminated or truncated or following == _NEW or not isfinite(reward)
            if unusual or (mask and mask != masks[following]):
                self._catch_up(row, earned, length)
                self._note(0, action, transition)
                if terminated or truncated:
                    self._start(0, lane.reset(None)[0])
                row, earned, length = self._rows[0], 0.0, 0
            else:
                log += 0, row, action, following, reward, False
                row, earned, length = following, earned + reward, length + 1
        self._catch_up(row, earned, length)

    def _catch_up(self, row: int, earned: float, steps: int) -> None:
        self._rows[0] = row
        self._returns[0] += earned
        self._lengths[0] += steps
        self.meter.steps += steps

    def _step_all(self) -> None:
        actions = [
            bisect(self._cumulative.get(row) or self._listed(row), self._random.random())
            for row in self._rows
        ]
        results = self.lanes.step(actions)
        for lane, (transition, start) in enumerate(results):
            if transition:
                self._note(lane, actions[lane], transition)
            if start:
                self._start(lane, start)
        if self.meter.on_step:
            self.meter.on_step(self.lanes.record(actions, results, self.episodes))

    def _note(self, lane: int, action: int, transition: Transition) -> None:
        sight, reward, terminated, truncated = transition
        if not isfinite(reward := float(reward)):
            raise self.problem.bad_reward(self._rows[lane], action, reward)
        following = self._end(sight) if terminated else self._enter(sight)
        if self._costed:
            self._costs.append(costs_in(self._costed, self.lanes.infos[lane]))
        self._log += lane, self._rows[lane], action, following, reward, truncated
        self.meter.steps += 1
        self._returns[lane] += reward
        self._lengths[lane] += 1
        if terminated or truncated:
            self.episodes.append((self._returns[lane], self._lengths[lane]))
            self._returns[lane], self._lengths[lane] = 0.0, 0
        else:
            self._rows[lane] = following

    def _start(self, lane: int, sight: Sight) -> None:
        self._rows[lane] = self._enter(sight)
        self._starts.append(self._rows[lane])

    def _enter(self, sight: Sight) -> int:
        problem, (key, mask) = self.problem, sight
        row = problem.rows.get(key)
        if row is None:
            return problem.meet(key, mask)
        if mask and mask != problem.masks[row]:
            before = problem.masks[row]
            if problem.masks[problem.meet(key, mask)] != before:
                self._cumulative[row] = cumulated(problem.fresh_row(row)).tolist()
        return row

    def _end(self, sight: Sight) -> int:
        if sight[0] not in self.problem.final:
            self.problem.observations.digits(sight[0])  # Refuses one that is outside its space.
            if len(self.problem.final) < self.problem.max_states:
                self.problem.final.add(sight[0])
        return ENDED

    def _listed(self, row: int) -> list[float]:
        sums = (
            self._table[row] if row < len(self._table) else cumulated(self.problem.fresh_row(row))
        )
        self._cumulative[row] = listed = sums.tolist()
        return listed
