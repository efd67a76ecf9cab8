"""What the loop asks of an evaluator."""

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
# The most steps that this may take.
_MOST_BASELINE_STEPS = 300_000


class Estimate(NamedTuple):
    """An estimate of Q^π_τ and V^π_τ."""

    q: QFunction  # The values of the listed actions. For amounts it is empty; see ``slopes``.
    v: Floats  # In the states of ``problem.oracle``.
    start_value: float
    eps_eval: float = math.inf  # The largest error in q; infinite if nothing is known of it.
    standard_error: float = math.inf  # The largest over the pairs.
    details: dict[str, Any] = {}  # More columns for the history.  # noqa: RUF012
    slack: float = 0.0  # An error of the oracle that is too small to matter beside this estimate's.
    cost_runs: Sequence[Runs] = ()  # Those in which the policy's costs were measured on the way.
    slopes: Slopes | None = None  # For amounts, Q's slopes in the sampled states.


class Lagrangian(NamedTuple):
    """How budgets enter the reward: r − Σ multiplier·cost."""

    multipliers: Floats = np.zeros(0)
    cost_penalty: Floats | None = None  # (S, A) That sum, where a model gives the costs.
    # (S, A) With n samples of each pair, the variance of what the budgets cost is Σ influence²/n.
    influence: Floats | None = None


class DefaultLimits(NamedTuple):
    """Where a bare ``learn`` stops."""

    timesteps: float = math.inf
    iterations: float = math.inf
    gap: float | None = None


@dataclass(frozen=True)
class Evaluator(ABC):
    """The settings of one way of estimating. An agent starts its own ``Estimator`` from them."""

    needs_model: ClassVar[bool]
    _unsaved: ClassVar[tuple[str, ...]] = ()  # Settings that a saved agent leaves out.
    by_name: ClassVar[dict[str, type["Evaluator"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.by_name[cls.__name__.lower()] = cls

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def set_up(self, env: Any, objective: Objective) -> Problem:
        """The kind of problem that this evaluator works on."""
        if self.needs_model and objective.named_costs:
            raise ValueError(
                f"the {self.name!r} evaluator takes no steps, so it never sees "
                f"info[{objective.named_costs[0]!r}]; give the budget's cost as a table"
            )
        return (ModelProblem if self.needs_model else VisitedProblem).of(env, objective)

    def _larger_problem(self, estimator: "Estimator") -> Problem | None:
        """The problem for a network to go on with, if the ``estimator``'s table is outgrown."""
        return None

    @abstractmethod
    def start(self, problem: Any, counter: StepCounter, seed: int) -> "Estimator": ...


class Estimator(Resumable, ABC):
    """An evaluator at work on one problem, with its sampler.

    Attributes:
        zero_q: Q = 0, stored as this estimator stores Q.
        limits: Where a bare ``learn`` stops.
        measuring_share: The share of a call's steps that is kept for ``measure_error``.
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
            lagrangian: What the budgets take off the reward, so that the next policy heeds them.
        """

    def estimate_without_sampling(self, policy: Any, tau: float) -> Estimate | None:
        """The values of a ``Policy``, if the data at hand give them."""
        return None

    def final_policy(self, policy: Any) -> Policy:
        """The ``Policy`` that the user gets, given the loop's newest."""
        return policy

    def baseline_steps(self, steps: float) -> float:
        """For how many of a run's ``steps`` it evaluates the baseline, before any other policy."""
        return min(_BASELINE_SHARE * steps, _MOST_BASELINE_STEPS)

    def forget_environment(self) -> None:
        """Drop what was measured of policies, since another environment takes over."""

    def measure_error(self, policy: Any, q: QFunction, tau: float) -> dict[str, Any]:
        """Spend the remaining steps on the error of ``q``. Returns columns for the last record."""
        return {}

    def warning(self) -> str | None:
        """Why what it has learned is probably useless, if it can tell."""
        return None

    def default_eta(self, tau: float, precision: float) -> float:
        """The step size. ``precision`` is the sum of the earlier ones where τ = 0.

        An estimate that needs no averaging with the earlier ones calls for policy iteration.
        """
        return math.inf


def averaging_eta(odds: float, tau: float, precision: float, first: float) -> float:
    """The step that gives a new estimate these ``odds`` against all the earlier ones together.

    With no τ to forget old estimates, steps that grow geometrically from ``first`` do the same.
    """
    return odds / tau if tau else max(first, odds * precision)
