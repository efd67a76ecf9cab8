"""Keeps a fitted policy within its budgets, using costs that are estimated from the log."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpmd_agent.constraints.multiplier_search import least_multipliers
from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.logs.doubly_robust import Scores
from gpmd_agent.logs.estimate import OffPolicyEstimate, is_biased
from gpmd_agent.logs.fitted import TOLERANCE
from gpmd_agent.logs.held_out import HeldOut, counted, undiscounted
from gpmd_agent.logs.intervals import mean_of, standard_error
from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_agent.problems.objective import Objective
from gpmd_agent.qfunctions.network import lagrangian
from gpmd_agent.runs.judging import AIMING_MARGIN
from gpmd_envs.numerics.arrays import Floats, Ints

# The fit aims for a cost that is a safety margin below the budget's limit. If the log cannot
# estimate the cost reliably, that margin is at most this share of the limit.
_MOST_MARGIN = 0.2
# The search tries Lagrange multipliers up to this factor below and above the ratio of a typical
# reward to a typical cost.
_MULTIPLIER_SPAN = 1e4
# The relative precision of a multiplier. It is far below the sampling error of a log's costs.
_MULTIPLIER_PRECISION = 1e-4


class Units(NamedTuple):
    """Converts sums of costs over an episode's steps into each budget's own units.

    For a sum x, the cost in the budget's units is ``offsets + scales * x``.
    """

    offsets: Floats
    scales: Floats
    # For each budget, the discounted sum of costs that corresponds to one unit of its limit. It
    # converts the budget's Lagrange multiplier into a price for each unit of the limit.
    cost_scale: Floats

    @classmethod
    def of(cls, steps: LoggedSteps, objective: Objective, episodes: int) -> "Units":
        """Return the conversion for the objective's budgets.

        ``episodes`` is the number of episodes in the log. ``steps`` may have cut long episodes into
        blocks, and then counts each block as an episode of its own.
        """
        budgets = objective.budgets
        blocks = int(steps.starts.sum())
        rows = int(np.sum(steps.time >= steps.burn_in))
        scale = {None: 1.0, "episode": blocks / episodes, "step": blocks / rows}
        scales = np.array([scale[budget.per] for budget in budgets])
        share = np.where(undiscounted(objective)[1:], steps.discounts(objective.gamma).mean(), 1.0)
        return cls(np.array([x.limit * (x.per == "step") for x in budgets]), scales, share / scales)

    def of_budgets(self, estimate: OffPolicyEstimate) -> OffPolicyEstimate:
        offsets = np.append(0.0, self.offsets)
        scales = np.append(1.0, self.scales)
        ends = offsets[:, None] + scales[:, None] * np.array(estimate.intervals)
        intervals = [(low, high) for low, high in ends.tolist()]
        return replace(estimate, values=offsets + scales * estimate.values, intervals=intervals)


class Solver(NamedTuple):
    """Computes the policy in a fixed set of states, for any Lagrange multipliers."""

    q: Floats  # (states, 1 + budgets, A) Q for the reward, and then for each budget's cost.
    oracle: Oracle
    tau: float

    def __call__(self, multipliers: Floats) -> Choice:
        return self.oracle.maximize(lagrangian(self.q, multipliers), self.tau, TOLERANCE * self.tau)

    def at(self, states: Ints) -> "Solver":
        return Solver(self.q[states], self.oracle.at(states), self.tau)


class CostSample(NamedTuple):
    """Logged steps with weights, on which the costs of a policy are estimated."""

    rows: Ints
    # (rows, budgets) The weight of each sampled step. A budget's weights add up to the mean length
    # of an episode. If the budget's cost is discounted, that length is discounted too.
    weights: Floats
    actions: Ints
    logged: Floats  # (budgets,) The costs of the logged behaviour.

    @classmethod
    def of(
        cls,
        steps: LoggedSteps,
        objective: Objective,
        rows: Ints,
        most: int,
        rng: np.random.Generator,
    ) -> "CostSample":
        episodes = steps.starts.sum()
        discounts = steps.discounts(objective.gamma)[:, None]
        weights = np.where(undiscounted(objective)[1:], steps.weights[:, None], discounts)
        weights /= episodes
        weights *= counted(steps, objective)[:, 1:]
        logged = (weights * steps.rewards[:, 1:]).sum(axis=0)
        weights = weights[rows] * len(steps.state) / len(rows)
        if len(rows) > most:
            chances = (weights / weights.sum(axis=0)).sum(axis=1) + 1e-300
            chances = chances / chances.sum()
            drawn = rng.choice(len(rows), most, p=chances)
            rows = rows[drawn]
            weights = weights[drawn] / (most * chances[drawn, None])
        return cls(rows, weights, steps.action[rows], logged)

    def costs(self, policy: Floats, q: Floats) -> Floats:
        """Estimate the policy's costs. ``policy`` and ``q`` have a row for each sampled step."""
        taken = q[np.arange(len(q)), 1:, self.actions]
        advantages = np.einsum("nha,na->nh", q[:, 1:], policy) - taken
        return self.logged + (self.weights * advantages).sum(axis=0)

    def multipliers(
        self, solver: Solver, q: Floats, limits: Floats, first: Floats, units: Floats
    ) -> Floats:
        """Return the smallest multipliers at which the estimated costs are within the limits.

        By the performance difference lemma, a policy's cost is the logged cost plus the discounted
        sum, over the logged steps, of V(s) − Q(s, a) for that cost. With ``q`` held fixed, only V
        changes with the multipliers. ``units`` holds the size of the reward and then of each cost.
        """
        return least_multipliers(
            lambda x: self.costs(solver(x).policy, q) - limits,
            first,
            units[0] / units[1:],
            span=_MULTIPLIER_SPAN,
            precision=_MULTIPLIER_PRECISION,
        )


def calibrated(
    held_out: HeldOut,
    crossed: Solver,
    final: Solver,
    sample: CostSample,
    limits: Floats,
    sizes: Floats,
    multipliers: Floats,
    units: Floats,
) -> tuple[Floats, Floats]:
    """Return the Lagrange multipliers for the folds' policies, and for the final policy.

    In cross-fitting, each fold of the log has a policy that was trained on the other folds.
    ``crossed`` computes those policies, and ``final`` computes the policy that uses all folds.

    Both sets of multipliers keep a safety margin below the limits. The search for multipliers uses
    the linear approximation of the costs in ``CostSample.costs``. Scoring each fold's policy on its
    held-out rows shows how far that approximation is from the doubly robust estimates. If the log
    cannot estimate a cost reliably, the margin is at most a fixed share of the limit's absolute
    value, which is given in ``sizes``.
    """
    some = crossed.at(held_out.own[sample.rows])
    q = held_out.q[held_out.own[sample.rows]]
    for _ in range(2):
        scores = held_out.scores(crossed(multipliers).policy)
        linearized = sample.costs(some(multipliers).policy, q)
        allowed = limits - [
            _excess(scores, h, x, sizes[h - 1]) for h, x in enumerate(linearized, 1)
        ]
        multipliers = sample.multipliers(some, q, allowed, multipliers, units)
    own = final.at(held_out.steps.state[sample.rows])
    return multipliers, sample.multipliers(own, q, allowed, multipliers, units)


def _excess(scores: Scores, head: int, linearized: float, size: float) -> float:
    """Return by how much a policy's true cost may plausibly exceed the estimate ``linearized``.

    ``head`` is the cost's column in ``scores``, and ``size`` is the absolute value of its limit.
    """
    margin = AIMING_MARGIN * standard_error(scores.steps, scores.values[:, head])
    if is_biased(scores, head):
        return min(margin, _MOST_MARGIN * size)
    return float(
        mean_of(scores.steps, scores.values[:, head]) - linearized + margin + scores.above[head]
    )
