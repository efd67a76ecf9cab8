"""Finds the best stationary policy for episodes that end because of their step number.

This package calls such an ending an ending "by the clock". The policy does not see the step number,
so no Bellman equation characterizes the best policy. That policy is found by a local search with
exact gradients.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.constraints.local_search import LocalSearch, Point
from gpmd_agent.logs.clocked_model import ClockedModel
from gpmd_agent.logs.model_based import Head
from gpmd_agent.logs.steps import cost_tables, steps_of
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion, Linearized
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.readers.log_table import Log
from gpmd_agent.runs.judging import within_limits
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Bools, Floats

_NO_PROOF = (
    "the episodes end by the clock (after a fixed number of steps), so a policy that knows the "
    "step number may be better"
)
# The maximum number of rounds in which the budgets' limits are tightened.
_ROUNDS = 4
# A limit is tightened by this multiple of the distance from the estimated cost to the upper end of
# its confidence interval. That distance is about two standard errors. The extra margin allows for
# the search's preference for actions whose costs were underestimated.
_MARGIN = 1.5


@dataclass(frozen=True)
class _EpisodeSum(Criterion):
    """A sum of rewards or costs over an episode, with a correction for its last step.

    Step t has the weight ``survival[t]``, which is the discounted probability of reaching it. If
    the episode ends because of the step number, as at a time limit, its last step may have a
    different reward or cost from other steps.

    Attributes:
        last: For each step number, the discounted probability that an episode reaches that step and
            ends there because of the step number. It is a part of ``survival``.
        extra: (S, A) The reward or cost at such a last step, minus that at any other step.
    """

    last: Floats | None = field(default=None, compare=False)
    extra: Floats = field(default_factory=lambda: np.zeros((0, 0)), compare=False)

    @classmethod
    def of(cls, model: ClockedModel, extra: Floats) -> "_EpisodeSum":
        earlier, last = model.discounts()
        return cls(survival=earlier + last, last=last, extra=extra)

    def linearized(self, mdp: Model, policy: Floats, table: Floats) -> Linearized:
        usual = super().linearized(mdp, policy, table)
        more = Criterion(survival=self.last).linearized(mdp, policy, self.extra)
        return Linearized(
            usual.total + more.total, usual.v + more.v, usual.visits, usual.gradient + more.gradient
        )


class ClockedSearch:
    """Finds the policy for a log whose episodes are ended by a fixed or random time limit.

    It also finds the policy for each bootstrap resample of that log.

    Args:
        log: The log that is being fitted.
        by_clock: A mask of the log's rows at which the time limit ended an episode.
        whole: The model of the whole log.
        budgets: The user's budgets.
        tau: The weight of the penalty.
    """

    def __init__(
        self,
        log: Log,
        by_clock: Bools | None,
        whole: ClockedModel,
        budgets: Sequence[Budget],
        tau: float,
    ) -> None:
        self.whole = whole
        self.budgets = budgets
        self.tau = tau
        # A budget on the mean cost per step holds if the sum of (cost − limit) over the steps is at
        # most zero. So such a budget's limit is subtracted from each cost, and the limit on the sum
        # is zero.
        self.offsets = np.array([x.limit * (x.per == "step") for x in budgets], float)
        self.limits = np.array([x.limit for x in budgets], float) - self.offsets
        known = cost_tables(log, budgets)
        columns = steps_of(log, budgets, known, math.inf).rewards.T[1:]
        self.heads = [
            Head(log, column, whole.terminal, by_clock, 1.0 if budget.per else whole.gamma)
            for budget, column in zip(budgets, columns, strict=True)
        ]
        self.tables = np.zeros((len(budgets), *whole.model.shape))
        self.cost_sums = []
        for i, head in enumerate(self.heads):
            model = head.whole
            assert isinstance(model, ClockedModel)
            worst = max(model.model.high, model.model.high * model.length)
            self.tables[i] = np.where(model.model.tried, model.rewards, worst)
            self.cost_sums.append(_EpisodeSum.of(model, model.last_rewards - self.tables[i]))
        self._aims = self.limits

    def best(self, problem: ModelProblem) -> tuple[Optimum, list[Interval]]:
        """Return the optimum of the pessimistic ``problem``, and the intervals of its costs."""
        for _ in range(_ROUNDS):
            point = self._searched(self.whole, problem, 1e-7)
            found = [head.estimates([point.policy])[0] for head in self.heads]
            costs, lows, highs = np.reshape([(x, *ends) for x, ends in found], (-1, 3)).T
            margins = _MARGIN * (highs - costs)
            reachable = within_limits(point.spent, self._aims + margins / 10).all()
            if within_limits(highs, self.limits).all() or not (
                reachable and margins.max() < np.inf
            ):
                break
            lower = self.limits - margins + point.spent - costs
            self._aims = np.where(highs > self.limits, np.minimum(lower, self._aims), self._aims)
        policy = point.policy
        survival = np.cumprod(np.append(1.0, 1 - self.whole.clock[:-1]))
        lengths = Criterion(survival=survival).visits(problem.mdp, policy)
        scales = np.array([lengths.sum() if x.per == "step" else 1.0 for x in self.budgets])
        costs, lows, highs = self.offsets + np.array([costs, lows, highs]) / scales
        v = point.reward.v
        q = v[:, None] + point.reward.gradient / np.maximum(point.reward.visits, 1e-100)[:, None]
        choice = Choice(policy, problem.oracle.penalty(policy), 0.0, 0)
        certificate = Certificate(math.inf, 0.95, _NO_PROOF)
        prices = point.multipliers * scales
        best = Optimum(choice, q, v, certificate, 0, point.reward.total, costs, prices, True)
        return best, list(zip(lows.tolist(), highs.tolist(), strict=True))

    def refitted(self, part: ClockedModel, problem: ModelProblem) -> Floats:
        """Return the policy for a ``part`` of the log, using the cost tables of the whole log."""
        return self._searched(part, problem, 1e-4).policy

    def _searched(self, model: ClockedModel, problem: ModelProblem, accuracy: float) -> Point:
        reward_sum = _EpisodeSum.of(model, model.pessimistic_last_rewards - problem.rewards)
        search = LocalSearch(problem, self.tau, self.tables, self.cost_sums, self._aims, reward_sum)
        scale = np.abs(model.v).max() or 1.0
        return search.run(
            accuracy * scale, problem.oracle.project(model.behaviour, problem.rewards)
        )
