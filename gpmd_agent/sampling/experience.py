"""Experience for a replay buffer: the policy's own episodes, with εz-greedy exploration."""

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_agent.sampling.replay_buffer import ReplayBuffer
from gpmd_agent.sampling.step_counter import StepCounter
from gpmd_agent.sampling.trials import LONGEST_TRIAL, Frozen, Trials, thawed
from gpmd_envs.files.successors import ENDED
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.play.adapters import EnvAdapter, Observation
from gpmd_envs.play.collector import Collector, Transition
from gpmd_envs.play.spaces import is_image

_LONGEST_DURATION = 200  # Of one exploratory action.
_SEARCHING = 0.5  # The least ε in every other episode, after one that was idle.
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
    number: int  # Of the observation in the buffer.
    penalty: float = 0.0  # The policy's τh here.
    on_policy: bool = True  # Whether the policy itself might have taken the last action.
    # For each component that explores: the preferred value, and the steps that it still lasts.
    exploring: dict[int, tuple[int, int]] = field(default_factory=dict)
    trial: Frozen | None = None  # The copy of the policy that plays it, with no exploration.
    returns: Floats = field(default_factory=lambda: np.zeros(2))  # As ``Trials`` takes them.
    length: int = 0
    rewards: tuple[float, float] = np.inf, -np.inf  # The least and the greatest.
    cost: Any = 0.0  # Discounted, over the last ``timed`` steps.
    timed: int = 0


class ExperienceSampler(Sampler):
    """With chance ε it prefers one random action for a Zipf(2) number of steps.

    That is εz-greedy exploration (Dabney, Ostrovski and Barreto, 2021). The preference goes through
    the oracle, so the hard rules hold. As in Watkins's Q(λ), a return stops before an action that
    the policy would have taken less often. Each component of an action explores by itself.

    Attributes:
        idle: The steps of episodes that ran into the time limit with one reward throughout, and
            that not positive. They teach nothing, so only ε's schedule moves on by them.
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
        self.trials, self.idle, self._searching = Trials(), 0, False
        self.recent, self.first = (deque[Observation](maxlen=_RECENT) for _ in range(2))
        heads, rules = len(self.costs.sums), problem.oracle.tables().shape[1:]
        components = problem.components
        self._sizes = components.sizes.tolist() if components else [len(problem.axes.actions)]
        self._starts = np.cumsum(self._sizes) - self._sizes
        space = problem.observations.space
        dtype = space.dtype if problem.image and is_image(space) else np.float32
        self.buffer = ReplayBuffer(
            buffer_size, problem.width, rules, heads, len(self._sizes), dtype
        )

    @property
    def clock(self) -> int:
        """The steps that count for the schedules."""
        return self.counter.steps - self.idle

    def set_env(self, env: Any, replaced: bool = False) -> None:
        if replaced:
            self.trials = Trials()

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

    def take_over(self, table: OnlineSampler) -> None:
        """Start with the steps that a table has counted. Like ones get their mean reward."""
        problem, counts, seen = self.problem, table.counts, table.problem
        observations = list(zip(seen.rows, seen.masks, strict=True))
        means = counts.totals[1::2] / counts.totals[0]
        for pair, successor, count, (reward, *costs) in zip(
            *counts.transitions(), counts.totals[0].astype(int), means.T, strict=True
        ):
            state, action = divmod(int(pair), len(problem.axes.actions))
            ends, following = successor == ENDED, observations[successor]
            step = Transition(0, observations[state], action, reward, following, ends, False, costs)
            rewards = np.array([reward, *problem.costs_of(step)])
            for _ in range(count):
                number = self._observed(step.observation).number
                after = None if ends else self._observed(following).number
                self.buffer.add(number, after, action, rewards, problem.gamma * (not ends))
                self.costs.add_steps(rewards[None])

    def state(self) -> State:
        saved = {
            "buffer": self.buffer.state(),
            "costs": self.costs.state(),
            "trials": self.trials.state(),
        }
        return {**saved, "episodes": list(self.episodes), "idle": (self.idle, self._searching)}

    def restore(self, state: State) -> None:
        self.buffer.restore(state["buffer"])
        self.costs.restore(state["costs"])
        self.idle, self._searching = state.get("idle", (0, False))
        self.trials.restore(state.get("trials", {}))
        self.episodes.extend(state["episodes"])

    def _act(
        self, observations: list[Observation], policy: OraclePolicy, tau: float, epsilon: float
    ) -> list[Any]:
        problem, current = self.problem, self._current
        for i, observation in enumerate(observations):
            if i not in current or current[i].observation is not observation:
                current[i] = self._observed(observation)
            if not current[i].length:
                current[i].trial = self.trials.policy_for_episode(self.clock)
        groups, actions = defaultdict[int, list[int]](list), dict[int, Any]()
        for i in range(len(observations)):
            groups[id(current[i].trial)].append(i)
        for members in groups.values():
            episodes = [current[i] for i in members]
            if trial := episodes[0].trial:
                chosen = self._chosen(episodes, thawed(policy, trial), tau, 0.0)
            else:
                chosen = self._chosen(
                    episodes, policy, tau, max(epsilon, _SEARCHING * self._searching)
                )
            actions.update(zip(members, chosen, strict=True))
        return [actions[i] for i in range(len(observations))]

    def _chosen(
        self, episodes: list[_Episode], policy: OraclePolicy, tau: float, epsilon: float
    ) -> list[Any]:
        problem = self.problem
        if len(episodes) == 1:
            batch = problem.batch_of_one(episodes[0].inputs, episodes[0].rules)
        else:
            inputs, rules = ([getattr(x, name) for x in episodes] for name in ("inputs", "rules"))
            batch = problem.batch_of(np.array(inputs), np.array(rules))
        choice = policy.at(batch)
        played = self._explored(episodes, batch.oracle, choice.policy, epsilon)
        actions = []
        for episode, p, own, penalty in zip(
            episodes, played, choice.policy, choice.penalty, strict=True
        ):
            actions.append(action := self._drawn(p))
            episode.on_policy = not (played is not choice.policy and (p > own)[action].any())
            episode.penalty = tau * penalty
        return actions

    def _explored(
        self, episodes: list[_Episode], oracle: Oracle, policy: Floats, epsilon: float
    ) -> Floats:
        """``policy``, but for the components that are exploring."""
        rng, sizes = self.rng, self._sizes
        for episode in episodes:
            for part in range(len(sizes)):
                if rng.random() < epsilon and part not in episode.exploring:
                    duration = min(rng.zipf(2), _LONGEST_DURATION)
                    episode.exploring[part] = int(rng.integers(sizes[part])), duration
        if not any(episode.exploring for episode in episodes):
            return policy
        preferences, explores = rng.random(policy.shape), np.zeros(policy.shape, bool)
        for i, episode in enumerate(episodes):
            for part, (value, _) in episode.exploring.items():
                start = self._starts[part]
                preferences[i, start + value], explores[i, start : start + sizes[part]] = 2.0, True
            episode.exploring = {
                k: (x, left - 1) for k, (x, left) in episode.exploring.items() if left > 1
            }
        return np.where(explores, oracle.greedy(preferences), policy)

    def _drawn(self, p: Floats) -> Any:
        if components := self.problem.components:
            return components.drawn(p[None], self.rng.random(len(self._sizes)))[0]
        sums = p.cumsum()
        return int(sums.searchsorted(self.rng.random() * sums[-1], "right"))

    def _observed(self, observation: Observation) -> _Episode:
        inputs, rules = self.problem.inputs(observation[0]), self.problem.rules_at(observation)
        self.problem.note_one(observation)
        return _Episode(observation, inputs, rules, self.buffer.observe(inputs, rules))

    def _record(self, step: Transition) -> None:
        problem, episode = self.problem, self._current[step.env]
        rewards, number = np.array([step.reward, *problem.costs_of(step)]), episode.number
        if not step.terminated:
            after = self._observed(step.next_observation)
            episode.observation, episode.number = after.observation, after.number
            episode.inputs, episode.rules = after.inputs, after.rules
        successor, discount = (None, 0.0) if step.terminated else (episode.number, problem.gamma)
        self.buffer.add(
            number, successor, step.action, rewards, discount, episode.penalty, episode.on_policy
        )
        self.recent.append(step.observation)
        self.counter.steps += 1
        self.costs.add_steps(rewards[None])
        self.trials.count_step(episode.trial is not None)
        earned, episode.length = step.reward - episode.penalty, episode.length + 1
        low, high = episode.rewards = (
            min(episode.rewards[0], step.reward),
            max(episode.rewards[1], step.reward),
        )
        if step.terminated or step.truncated:
            idle = not step.terminated and low == high <= 0
            self.idle, self._searching = (
                self.idle + idle * episode.length,
                idle and not self._searching,
            )
        if episode.trial:
            episode.returns += earned, earned * problem.gamma ** (episode.length - 1)
        if step.terminated or step.truncated or episode.length >= LONGEST_TRIAL:
            if episode.trial:
                self.trials.add(episode.trial, episode.returns, episode.length, self.counter.steps)
            episode.returns, episode.length, episode.exploring = np.zeros(2), 0, {}
        over, weight = step.terminated or step.truncated, problem.gamma**episode.timed
        if len(rewards) > 1:
            episode.cost, episode.timed = episode.cost + weight * rewards[1:], episode.timed + 1
            if over or (weight < 1e-3 and episode.timed > _LONGEST_WAIT):
                self.costs.episodes.append((episode.cost, episode.timed))
                episode.cost, episode.timed = 0.0, 0
        if over:
            del self._current[step.env]
