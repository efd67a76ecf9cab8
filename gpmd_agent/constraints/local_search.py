"""A local search for a stationary policy, for costs that are summed differently from the reward.

The Lagrangian is then not an ordinary MDP, and finding the best stationary policy is NP-hard
(Feinberg, 2000). So this module uses constrained policy optimization (Achiam et al., 2017) with
exact gradients. Each step is a step of policy mirror descent with an adaptive step size, and its
Lagrange multipliers keep the linearized costs within their limits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.algorithms.criteria.discounted import Discounted
from gpmd_agent.constraints.multiplier_search import least_multipliers
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.criterion import Criterion, Linearized
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers.terms import ENTROPY, Terms
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average

# The most steps of the search.
_ITERATIONS = 400
# The search stops after this many steps in a row that gain less than the tolerance.
_PATIENCE = 6
# Each step treats smaller probabilities as this value, so that an action whose probability has
# fallen to zero can become likely again.
_LEAST_CHANCE = 1e-9
# A multiplier may be this many times smaller or larger than the ratio of a typical reward to a
# typical cost.
_MULTIPLIER_SPAN = 1e9
# The relative precision to which each Lagrange multiplier is found. An error of this size must
# change a cost by far less than the safety margin ``_INSIDE``.
_MULTIPLIER_PRECISION = 1e-12
# The search sums an undiscounted cost with a discount just below 1. An action with a smaller
# probability than this is suspected of only delaying a cost until that discount hides the cost.
_TINY_CHANCE = 1e-5
# If the search's result breaks a limit, ``settled`` also tries the policy with the lowest costs.
# That policy is computed with this discount.
_PATIENT = 1 - 1e-5
_INSIDE = 1e-9  # The search aims below each limit by this share of the cost's scale.
# An action with a smaller probability than this counts as rarely taken. A limit on a long-run mean
# cost must not hold only because of such actions.
_HARDLY_TAKEN = 1e-3
# A long-run mean counts as depending on rarely taken actions if removing them raises the mean by
# this share of the largest cost.
_CLEAR_EXCESS = 0.01
# If a long-run mean depends on rarely taken actions, the search is repeated with this share of the
# maximum-entropy policy as a floor in every state.
_FLOOR_SHARE = 0.05


class Point(NamedTuple):
    policy: Floats
    reward: Linearized  # Includes the regularizer's penalty.
    costs: list[Linearized]
    multipliers: Floats

    @property
    def spent(self) -> Floats:
        return np.array([cost.total for cost in self.costs])


class LocalSearch:
    def __init__(
        self,
        problem: ModelProblem,
        tau: float,
        tables: Floats,
        cost_sums: Sequence[Criterion],
        limits: Floats,
        reward_sum: Criterion | None = None,
    ) -> None:
        """By default, the reward is summed under the problem's discount."""
        self.problem = problem
        self.tau = tau
        self.tables = tables
        self.cost_sums = cost_sums
        self.limits = limits
        self.reward_sum = reward_sum or Criterion(problem.gamma)
        self.unit = float(np.abs(problem.rewards).max()) + tau or 1.0
        sizes = np.maximum(np.abs(tables).max(axis=(1, 2)), np.abs(limits))
        self.scales = np.where(sizes > 0, sizes, 1.0)
        self.aims = limits - _INSIDE * self.scales

    def run(self, tol: float, start: Floats | None = None) -> Point:
        """Return the best policy within the limits, or else the one that exceeds them least.

        Some policies keep a limit on a long-run mean cost in theory only. Such a policy overspends
        for a billion steps, until an action with a tiny probability takes it to cheap states for
        good. If the search finds such a policy, it is repeated with a lower bound on the
        probability of every allowed action, so that the policy reaches its long-run behaviour
        early.
        """
        oracle = self.problem.oracle
        random = oracle.most_random()
        policy = random if start is None else 0.99 * start + 0.01 * random
        found = self._ascent(oracle, policy, tol)
        if not self._postpones(found):
            return found
        floors = _FLOOR_SHARE * random
        found = self._ascent(oracle.with_terms(oracle.terms + Terms(lower=floors)), random, tol)
        if self.keeps(found):
            return found
        return max(found, self._rounded(found, 2 * floors), key=self._rank)

    def _postpones(self, point: Point) -> bool:
        """Whether a limit on a long-run mean holds only through actions that are hardly taken."""
        means = np.array([cost_sum.average for cost_sum in self.cost_sums])
        if not means.any():
            return False
        spent = self._rounded(point, _HARDLY_TAKEN).spent
        excess = spent - np.maximum(point.spent, self.limits)
        return bool((excess > _CLEAR_EXCESS * self.scales)[means].any())

    def _rounded(self, point: Point, least: Floats | float) -> Point:
        """Remove the policy's probabilities below ``least``, as far as the hard rules allow."""
        policy = point.policy
        kept = (policy >= least) | (policy == policy.max(axis=1, keepdims=True))
        return self.at(self.problem.oracle.project(policy * kept, policy), point.multipliers)

    def _ascent(self, oracle: Oracle, policy: Floats, tol: float) -> Point:
        """Run the search from ``policy``, within the hard rules of ``oracle``."""
        best = point = self.at(policy, np.zeros(len(self.limits)))
        eta = 1 / self.unit
        waited = 0
        for _ in range(_ITERATIONS):
            trial, error = self._step(oracle, point, eta, 0.0)
            if (trial.spent > self.limits).any():  # A second-order correction.
                warmed = point._replace(multipliers=trial.multipliers)
                trial = self._step(oracle, warmed, eta, error)[0]
            weights = 2 * np.maximum(trial.multipliers, point.multipliers)
            gain = self._merit(trial, weights) - self._merit(point, weights)
            best = max(best, trial, key=self._rank)
            point, eta = (trial, min(2 * eta, 1e12 / self.unit)) if gain > 0 else (point, eta / 4)
            waited = waited + 1 if abs(gain) < tol else 0
            if waited >= _PATIENCE * (1 + 2 * (point.spent > self.limits).any()):
                break
        return self._finished(best, point)

    def settled(self, found: Point, *others: Point) -> Point:
        """Return the best of ``found`` and the ``others``, with exact costs for ``found``.

        The search needs finite gradients, so it sums an undiscounted cost under a discount that is
        very nearly 1. A policy can hide a cost from that sum by waiting a billion steps before it
        pays. If the exact costs break a limit, two more policies are tried: the result without its
        tiny probabilities, which waits for ever instead, and the cheapest policy.
        """
        points = [self.exactly_at(found.policy, found.multipliers), *others]
        if not self.keeps(points[0]):
            rounded = self._rounded(found, _TINY_CHANCE).policy
            patient = Discounted(self.problem.variant(self.problem.rewards, gamma=_PATIENT), 0.0)
            cheapest = patient.cheapest(np.tensordot(1 / self.scales, self.tables, 1), _INSIDE)
            policies = rounded, cheapest.choice.policy
            points += [self.exactly_at(policy, found.multipliers) for policy in policies]
        return max(points, key=self._rank)

    def exactly_at(self, policy: Floats, multipliers: Floats) -> Point:
        """As ``at``, but an undiscounted cost is summed with no discount, and may be infinite."""
        point = self.at(policy, multipliers)
        costs = [
            cost._replace(total=cost_sum.exact_value(self.problem.mdp, [policy], table))
            if cost_sum.survival is None
            else cost
            for cost, cost_sum, table in zip(point.costs, self.cost_sums, self.tables, strict=True)
        ]
        return point._replace(costs=costs)

    def keeps(self, point: Point) -> bool:
        return bool((point.spent <= self.limits + _INSIDE * self.scales).all())

    def _finished(self, best: Point, last: Point) -> Point:
        """Improve the feasible point ``best`` by bisection towards the search's ``last`` point.

        ``last`` may earn more reward, but be just over a limit.
        """
        if self.keeps(best) and last.reward.total > best.reward.total:
            for _ in range(20):
                middle = self.at((best.policy + last.policy) / 2, last.multipliers)
                best, last = (
                    (middle, last) if self._rank(middle) > self._rank(best) else (best, middle)
                )
        return best

    def _rank(self, point: Point) -> tuple[float, float]:
        excess = float(((point.spent - self.limits) / self.scales).max(initial=0.0))
        return -excess if excess > _INSIDE else 0.0, point.reward.total

    def _merit(self, point: Point, weights: Floats) -> float:
        return point.reward.total - float(weights @ np.maximum(point.spent - self.limits, 0.0))

    def at(self, policy: Floats, multipliers: Floats) -> Point:
        problem = self.problem
        mdp = self.problem.mdp
        penalty = self.tau * problem.oracle.penalty(policy)[:, None] if self.tau else 0.0
        pairs = zip(self.cost_sums, self.tables, strict=True)
        return Point(
            policy,
            self.reward_sum.linearized(mdp, policy, problem.rewards - penalty),
            [cost_sum.linearized(mdp, policy, table) for cost_sum, table in pairs],
            multipliers,
        )

    def _step(
        self, oracle: Oracle, point: Point, eta: float, error: Floats | float
    ) -> tuple[Point, Floats]:
        """Take one mirror-descent step.

        Returns the next point, and the amount by which its true costs exceed the linearized costs.
        ``error`` is a prediction of that amount, for which the step leaves room below the limits.
        """
        visits = np.maximum(point.reward.visits, 1e-100)[:, None]
        blend = oracle.with_terms(oracle.terms.scaled(self.tau) + ENTROPY.scaled(1 / eta))
        scores = point.reward.gradient / visits
        scores += np.log(np.maximum(point.policy, _LEAST_CHANCE)) / eta
        gradients = np.array([cost.gradient for cost in point.costs])
        offsets = point.spent - [average(point.policy, x).sum() for x in gradients]
        flat = gradients.reshape(len(gradients), scores.size)
        tolerance = 1e-9 * self.unit

        def policy_at(multipliers: Floats) -> Floats:
            penalty = (multipliers @ flat).reshape(scores.shape) / visits
            return blend.maximize(scores - penalty, 1.0, tolerance).policy

        def linearized(multipliers: Floats) -> Floats:
            return offsets + flat @ policy_at(multipliers).ravel()

        multipliers = least_multipliers(
            lambda x: linearized(x) + error - self.aims,
            point.multipliers,
            self.unit / self.scales,
            span=_MULTIPLIER_SPAN,
            precision=_MULTIPLIER_PRECISION,
        )
        following = self.at(policy_at(multipliers), multipliers)
        return following, following.spent - linearized(multipliers)
