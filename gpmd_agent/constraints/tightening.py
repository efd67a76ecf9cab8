"""Constraint tightening, which keeps budgets when the model is estimated from counts.

A policy that is optimized on noisy costs breaks its limit half of the time. Selection bias makes
that even more likely, because the policy favours the state-action pairs whose costs were
underestimated. So each limit is tightened by a multiple of the cost's posterior standard deviation,
and by an estimate of the selection bias.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.algorithms.criteria.discounted import Discounted
from gpmd_agent.algorithms.known_model import Optimum, optimize
from gpmd_agent.algorithms.posterior import Posterior
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.constraints.column_generation import optimize_or_relax
from gpmd_agent.constraints.constrained import NO_PROOF, optimum_at
from gpmd_agent.constraints.local_search import LocalSearch
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, lookahead

# The number of posterior models that are drawn to estimate the standard deviation of each cost.
_DRAWS = 40
# The number of posterior models that are also solved, to estimate the selection bias.
_BIAS_DRAWS = 9
# The maximum number of rounds of tightening. If none keeps the limits, the safest policy is taken.
_ROUNDS = 7
# Tightening may stop once each estimated cost plus its margin of error is this close to the cost's
# limit, as a share of that margin.
_NEAR = 0.1
# A rare cost has a long upper tail. So the quantile in its margin of error is enlarged by a share,
# which is this factor times the cost's relative standard deviation. For a Poisson count the factor
# would be about 1.
_SKEW = 1.5
# The largest share by which skew enlarges the quantile. Still rarer costs are covered by the rule
# of three: an event that n samples did not show has a probability below 3/n.
_MOST_SKEW = 0.4
# The estimated selection bias is multiplied by this factor, because posterior draws show only a
# part of the bias. The value is empirical: without the factor, a third of the policies that the
# study budget_quality.py learns from logs break their limit.
_BIAS_FACTOR = 1.5


class Tightened(NamedTuple):
    best: Optimum
    # (S, A) The sum of multiplier·cost that is subtracted from each reward, before any tightening.
    cost_penalty: Floats
    margins: Floats  # By how much each true cost may exceed its estimate.
    # (S, A) How much each state-action pair's sampling noise affects the estimated costs. See
    # ``Lagrangian.influence``.
    influence: Floats


class Tightening:
    """Solves an estimated model under limits that are tightened by the costs' margins of error.

    Args:
        problem: A problem whose model comes from ``posterior.mdp``.
        tau: The weight of the penalty.
        posterior: The posterior over models.
        tables: An (S, A) cost table for each budget. An entry of None stands for a cost that is
            observed with each step. Such entries take the posterior's observed costs in order.
        cost_sums: How each cost is summed over time, or None if all costs are summed in the same
            way as the reward.
    """

    def __init__(
        self,
        problem: ModelProblem,
        tau: float,
        posterior: Posterior,
        tables: Sequence[Floats | None],
        cost_sums: Sequence[Criterion] | None,
    ) -> None:
        self.problem = problem
        self.tau = tau
        self.posterior = posterior
        self.tables = tables
        self.alike = cost_sums is None
        self.discounted = Criterion(problem.gamma)
        self.cost_sums = cost_sums or [self.discounted] * len(tables)
        units = np.abs(self._with_observed(posterior.means())).max(axis=(1, 2))
        self.units = np.where(units > 0, units, 1.0)
        self.worst = self.units * min(problem.horizon, 100)
        self.costs = self._completed(self._with_observed(posterior.means()))
        self.criterion = Discounted(problem, tau)
        self.rng = np.random.default_rng(0)
        self.tol = 1e-5 * (np.abs(problem.rewards).max() or 1.0) * min(problem.horizon, 10)
        self.draws = [posterior.draw(self.rng, problem.mdp) for _ in range(_DRAWS)]

    def run(self, limits: Floats, confidence: float) -> Tightened:
        """Return the best policy whose costs plus their margins of error are within the limits.

        If no such policy is found, the safest policy is returned.
        """
        tightened = limits
        rounding = 1e-9 * self.units
        best = None
        z = stdtrit(_DRAWS - 1, 1 - (1 - confidence) / 2 / len(limits))  # Two-sided.
        shown: list[tuple[Optimum, Floats]] = []
        for turn in range(_ROUNDS):
            best = self._optimum(tightened, best)
            margins, influence = self._margins(best, z)
            reachable = (best.costs <= tightened + 2 * rounding).all()
            # Exploration uses the multipliers of the untightened limits. Tightened multipliers
            # would steer it away from the actions whose costs are uncertain.
            if not turn:
                tried = self.costs * self.posterior.model.tried
                penalty = np.tensordot(self._weights(best), tried, 1)
                worth = influence
            room = limits - best.costs - margins
            if (room >= -rounding).all():
                shown.append((best, margins))
                if len(shown) > 1 or not (room > _NEAR * margins)[tightened < limits].any():
                    break
            elif not reachable:
                break
            # A policy with lower costs also has smaller margins of error, so subtracting the
            # current margins in full could overshoot. Each round therefore sets the limits at most
            # a little below the current costs.
            lowest = best.costs - np.maximum(0.2 * np.abs(limits), margins / 4)
            tightened = np.maximum(limits - (1 + _NEAR / 2 * (1 + turn)) * margins, lowest)
            tightened = np.minimum(tightened, limits)
        assert best is not None
        if shown:
            best, margins = max(shown, key=lambda each: each[0].value)
        elif reachable:
            safest = np.where(room < 0, -self.worst, tightened)
            best = self._optimum(safest, best)
            margins = self._margins(best, z)[0]
        return Tightened(best, penalty, margins, worth)

    def _optimum(self, limits: Floats, last: Optimum | None) -> Optimum:
        if self.alike:
            return optimize_or_relax(self.criterion, self.tol, self.costs, limits)
        search = LocalSearch(self.problem, self.tau, self.costs, self.cost_sums, limits)
        point = search.run(self.tol, last and last.choice.policy)
        return optimum_at(self.criterion, point, Certificate(math.inf, 1.0, NO_PROOF))

    def _margins(self, best: Optimum, z: float) -> tuple[Floats, Floats]:
        """Return each cost's margin of error, and the table for ``Tightened.influence``."""
        problem = self.problem
        policy = best.choice.policy
        rng = np.random.default_rng(1)
        pairs = zip(self.cost_sums, self.costs, strict=True)
        to_go = [each.linearized(problem.mdp, policy, table).v for each, table in pairs]
        weights = self._weights(best)
        rivals = [policy]
        deviations: list[Floats] = []
        biases: list[Floats] = []
        q: list[list[Floats]] = []
        for number, draw in enumerate(self.draws):
            unseen = [self.posterior.random_successor_values(rng, v) for v in to_go]
            drawn = self._completed(self._with_observed(draw.means) + draw.unseen * unseen)
            deviations.append(self._expected(draw.mdp, drawn, policy) - best.costs)
            q.append(
                [lookahead(draw.mdp.dynamics, *x, 1.0) for x in zip(drawn, to_go, strict=True)]
            )
            if number < _BIAS_DRAWS and weights.any():
                rewards = problem.rewards - np.tensordot(weights, drawn, 1)
                other = optimize(problem.variant(rewards, mdp=draw.mdp), self.tau, 10 * self.tol)
                rivals.append(other.choice.policy)
                in_sample = self._expected(draw.mdp, drawn, rivals[-1])
                own = self._expected(problem.mdp, self.costs, rivals[-1])
                # The policy that is optimal in this posterior sample may have far higher costs than
                # ``best``. So its selection bias is scaled down by the ratio of the two policies'
                # costs.
                ratio = np.minimum(np.abs(best.costs) / np.maximum(np.abs(in_sample), 1e-300), 1.0)
                biases.append(ratio * (own - in_sample))
        # A cost may be too rare to have been observed yet. The rule of three allows for that: an
        # event that n samples did not show has a probability below 3/n.
        observed = np.array([table is None for table in self.tables])
        n = self.posterior.model.n
        rare = 3 * self.units * observed * self._lengths(policy) / n.sum()
        bias = _BIAS_FACTOR * np.maximum(np.median(biases or [0 * rare], axis=0), 0.0)
        shift = np.maximum(np.mean(deviations, axis=0), 0.0)
        deviation = np.std(deviations, axis=0)
        tail = 1 + np.minimum(_SKEW * deviation / (np.abs(best.costs) + 1e-300), _MOST_SKEW)
        visits = [[x.visits(problem.mdp, p)[:, None] * p for x in self.cost_sums] for p in rivals]
        variances = np.mean(np.square(visits), axis=0) * np.var(q, axis=0) * n
        influence = np.sqrt(np.tensordot(best.multipliers**2, variances, 1))
        return shift + bias + z * tail * deviation + rare, influence

    def _weights(self, best: Optimum) -> Floats:
        """Return each cost's multiplier, converted to the discounted sum that the reward uses.

        The result is the weight of one step's cost relative to the same step's reward, averaged
        over the steps.
        """
        if self.alike:
            return best.multipliers
        discounted = self.discounted.visits(self.problem.mdp, best.choice.policy).sum()
        return best.multipliers * self._lengths(best.choice.policy) / discounted

    def _lengths(self, policy: Floats) -> Floats:
        return np.array([x.visits(self.problem.mdp, policy).sum() for x in self.cost_sums])

    def _expected(self, mdp: Model, tables: Floats, policy: Floats) -> Floats:
        visits = {each: each.visits(mdp, policy) for each in set(self.cost_sums)}
        pairs = zip(self.cost_sums, tables, strict=True)
        return np.array([visits[each] @ average(policy, table) for each, table in pairs])

    def _with_observed(self, means: Floats) -> Floats:
        observed = iter(means[1:])
        return np.array([next(observed) if table is None else table for table in self.tables])

    def _completed(self, costs: Floats) -> Floats:
        """Give untried actions the worst possible cost, and terminal states a cost of zero."""
        costs = np.where(self.posterior.model.tried, costs, self.worst[:, None, None])
        return costs * ~self.problem.mdp.terminal[:, None]


def lagrangian_offset(multipliers: Floats, costs: Floats, limits: Floats) -> float:
    """Return the Lagrangian's constant term, Σ multiplier·limit, with adjusted limits.

    If a cost is below its limit, the limit is raised by half of the difference, to allow for noise
    in the cost. If a cost is above its limit, the cost is used in place of the limit.
    """
    return float(multipliers @ (costs + 1.5 * np.maximum(limits - costs, 0.0)))
