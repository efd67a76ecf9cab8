"""The interface that the GPMD loop requires of an evaluator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.qfunctions.amounts import Slopes
from gpmd_agent.qfunctions.base import QFunction
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats

# The share of the steps that goes into learning a baseline's values.
_BASELINE_SHARE = 0.1
# The most steps that go into learning a baseline's values.
_MOST_BASELINE_STEPS = 300_000


class Estimate(NamedTuple):
    """An estimate of Q^π_τ and V^π_τ."""

    # The Q-function of discrete actions. For actions that are numeric amounts it is empty, and
    # ``slopes`` holds the estimate.
    q: QFunction
    v: Floats  # The state values, with one entry for each of ``problem.oracle.states``.
    start_value: float
    eps_eval: float = math.inf  # The largest error in q, or infinity if the error is unknown.
    standard_error: float = math.inf  # The largest standard error of any state-action pair.
    details: dict[str, Any] = {}  # More columns for the history.  # noqa: RUF012
    # The error that the policy update may make when it uses this estimate. That error is negligible
    # beside the estimate's own error.
    slack: float = 0.0
    # The runs that measured the policy's costs while this estimate was made.
    cost_runs: Sequence[Runs] = ()
    # If the actions are numeric amounts, such as order quantities, this holds the derivatives of Q
    # with respect to those amounts in the sampled states.
    slopes: Slopes | None = None


class Lagrangian(NamedTuple):
    """How budgets enter the reward: r − Σ multiplier·cost."""

    multipliers: Floats = np.zeros(0)
    # (S, A) Σ multiplier·cost, or None if no model gives the costs.
    cost_penalty: Floats | None = None
    # (S, A) Each state-action pair's influence on the estimated cost of the budgets. With n samples
    # of each pair, the variance of that estimate is Σ influence²/n.
    influence: Floats | None = None


class DefaultLimits(NamedTuple):
    """The limits at which ``learn`` stops if the caller gives none."""

    timesteps: float = math.inf
    iterations: float = math.inf
    gap: float | None = None


@dataclass(frozen=True)
class Evaluator(ABC):
    """The settings of an evaluation method. Each agent starts its own ``Estimator`` from them."""

    needs_model: ClassVar[bool]
    # With average=True, the learner estimates the values of the reward minus its long-run rate,
    # with this discount per step.
    long_run_gamma: ClassVar[float] = 0.99
    _unsaved: ClassVar[tuple[str, ...]] = ()  # Settings that a saved agent leaves out.
    by_name: ClassVar[dict[str, type["Evaluator"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.by_name[cls.__name__.lower()] = cls

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def set_up(self, env: Any, objective: Objective) -> Problem:
        """Build the problem that this evaluator works on, from an environment and an objective."""
        if self.needs_model and objective.named_costs:
            raise ValueError(
                f"the {self.name!r} evaluator takes no steps, so it never sees "
                f"info[{objective.named_costs[0]!r}]; give the budget's cost as a table"
            )
        return (ModelProblem if self.needs_model else VisitedProblem).of(env, objective)

    def _larger_problem(self, estimator: "Estimator") -> Problem | None:
        """Return the problem on which a Q-network should take over from a tabular Q.

        The result is None if ``estimator`` should keep its current representation of Q.
        """
        return None

    @abstractmethod
    def start(self, problem: Any, counter: StepCounter, seed: int) -> "Estimator": ...


class Estimator(Resumable, ABC):
    """The working state of an evaluator on one problem, together with its sampler.

    Attributes:
        zero_q: Q = 0, in the representation that this estimator uses for Q.
        limits: The limits at which ``learn`` stops if the caller gives none.
        measuring_share: The share of the steps of a call of ``learn`` that is reserved for
            ``measure_error``.
    """

    limits = DefaultLimits()
    measuring_share = 0.0

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self.problem = sampler.problem
        self.counter = sampler.counter
        self.zero_q: QFunction = TableQ(np.zeros((0, len(self.problem.axes.actions))))

    @abstractmethod
    def estimate(self, policy: Any, tau: float, iteration: int, lagrangian: Lagrangian) -> Estimate:
        """Estimate the values of a policy, or raise ``StepLimitReached``.

        Args:
            policy: A ``Policy`` of the kind that this estimator's Q-function gives.
            tau: The weight of the penalty.
            iteration: The number of the policy, from 0.
            lagrangian: The budgets' Lagrangian penalty. It is subtracted from the reward, so that
                the next policy takes the costs into account.
        """

    def estimate_without_sampling(self, policy: Any, tau: float) -> Estimate | None:
        """Estimate a policy's values from the data so far, or return None if that is impossible."""
        return None

    def final_policy(self, policy: Any) -> Policy:
        """The ``Policy`` that the user gets, given the loop's newest policy."""
        return policy

    def baseline_steps(self, steps: float) -> float:
        """How many of a run's ``steps`` evaluate the baseline, before any other policy."""
        return min(_BASELINE_SHARE * steps, _MOST_BASELINE_STEPS)

    def forget_environment(self) -> None:
        """Discard all measurements of policies, because the environment is being replaced."""

    def measure_error(self, policy: Any, q: QFunction, tau: float) -> dict[str, Any]:
        """Spend the remaining steps on measuring the error of ``q``.

        Returns columns for the last row of the training history.
        """
        return {}

    def warning(self) -> str | None:
        """A message that says why the result is probably useless, or None if no reason is known."""
        return None

    def default_eta(self, tau: float, precision: float) -> float:
        """Return the default step size η.

        ``precision`` is the inverse of the current policy's temperature. If τ = 0, it equals the
        sum of the earlier step sizes. An estimate that needs no averaging with earlier estimates
        gets η = ∞, which is policy iteration.
        """
        return math.inf


def averaging_eta(odds: float, tau: float, precision: float, first: float) -> float:
    """Return the step size η that gives a new estimate of Q a chosen weight in the running average.

    The new estimate gets ``odds`` times the weight of all earlier estimates together. With τ > 0,
    the update shrinks the earlier weights at each step, so a constant η achieves this. With τ = 0,
    each estimate keeps its step size as its weight, and ``precision`` is the sum of those weights.
    The step sizes must then grow geometrically, starting from ``first``.
    """
    return odds / tau if tau else max(first, odds * precision)
