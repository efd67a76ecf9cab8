"""Experience for a replay buffer: the policy's own episodes, with εz-greedy exploration."""

from bisect import bisect
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.replay_buffer import ReplayBuffer
from gpmd_agent.sampling.step_counter import StepCounter
from gpmd_envs.numerics.arrays import Floats, State, cumulated
from gpmd_envs.play.adapters import EnvAdapter, Observation
from gpmd_envs.play.collector import Collector, Transition

_LONGEST_DURATION = 200  # Of one exploratory action.
_RECENT = 16  # Observations that the history's value and breach are taken at.
# In an episode that does not end, the cost is read off after this many steps, once the discount
# has fallen below a thousandth.
_LONGEST_WAIT = 1000


@dataclass
class _Episode:
    """Where one sub-environment is."""

    observation: Observation
    inputs: Floats
    rules: Floats
    previous: int | None = None  # The transition whose return goes on through the next one.
    penalty: float = 0.0  # The policy's τh here.
    exploratory_action: int = 0
    duration: int = 0  # The steps that it is still preferred for.
    cost: Any = 0.0  # Discounted, over the last ``timed`` steps.
    timed: int = 0


class ExperienceSampler(Sampler):
    """With chance ε it prefers one random action for a Zipf(2) number of steps.

    That is εz-greedy exploration (Dabney, Ostrovski and Barreto, 2021). The preference goes through
    the oracle, so the hard rules hold. As in Watkins's Q(λ), a return stops before an action that
    the policy would have taken less often.
    """

    problem: FeatureProblem
    takes_steps = True
    episodes: deque[tuple[float, int]]
    costs: CostRecord

    def __init__(
        self, buffer_size: int, problem: FeatureProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(problem, counter, seed)
        self.episodes, self.costs = deque(maxlen=100), CostRecord(len(problem.objective.budgets))
        self.recent, self.first = (deque[Observation](maxlen=_RECENT) for _ in range(2))
        heads, rules = len(self.costs.sums), problem.oracle.tables().shape[1:]
        self.buffer = ReplayBuffer(buffer_size, problem.width, rules, heads)

    @contextmanager
    def running(self, env: Any) -> Iterator[None]:
        problem = self.problem
        envs = EnvAdapter.of(env, problem.observations, problem.spaces.actions)
        self._collector = collector = Collector(envs, problem.objective.observed_costs)
        collector.episodes, collector.on_step = self.episodes, self.counter.on_step
        collector.on_reset = self.first.append
        self.rng = np.random.default_rng([self.seed, self.counter.steps])
        self._current: dict[int, _Episode] = {}
        yield

    def collect(self, policy: OraclePolicy, tau: float, epsilon: float, steps: int) -> None:
        collector = self._collector
        if not collector.observations:
            collector.reset(int(self.rng.integers(1 << 31)))
        steps = int(min(steps, self.counter.left))
        for step in collector.collect(lambda seen: self._act(seen, policy, tau, epsilon), steps):
            self._record(step)

    def state(self) -> State:
        saved = {"buffer": self.buffer.state(), "costs": self.costs.state()}
        return {**saved, "episodes": list(self.episodes)}

    def restore(self, state: State) -> None:
        self.buffer.restore(state["buffer"])
        self.costs.restore(state["costs"])
        self.episodes.extend(state["episodes"])

    def _act(
        self, observations: list[Observation], policy: OraclePolicy, tau: float, epsilon: float
    ) -> list[int]:
        problem, rng, current = self.problem, self.rng, self._current
        for i, observation in enumerate(observations):
            if i not in current or current[i].observation is not observation:
                encoded = problem.inputs(observation[0]), problem.rules_at(observation)
                current[i] = _Episode(observation, *encoded)
        episodes = [current[i] for i in range(len(observations))]
        inputs, rules = (
            np.array([x.inputs for x in episodes]),
            np.array([x.rules for x in episodes]),
        )
        choice = policy.at(batch := problem.batch_of(inputs, rules))
        for episode in episodes:
            if not episode.duration and rng.random() < epsilon:
                episode.duration = min(rng.zipf(2), _LONGEST_DURATION)
                episode.exploratory_action = int(rng.integers(len(problem.axes.actions)))
        exploring = choice.policy
        if any(episode.duration for episode in episodes):
            preferences = rng.random(choice.policy.shape)
            preferences[range(len(episodes)), [x.exploratory_action for x in episodes]] = 2.0
            exploring = batch.oracle.greedy(preferences)
        actions = []
        for i, episode in enumerate(episodes):
            p = exploring[i] if episode.duration else choice.policy[i]
            actions.append(action := bisect(cumulated(p).tolist(), rng.random()))
            if p[action] > choice.policy[i, action]:
                episode.previous = None
            episode.duration, episode.penalty = (
                max(episode.duration - 1, 0),
                tau * choice.penalty[i],
            )
        return actions

    def _record(self, step: Transition) -> None:
        problem, episode = self.problem, self._current[step.env]
        rewards, before = np.array([step.reward, *problem.costs_of(step)]), episode.inputs
        if not step.terminated:
            episode.observation = step.next_observation
            episode.inputs = problem.inputs(step.next_observation[0])
            episode.rules = problem.rules_at(step.next_observation)
        episode.previous = self.buffer.add(
            (before, episode.inputs),
            step.action,
            rewards,
            0.0 if step.terminated else problem.gamma,
            episode.rules,
            episode.penalty,
            episode.previous,
        )
        self.recent.append(step.observation)
        self.counter.steps += 1
        self.costs.add_steps(rewards[None])
        over, weight = step.terminated or step.truncated, problem.gamma**episode.timed
        if len(rewards) > 1:
            episode.cost, episode.timed = episode.cost + weight * rewards[1:], episode.timed + 1
            if over or (weight < 1e-3 and episode.timed > _LONGEST_WAIT):
                self.costs.episodes.append((episode.cost, episode.timed))
                episode.cost, episode.timed = 0.0, 0
        if over:
            del self._current[step.env]
