"""Counts the transitions of whole episodes, using only an environment's ``reset`` and ``step``."""

from bisect import bisect
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from math import isfinite, sqrt
from random import Random
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.online import Online
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.runs.step_counter import StepCounter, uninterrupted
from gpmd_agent.sampling.base import Guidance
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State, cumulated
from gpmd_envs.play.adapters import EnvAdapter, Observation, SingleEnv
from gpmd_envs.play.collector import Collector, Transition
from gpmd_envs.play.durations import notice_durations

_NEW = -2  # The state index that stands for a state that was never visited.
# A batch of environment steps is made this many times as long as usual if the last batch had only
# transitions that were seen before, and every allowed action has been tried.
_SETTLED_BATCH = 4


class Transitions(NamedTuple):
    """Transitions in the order taken. A state is given by its index in the problem's table."""

    env: Ints  # The sub-environment.
    state: Ints
    action: Ints
    successor: Ints  # ENDED after a termination.
    reward: Floats
    truncated: Bools


class EpisodeSampler(OnlineSampler):
    default_timesteps = 100_000
    episodes: deque[tuple[float, int]]
    endings: Counter[tuple[int, bool]]

    def __init__(
        self, settings: Online, problem: VisitedProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(settings, problem, counter, seed)
        self.episodes = deque(maxlen=100)
        self.endings = Counter()

    def set_env(self, env: object, replaced: bool = False) -> None:
        super().set_env(env, replaced)
        if replaced:
            self.endings.clear()

    @contextmanager
    def running(self, env: object) -> Iterator[None]:
        """Start new episodes, since the environment may have been used for something else."""
        problem = self.problem
        self._settled = False
        envs = EnvAdapter.of(env, problem.observations, problem.spaces.actions)
        collector = Collector(envs, problem.objective.observed_costs, problem.monitor)
        self._collector = collector
        collector.endings = self.endings
        collector.episodes = self.episodes
        collector.on_step = self.counter.on_step
        collector.on_reset = lambda observation: self._starts.append(self._row(observation))
        self._random = Random(f"{self.seed}/{self.counter.steps}")
        yield

    def collect(self, iteration: int) -> int:
        steps = self.counter.steps
        self._known = len(self.counts.keys)
        batch = int(max(16, sqrt(steps), min(steps / 80, 5 * sqrt(steps)), self.least_batch))
        batch *= _SETTLED_BATCH if self._settled else 1
        self.play(self.problem.extended(self.behaviour), batch)
        return batch

    def guide(self, guidance: Guidance) -> None:
        super().guide(guidance)
        self._settled = len(self.counts.keys) == self._known and self.all_tried(guidance.model)

    def play(self, policy: Floats, steps: int) -> Transitions:
        """Take and count ``steps`` steps, or as many as the limit allows."""
        collector = self._collector
        counter = self.counter
        steps = counter.within_limit(steps, 1)
        first = counter.steps
        # Each state's cumulative probabilities become a list on first use, because bisect is fast
        # on lists.
        self._table = cumulated(policy)
        self._cumulative: dict[int, list[float]] = {}
        self._starts: list[int] = []
        self._costs: list[list[float]] = []
        self._log: list[float] = []  # The fields of ``Transitions``, step after step.
        try:
            if not collector.observations:
                collector.reset(self._random.getrandbits(31))
            watched = collector.on_step or collector.costs or collector.monitor
            if isinstance(collector.envs, SingleEnv) and not watched:
                self._collect_quickly(collector.envs, steps)
                for info in collector.envs.infos:
                    notice_durations(info)
            else:
                for step in collector.collect(self._act, steps):
                    self._record(step)
        finally:  # If the environment raised, the steps before it still count.
            with uninterrupted():
                columns = np.array(self._log, float).reshape(-1, len(Transitions._fields)).T
                env, state, action, successor = columns[:4].astype(np.int64, order="C")
                counter.steps = first + len(env)
                pairs = state * policy.shape[1] + action
                self.counts.add(pairs, successor, columns[4], self._costs[: len(env)])
                self.counts.add_starts(self._starts)
                self.counts.add_truncations(successor[(columns[5] > 0) & (successor >= 0)])
        return Transitions(env, state, action, successor, columns[4].copy(), columns[5] > 0)

    def state(self) -> State:
        return {**super().state(), "episodes": list(self.episodes), "endings": dict(self.endings)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.episodes.extend(state["episodes"])
        self.endings.update(state["endings"])

    def _act(self, observations: list[Observation]) -> list[int]:
        rows = (self.problem.rows[key] for key, _ in observations)
        uniform = self._random.random
        cumulative = self._cumulative
        return [bisect(cumulative.get(row) or self._listed(row), uniform()) for row in rows]

    def _record(self, step: Transition) -> None:
        problem = self.problem
        following = step.next_observation
        successor = problem.end_in(following[0]) if step.terminated else self._row(following)
        if step.costs:
            self._costs.append(step.costs)
        state = problem.rows[step.observation[0]]
        self._log += step.env, state, step.action, successor, step.reward, step.truncated
        self.counter.steps += 1

    def _collect_quickly(self, env: SingleEnv, steps: int) -> None:
        """Take the same steps as ``Collector.collect``, with a fast path for ordinary transitions.

        If an environment's step takes microseconds, the general path takes much of a run's time.
        """
        collector = self._collector
        advance = env.advance
        uniform = self._random.random
        rows = self.problem.rows
        masks = self.problem.masks
        unshown = self.problem.unshown
        stale = self.problem.stale
        log = self._log
        cumulative = self._cumulative
        observation = collector.observations[0]
        row = rows[observation[0]]
        earned = 0.0
        length = 0
        for _ in range(steps):
            action = bisect(cumulative.get(row) or self._listed(row), uniform())
            reached, reward, terminated, truncated = result = advance(action)
            following = rows.get(reached[0], _NEW)
            mask = reached[1]
            unusual = terminated or truncated or following == _NEW or not isfinite(reward)
            unusual = unusual or following in unshown or following in stale
            if unusual or (mask and mask != masks[following]):
                collector.fast_forward(0, observation, earned, length)
                self._record(collector.record(0, action, result))
                observation = collector.reset(None)[0] if terminated or truncated else reached
                row = rows[observation[0]]
                earned = 0.0
                length = 0
            else:
                log += 0, row, action, following, reward, False
                observation = reached
                row = following
                earned = earned + reward
                length = length + 1
        collector.fast_forward(0, observation, earned, length)

    def _row(self, observation: Observation) -> int:
        """Record a visit to a state, and return the state's index in the table.

        If the state's action mask has changed, the default policy is played there for the rest of
        this batch.
        """
        problem = self.problem
        key, mask = observation
        row = problem.rows.get(key)
        if row is None:
            return problem.visit(key, mask)
        if (mask and mask != problem.masks[row]) or row in problem.unshown or row in problem.stale:
            before = problem.masks[row]
            if problem.masks[problem.visit(key, mask)] != before:
                self._cumulative[row] = cumulated(problem.default_row(row)).tolist()
        return row

    def _listed(self, row: int) -> list[float]:
        known = row < len(self._table)
        sums = self._table[row] if known else cumulated(self.problem.default_row(row))
        self._cumulative[row] = listed = sums.tolist()
        return listed
