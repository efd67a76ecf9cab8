"""The observers behind ``learn``'s progress bar, its printed lines and its plain callbacks."""

import inspect
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress, TextColumn, TimeElapsedColumn

from gpmd_agent.agent.training import Observer, StoppingRule


class ProgressBar(Observer):
    def __init__(self, agent: Any) -> None:
        self.agent = agent

    def start(self, limits: StoppingRule) -> None:
        self._origin = self._position()
        self._limits = limits
        columns = *Progress.get_default_columns()[1:3], TextColumn("{task.description}")
        self._bar = Progress(
            *columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True
        )
        self._task = self._bar.add_task("starting", total=1.0)
        self._bar.start()

    def progress(self) -> None:
        steps, iterations = self._position()
        steps_0, iterations_0 = self._origin
        done = max(
            (steps - steps_0) / (self._limits.timesteps or 1),
            (iterations - iterations_0) / (self._limits.iterations or 1),
        )
        self._bar.update(self._task, completed=done, description=_status(self.agent))

    def iteration(self) -> bool:
        self.progress()
        return True

    def end(self) -> None:
        self._bar.stop()

    def _position(self) -> tuple[int, int]:
        return self.agent.num_timesteps, len(self.agent.history)


class Printer(Observer):
    """Prints a status line on standard error at most once a second, and again at the end."""

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        self._last = -math.inf

    def iteration(self) -> bool:
        if time.monotonic() - self._last >= 1:
            self.end()
        return True

    def end(self) -> None:
        self._last = time.monotonic()
        print(_status(self.agent), file=sys.stderr)


class EachIteration(Observer):
    """Calls ``function(agent)`` after each iteration."""

    def __init__(self, agent: Any, function: Callable[[Any], Any]) -> None:
        self.agent = agent
        self.function = function

    def iteration(self) -> bool:
        return _goes_on(self.function(self.agent))


class EachStep(Observer):
    """Calls ``function(locals, globals)`` after each step, as Stable-Baselines3 does.

    If the evaluator plays no episodes, the function is called after each iteration instead. The
    ``locals`` argument then describes a step in which no episode ends.
    """

    on_every_step = True

    def __init__(self, agent: Any, function: Callable[[Any, Any], Any]) -> None:
        self.agent = agent
        self.function = function
        self.plays = agent._learner.sampler.episodes is not None

    def start(self, limits: StoppingRule) -> None:
        total = self.agent.num_timesteps + limits.timesteps
        self.locals = {"self": self.agent, "total_timesteps": total}
        self.locals |= {"dones": np.zeros(1, bool), "infos": [{}]}

    def step(self, record: dict[str, Any]) -> bool:
        self.locals.update(record)
        return _goes_on(self.function(self.locals, {}))

    def iteration(self) -> bool:
        return self.plays or self.step({})


def observer_for(agent: Any, function: object) -> Observer:
    """Wrap a plain callback in the observer that fits its number of parameters."""
    if callable(function):
        for kind, count in ((EachIteration, 1), (EachStep, 2)):
            try:
                inspect.signature(function).bind(*[None] * count)
            except TypeError:
                continue
            except ValueError:  # Some built-in functions have no signature to look at.
                pass
            return kind(agent, function)
    raise TypeError(
        "a callback must be a function of (agent) or of (locals, globals), a Stable-Baselines3 "
        f"callback, or a list of those; got {function!r}"
    )


def _goes_on(answer: object) -> bool:
    return answer is None or bool(answer)


def _status(agent: Any) -> str:
    value = f", value {agent.history[-1]['value']:.5g}" if agent.history else ""
    return f"iteration {len(agent.history):,}, {agent.num_timesteps:,} steps{value}"
