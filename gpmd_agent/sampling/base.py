"""What an estimator, and the agent around it, ask of a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

from gpmd_agent.certificates.evidence import Evidence
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.adapters import AnyEnv


class Sampler(Resumable):
    """By itself, the sampler of a known model, which takes no steps."""

    takes_steps: ClassVar[bool] = False
    episodes: Collection[tuple[float, int]] | None = None  # The latest played, if it plays any.
    endings: Mapping[tuple[int, bool], int] = {}  # Of all those, as a ``Collector`` counts them.
    costs: CostRecord | None = None  # Where there is no model to work them out in.

    def __init__(self, problem: Problem, counter: StepCounter, seed: int) -> None:
        self.problem = problem
        self.counter = counter
        self.seed = seed

    def set_env(self, env: AnyEnv, replaced: bool = False) -> None:
        """Use ``env``, or refuse it. If ``replaced``, earlier samples may not describe it."""

    @contextmanager
    def running(self, env: AnyEnv) -> Iterator[None]:
        """Surrounds each call of ``learn``."""
        yield

    def stop_playing(self) -> None:
        """Leave the environment as the user gave it, because other runs are to be played in it."""

    def play_runs(self, policy: Any, tau: float, steps: float) -> Runs | None:
        """Play fresh runs without exploring, for about so many steps, if it keeps ``costs``.

        They are as long as the budgets need, and may not show the return.
        """
        raise NotImplementedError

    def episode_means(self) -> dict[str, float | None]:
        """Columns for the history, over the last hundred episodes, exploration included."""
        if self.episodes is None:
            return {}
        means = [sum(column) / len(self.episodes) for column in zip(*self.episodes, strict=True)]
        return dict(zip(("episode_return", "episode_length"), means or (None, None), strict=True))


class Guidance(NamedTuple):
    """What an estimate says of where the next samples are worth most."""

    model: EmpiricalModel
    behaviour: Floats  # (S, A) The policy to explore with. It keeps the hard rules.
    v: Floats  # (S,)
    standard_error: Floats  # (S, A) Of one step's reward and successor.


class CountingSampler(Sampler, ABC):
    """Keeps a count for each distinct transition, which gives a model and a certificate."""

    problem: TabularProblem
    takes_steps = True
    explores: ClassVar[bool] = True  # Whether it must find its way to a pair to sample it.
    default_timesteps: float
    model_size: int  # The table entries that one sweep of planning visits.

    @abstractmethod
    def collect(self, iteration: int) -> int:
        """Take the next batch of steps, as last guided. Returns its size."""

    @abstractmethod
    def guide(self, guidance: Guidance) -> None: ...

    @abstractmethod
    def model(self) -> EmpiricalModel: ...

    def current_part(self, model: EmpiricalModel) -> EmpiricalModel:
        """``model()`` without the steps from before the environment was replaced, if it has any.

        Every claim must rest on this part, and exploration must go where this part has few steps.
        """
        return model

    @abstractmethod
    def evidence(self) -> Evidence: ...

    def deferred_model(self) -> Callable[[], EmpiricalModel] | None:
        """Gives today's ``current_part`` at any later time, for a caller that may never need it."""
        model = self.current_part(self.model())
        return lambda: model
