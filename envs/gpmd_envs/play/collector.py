"""The one loop that steps an environment: for learning, rollouts, scoring and checks."""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from gpmd_envs.play.adapters import EnvAdapter, Observation, SingleEnv, StepResult
from gpmd_envs.play.durations import Duration, notice_durations

# From the observation of each sub-environment to its action. None ends the collection.
Behaviour = Callable[[list[Any]], list[Any] | None]


class Transition(NamedTuple):
    env: int  # The sub-environment.
    observation: Observation
    action: int
    reward: float
    next_observation: Observation
    terminated: bool
    truncated: bool
    costs: list[float]  # The entries of info that the collector was asked for.


class Monitor(Protocol):
    """Sees each first observation and each step before anything else does, and may refuse it."""

    def start(self, key: Hashable) -> None: ...

    def step(self, step: Transition) -> None: ...


class Collector:
    """Plays a behaviour policy, and keeps episodes going from one call to the next.

    Attributes:
        observations: Where each sub-environment is. Empty until ``reset`` or ``resume``.
        episodes: The return and the length of the last hundred episodes.
        endings: How many episodes had each length, and whether they were truncated.
        on_reset: Is given the first observation of each episode.
        on_step: Is given SB3's ``locals`` after each step. Returning False ends the collection.
    """

    def __init__(
        self, envs: EnvAdapter, costs: Sequence[str] = (), monitor: Monitor | None = None
    ) -> None:
        self.envs = envs
        self.costs = costs
        self.monitor = monitor
        self.endings = Counter[tuple[int, bool]]()
        self.observations: list[Observation] = []
        self.episodes: deque[tuple[float, int]] = deque(maxlen=100)
        self.on_reset: Callable[[Observation], Any] = lambda observation: None
        self.on_step: Callable[[dict[str, Any]], bool] | None = None

    def reset(self, seed: int | None) -> list[Observation]:
        observations = self.envs.reset(seed)
        self.resume(observations)
        for observation in observations:
            self._begin(observation)
        return observations

    def resume(self, observations: Sequence[Observation]) -> None:
        """Go on from states that the environment was put into by other means."""
        self.observations = list(observations)
        self._returns = [0.0] * len(observations)
        self._lengths = [0] * len(observations)

    def collect(
        self, behaviour: Behaviour, steps: float = math.inf, autoreset: bool = True
    ) -> Iterator[Transition]:
        """Take ``steps`` steps, rounded up to one of every sub-environment.

        Without ``autoreset``, which takes a single environment, it stops where the episode ends.
        """
        envs = self.envs
        taken = 0
        step = envs.step if autoreset else cast(SingleEnv, envs).step_without_reset
        while taken < steps:
            actions = behaviour(self.observations)
            if actions is None:
                return
            results = step(actions)
            for i, (result, start) in enumerate(results):
                if result:
                    taken += 1
                    transition = self.record(i, actions[i], result)
                    yield transition
                if start:
                    self.observations[i] = start
                    self._begin(start)
            if not autoreset and (transition.terminated or transition.truncated):
                return
            if self.on_step and not self.on_step(
                envs.callback_locals(actions, results, self.episodes)
            ):
                return

    def record(self, i: int, action: int, result: StepResult) -> Transition:
        """Check one step of sub-environment ``i``, and add it to its episode."""
        observation = self.observations[i]
        following, reward, terminated, truncated = result
        if not math.isfinite(reward):
            name = self.envs.describe(observation, action)
            raise ValueError(f"the reward of {name} is {reward}; rewards must be finite")
        costs = []
        if self.envs.infos:
            notice_durations(self.envs.infos[i])
        if self.costs:
            step_name = partial(self.envs.describe, observation, action)
            costs = costs_in(self.costs, self.envs.infos[i], step_name)
        step = Transition(i, observation, action, reward, following, terminated, truncated, costs)
        if self.monitor:
            self.monitor.step(step)
        over = terminated or truncated
        # A vector environment may want an action for the step that resets it, and will ignore it.
        self.fast_forward(i, observation if over else following, reward, 1)
        if over:
            self.episodes.append((self._returns[i], self._lengths[i]))
            self.endings[self._lengths[i], not terminated] += 1
            self._returns[i] = 0.0
            self._lengths[i] = 0
        return step

    def fast_forward(self, i: int, observation: Observation, reward: float, steps: int) -> None:
        """Add ``steps`` steps to an episode, which earned ``reward`` and led to ``observation``."""
        self.observations[i] = observation
        self._returns[i] += reward
        self._lengths[i] += steps

    def _begin(self, observation: Observation) -> None:
        if self.monitor:
            self.monitor.start(observation[0])
        self.on_reset(observation)


def costs_in(
    names: Sequence[str], info: Mapping[str, Any], step: Callable[[], str] = lambda: "some state"
) -> list[float]:
    """One of the ``names`` may be a ``Duration``. ``step`` says where the info is from."""
    costs = []
    for name in names:
        is_duration = isinstance(name, Duration)
        if name not in info and is_duration:
            raise ValueError(
                f"the step from {step()} has no duration info[{name!r}], but only {list(info)}"
            )
        if name not in info:
            raise ValueError(
                f"a budget needs info[{name!r}] at every step, and a step's info has only "
                f"{list(info)}"
            )
        try:
            cost = math.nan if isinstance(info[name], str) else float(np.asarray(info[name]).item())
        except (TypeError, ValueError):
            cost = math.nan
        if is_duration and not 0 <= cost < math.inf:
            raise ValueError(
                f"the step from {step()} has the duration {info[name]}; it must be a finite "
                "number, and not negative"
            )
        if not math.isfinite(cost):
            raise ValueError(
                f"the cost info[{name!r}] is {info[name]!r}; it must be a finite number"
            )
        costs.append(cost)
    return costs
