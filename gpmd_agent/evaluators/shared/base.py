"""What the loop asks of an evaluator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.certificates.evidence import Evidence
from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.evaluators.shared.counts import Empirical
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.goal import Goal
from gpmd_agent.problems.known import ModelProblem, ShelvedProblem
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.numerics.arrays import Floats, State, padded


class Estimate(NamedTuple):
    """An estimate of Q^π_τ and V^π_τ."""

    q: Floats
    v: Floats
    start_value: float
    eps_eval: float = math.inf  # A bound on the largest error in q; infinite if there is none.
    standard_error: float = math.inf  # The largest over the pairs.
    details: dict[str, Any] = {}  # More columns for the history.  # noqa: RUF012


@dataclass(frozen=True)
class Evaluator(ABC):
    """The settings of one way of estimating. An agent starts its own ``Estimator`` from them."""

    needs_model: ClassVar[bool]
    unsaved: ClassVar[tuple[str, ...]] = ()  # Settings that a saved agent leaves out.
    by_name: ClassVar[dict[str, type["Evaluator"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.by_name[cls.__name__.lower()] = cls

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def pose(self, env: Any, goal: Goal) -> Problem:
        """The kind of problem that this evaluator works on."""
        if self.needs_model and goal.observed_costs:
            raise ValueError(
                f"the {self.name!r} evaluator takes no steps, so it never sees "
                f"info[{goal.observed_costs[0]!r}]; give the budget's cost as a table"
            )
        return (ModelProblem if self.needs_model else OnlineProblem).of(env, goal)

    def reopen(self, content: State, goal: Goal) -> Problem:
        """That problem again, from its saved state."""
        return (ShelvedProblem if self.needs_model else OnlineProblem.restored)(content, goal)

    @abstractmethod
    def start(self, problem: Any, meter: Meter, seed: int) -> "Estimator": ...


class Estimator(ABC):
    """An evaluator at work on one problem."""

    samples: ClassVar[bool] = True
    default_timesteps: float = math.inf
    default_iterations: float = math.inf
    default_gap: float | None = None
    slack = 0.0  # An error of the oracle that is too small to matter beside the next estimate's.
    toll: Floats | None = None  # The budgets' costs at their prices, which exploration should heed.
    steered: Floats = np.zeros(0)  # The dual's scores, if prices need its policy to be played.
    episodes: Collection[tuple[float, int]] | None = None  # The latest played, if it plays any.

    def __init__(self, problem: Problem, meter: Meter, seed: int) -> None:
        self.problem, self.meter, self.seed = problem, meter, seed

    @abstractmethod
    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        """Estimate the values of ``choice.policy``, or raise ``Paused`` if the meter runs out."""

    def eta(self, tau: float, precision: float) -> float:
        """The default step. ``precision`` is the sum of earlier steps where τ = 0.

        An estimate that needs no averaging with the earlier ones calls for policy iteration.
        """
        return math.inf

    def take_up(self, env: Any) -> None:  # noqa: B027
        """Called for each new environment, which it may refuse."""

    def doubt(self) -> None:  # noqa: B027
        """Called when the environment may no longer be the one that was sampled."""

    def begin(self, env: Any) -> None:  # noqa: B027
        """Called as each ``learn`` starts,"""

    def end(self) -> None:  # noqa: B027
        """and as it ends."""

    def free_estimate(self, choice: Choice, tau: float) -> Estimate | None:
        """The values of a policy, if they can be had without sampling."""
        return None

    def model(self) -> Empirical | None:
        """The model that its counts imply, if it keeps any."""
        return None

    def snapshot(self) -> Callable[[], Empirical] | None:
        """Gives today's ``model`` at any later time, for a caller that may never need it."""
        model = self.model()
        return None if model is None else lambda: model

    def budget_record(self) -> dict[str, Floats]:
        """Each budget's ``cost``, ``price`` and ``spent``, if it keeps the budgets itself."""
        return {}

    def priced(self, model: Empirical) -> Empirical:
        if self.toll is not None:
            model.rewards = model.rewards - padded(self.toll, len(model.rewards)) * model.tried
        return model

    def evidence(self) -> Evidence:
        """What the samples so far show of the model."""
        raise NotImplementedError

    def certify(self, choice: Choice, policy: Floats, tau: float, guess: Floats) -> Certificate:
        """``policy`` is that of ``choice``, brought up to date; ``guess`` is near its values."""
        return certify_from_samples(self.problem, self.evidence(), policy, tau, guess)

    def state(self) -> State:
        """All that ``restore`` needs to go on as if there had been no break."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027
        pass
