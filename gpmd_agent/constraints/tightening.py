"""Constraint tightening: keeps budgets when only counts are known.

A policy chosen on noisy costs breaks its limit half of the time, and more often still because it
favours the pairs whose costs were underestimated. So each limit is tightened by a multiple of the
cost's posterior standard deviation, and by an estimate of that selection bias.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpmd_agent.algorithms.criteria.discounted import Discounted
from gpmd_agent.algorithms.known_model import Optimum, optimize
from gpmd_agent.algorithms.posterior import Posterior
from gpmd_agent.constraints.column_generation import optimize_or_relax
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, occupancy, policy_values

_DRAWS = 40  # Posterior models, for the standard deviation.
_BIAS_DRAWS = 9  # Those of them that are solved too, for the selection bias.
_ROUNDS = 7  # Of tightening, before the safest policy is taken.
# These two are empirical. On the logs of scripts/budget_quality.py, 39 of 40 policies keep their
# limit with them, 36 with both at 1, and 25 with no allowance for the bias.
_TAIL_FACTOR = 1.4  # Multiplies the normal quantile, since a cost has a long upper tail.
_BIAS_FACTOR = 2.0  # Multiplies the selection bias, of which posterior draws show only a part.

NOT_FEASIBLE = (
    "the data cannot yet show any policy to be within the budgets, so this is the safest one "
    "found; more steps, or a higher limit, may change that"
)


def optimize_with_margin(
    problem: ModelProblem,
    tau: float,
    posterior: Posterior,
    tables: Sequence[Floats | None],
    limits: Floats,
    confidence: float,
) -> tuple[Optimum, Floats, bool]:
    """The best policy that is shown to be within the limits, or else the safest.

    ``problem`` is on ``posterior.mdp``, and a table of None stands for the next observed cost.
    Also returns the (S, A) costs times their multipliers, and whether the limits are shown to hold.
    """
    model, gamma = posterior.model, problem.gamma
    live, observed = ~problem.mdp.terminal[:, None], np.array([table is None for table in tables])

    def with_observed(means: Floats) -> Floats:
        observed_costs = iter(means[1:])
        return np.array([next(observed_costs) if table is None else table for table in tables])

    costs = with_observed(posterior.means())
    units = np.abs(costs).max(axis=(1, 2))
    units = np.where(units > 0, units, 1.0)
    # What follows an action that was never tried is taken to be as costly as can be.
    worst = (units * min(problem.horizon, 100))[:, None, None]
    costs = np.where(model.tried, costs, worst) * live
    criterion, rng = Discounted(problem, tau), np.random.default_rng(0)
    tol = 1e-5 * (np.abs(problem.rewards).max() or 1.0) * min(problem.horizon, 10)
    draws = [posterior.draw(rng, problem.mdp) for _ in range(_DRAWS)]

    def expected(mdp: Model, tables: Floats, policy: Floats) -> Floats:
        return np.tensordot(tables, occupancy(mdp.dynamics, policy, mdp.initial, gamma))

    def margin_for(best: Optimum) -> Floats:
        policy, deviations, biases = best.choice.policy, [], []
        to_go = [
            policy_values(problem.mdp.dynamics, policy, average(policy, x), gamma) for x in costs
        ]
        for number, draw in enumerate(draws):
            unseen = draw.unseen * np.array(
                [posterior.random_successor_values(rng, v) for v in to_go]
            )
            drawn = np.where(model.tried, with_observed(draw.means) + unseen, worst) * live
            deviations.append(expected(draw.mdp, drawn, policy) - best.costs)
            if number < _BIAS_DRAWS and best.multipliers.any():
                rewards = problem.rewards - np.tensordot(best.multipliers, drawn, 1)
                other = optimize(
                    problem.variant(rewards, mdp=draw.mdp), tau, 10 * tol
                ).choice.policy
                in_sample = expected(draw.mdp, drawn, other)
                # That policy may spend much more than this one, and its bias is scaled to match.
                ratio = np.minimum(np.abs(best.costs) / np.maximum(np.abs(in_sample), 1e-300), 1.0)
                biases.append(ratio * (expected(problem.mdp, costs, other) - in_sample))
        z = _TAIL_FACTOR * ndtri(1 - (1 - confidence) / len(limits))
        # A cost too rare to have shown up yet: the rule of three.
        rare = 3 * units * observed * criterion.occupancy(policy).visits.sum() / model.n.sum()
        bias = _BIAS_FACTOR * np.maximum(np.median(biases or [0 * limits], axis=0), 0.0)
        shift = np.maximum(np.mean(deviations, axis=0), 0.0) + bias
        return shift + z * np.std(deviations, axis=0) + rare

    tightened = limits
    for _ in range(_ROUNDS):
        best = optimize_or_relax(criterion, tol, costs, tightened)
        margin = margin_for(best)
        feasible = bool((best.costs + margin <= limits + 1e-9 * units).all())
        if feasible or (best.costs > tightened + 1e-9 * units).any():
            break
        # A safer policy needs a smaller margin, so go down a little at a time.
        lowest = best.costs - np.maximum(0.2 * np.abs(limits), margin / 4)
        tightened = np.minimum(tightened, np.maximum(limits - 1.1 * margin, lowest))
    else:
        safest = np.where(best.costs + margin > limits, -worst[:, 0, 0], tightened)
        best = optimize_or_relax(criterion, tol, costs, safest)
    return best, np.tensordot(best.multipliers, costs * model.tried, 1), feasible


def lagrangian_offset(multipliers: Floats, costs: Floats, limits: Any) -> float:
    """Σ multiplier·limit, with half the margin again for the noise in the costs."""
    return float(multipliers @ (costs + 1.5 * np.maximum(limits - costs, 0.0)))
