"""The interface that estimators and the agent require of a sampler."""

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
    """The base class of samplers. A known model uses it directly, since it needs no steps."""

    takes_steps: ClassVar[bool] = False
    # The return and the length of each recent episode, or None if the sampler plays no episodes.
    episodes: Collection[tuple[float, int]] | None = None
    # The number of episodes so far for each (length, whether it was truncated).
    endings: Mapping[tuple[int, bool], int] = {}
    # Statistics of the observed costs, for samplers that have no model to compute costs in.
    costs: CostRecord | None = None

    def __init__(self, problem: Problem, counter: StepCounter, seed: int) -> None:
        self.problem = problem
        self.counter = counter
        self.seed = seed

    def set_env(self, env: AnyEnv, replaced: bool = False) -> None:
        """Use ``env`` from now on, or raise an error if this sampler cannot work with it.

        If ``replaced`` is true, ``env`` replaces another environment, and the earlier samples may
        not describe it.
        """

    @contextmanager
    def running(self, env: AnyEnv) -> Iterator[None]:
        """A context manager that the agent enters for each call of ``learn``."""
        yield

    def stop_playing(self) -> None:
        """Undo any changes to the environment, so that other code can play runs in it."""

    def play_runs(self, policy: Any, tau: float, steps: float) -> Runs | None:
        """Play new runs of ``policy`` without exploration, for about ``steps`` steps in total.

        Only samplers whose ``costs`` attribute is not None implement this. The runs are long enough
        to measure the budgets' costs, but may be too short to measure the return.
        """
        raise NotImplementedError

    def episode_means(self) -> dict[str, float | None]:
        """Return the mean return and length of the last 100 episodes, for the training history.

        The episodes include exploration.
        """
        if self.episodes is None:
            return {}
        means = [sum(column) / len(self.episodes) for column in zip(*self.episodes, strict=True)]
        return dict(zip(("episode_return", "episode_length"), means or (None, None), strict=True))


class Guidance(NamedTuple):
    """What the estimator tells the sampler, so that the next samples go where they help most."""

    model: EmpiricalModel
    behaviour: Floats  # (S, A) The policy to explore with. It keeps the hard rules.
    v: Floats  # (S,)
    # (S, A) The standard error of each state-action pair's mean reward and successor value.
    standard_error: Floats


class CountingSampler(Sampler, ABC):
    """A sampler that counts each distinct transition.

    The counts give an empirical model, and a bound on the policy's optimality gap (a certificate).
    """

    problem: TabularProblem
    takes_steps = True
    # Whether the sampler must explore to reach a state-action pair. A generative model need not.
    explores: ClassVar[bool] = True
    default_timesteps: float
    # The number of entries of the empirical model that one sweep over all states visits.
    model_size: int

    @abstractmethod
    def collect(self, iteration: int) -> int:
        """Take the next batch of steps under the latest ``Guidance``, and return its size."""

    @abstractmethod
    def guide(self, guidance: Guidance) -> None: ...

    @abstractmethod
    def model(self) -> EmpiricalModel: ...

    def current_part(self, model: EmpiricalModel) -> EmpiricalModel:
        """Return ``model`` without any steps from before the environment was replaced.

        Certificates and cost estimates must use only the steps in the current environment.
        Exploration must go to the states and actions that have few such steps.
        """
        return model

    @abstractmethod
    def evidence(self) -> Evidence: ...

    def deferred_model(self) -> Callable[[], EmpiricalModel] | None:
        """Return a function that gives the ``current_part`` of the model as it is now.

        A subclass can thus put off building a model that the caller may never need. The method
        returns None if the model would be too large.
        """
        model = self.current_part(self.model())
        return lambda: model
