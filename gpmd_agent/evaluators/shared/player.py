"""Plays a policy in a real environment, through ``reset`` and ``step`` alone."""

import math
from bisect import bisect
from collections import deque
from itertools import chain
from random import Random
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.counts import Counts
from gpmd_agent.evaluators.shared.meter import Meter, uninterrupted
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.files.log_table import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, cumulated
from gpmd_envs.play.lanes import Lanes, Sight, costs_in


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
        log: list[tuple[int, int, int, int, float, bool]] = []
        try:
            if not self._rows:
                self._reset()
            self._play(log, steps)
        finally:  # If the environment raised, the steps before it still count.
            with uninterrupted():
                columns = np.fromiter(chain.from_iterable(log), float).reshape(-1, 6).T
                lane, state, action, successor = columns[:4].astype(np.int64, order="C")
                counts.add(
                    state * policy.shape[1] + action, successor, columns[4], self._costs[: len(log)]
                )
                counts.add_starts(self._starts)
        return Steps(lane, state, action, successor, columns[4].copy(), columns[5] > 0)

    def _reset(self) -> None:
        self._rows = [
            self._enter(sight) for sight in self.lanes.reset(self._random.getrandbits(31))
        ]
        self._starts += self._rows
        self._returns, self._lengths = [0.0] * len(self._rows), [0] * len(self._rows)

    def _play(self, log: list[Any], steps: float) -> None:
        meter, rows, uniform = self.meter, self._rows, self._random.random
        cumulative, returns, lengths = self._cumulative, self._returns, self._lengths
        step, enter = self.lanes.step, self._enter
        costed = self.problem.goal.observed_costs
        known, masks = self.problem.rows, self.problem.masks
        lanes, actions = tuple(range(len(rows))), [0] * len(rows)
        while len(log) < steps and meter.steps < meter.limit:
            for lane in lanes:
                sums = cumulative.get(rows[lane]) or self._listed(rows[lane])
                actions[lane] = bisect(sums, uniform())
            results = step(actions)
            for lane in lanes:
                transition, start = results[lane]
                if transition:
                    sight, reward, terminated, truncated = transition
                    if not math.isfinite(reward := float(reward)):
                        raise self.problem.bad_reward(rows[lane], actions[lane], reward)
                    row = self._end(sight) if terminated else known.get(sight[0])
                    if row is None or (sight[1] and not terminated and sight[1] != masks[row]):
                        row = enter(sight)
                    if costed:
                        self._costs.append(costs_in(costed, self.lanes.infos[lane]))
                    log.append((lane, rows[lane], actions[lane], row, reward, truncated))
                    meter.steps += 1
                    returns[lane] += reward
                    lengths[lane] += 1
                    if terminated or truncated:
                        self.episodes.append((returns[lane], lengths[lane]))
                        returns[lane], lengths[lane] = 0.0, 0
                    else:
                        rows[lane] = row
                if start:
                    rows[lane] = enter(start)
                    self._starts.append(rows[lane])
            if meter.on_step:
                meter.on_step(self.lanes.record(actions, results, self.episodes))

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
