"""The one loop that steps an environment: for learning, rollouts, scoring and checks."""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from gpmd_envs.play.adapters import EnvAdapter, Observation, SingleEnv, StepResult
from gpmd_envs.play.durations import Duration, notice_durations

# A function from the observations of all sub-environments to their actions. It returns None to end
# the collection.
Behaviour = Callable[[list[Any]], list[Any] | None]


class Transition(NamedTuple):
    env: int  # The index of the sub-environment.
    observation: Observation
    action: int
    reward: float
    next_observation: Observation
    terminated: bool
    truncated: bool
    costs: list[float]  # The values in the step's info for the keys in ``Collector.costs``.


class Monitor(Protocol):
    """Checks each initial observation and each step before use, and may raise an error."""

    def start(self, key: Hashable) -> None: ...

    def step(self, step: Transition) -> None: ...


class Collector:
    """Plays a behaviour policy, and keeps episodes going from one call to the next.

    Attributes:
        observations: The current observation of each sub-environment. The list is empty until
            ``reset`` or ``resume`` is called.
        episodes: The return and the length of each of the last hundred episodes.
        endings: The number of finished episodes, counted by (length, whether it was truncated).
        on_reset: A function that is called with the first observation of each episode.
        on_step: A function that is called with SB3's ``locals`` after each step. It returns False
            to end the collection.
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
        """Continue from ``observations``, after the caller has set the environment's state."""
        self.observations = list(observations)
        self._returns = [0.0] * len(observations)
        self._lengths = [0] * len(observations)

    def collect(
        self, behaviour: Behaviour, steps: float = math.inf, autoreset: bool = True
    ) -> Iterator[Transition]:
        """Yield at least ``steps`` transitions, unless ``behaviour`` or ``on_step`` stops earlier.

        All sub-environments step together, so the count may be exceeded. ``autoreset=False``
        requires a single environment, and stops the collection when the episode ends.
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
        # A vector environment may need an action for the step that resets it, and ignores that
        # action. The last non-final observation is kept, so that the policy can supply an action.
        self.fast_forward(i, observation if over else following, reward, 1)
        if over:
            self.episodes.append((self._returns[i], self._lengths[i]))
            self.endings[self._lengths[i], not terminated] += 1
            self._returns[i] = 0.0
            self._lengths[i] = 0
        return step

    def fast_forward(self, i: int, observation: Observation, reward: float, steps: int) -> None:
        """Add ``steps`` steps to the episode of sub-environment ``i``, without playing them.

        The steps earned ``reward`` in total, and led to ``observation``.
        """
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
    """Read the entries ``names`` from a step's ``info``, and check that they are finite numbers.

    A name may be a ``Duration``, whose value must also be non-negative. ``step()`` describes the
    step for error messages.
    """
    costs = []
    for name in names:
        is_duration = isinstance(name, Duration)
        if name not in info and is_duration:
            raise ValueError(
                f"the step from {step()} has no duration info[{name!r}]; its info has only the "
                f"keys {list(info)}"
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
