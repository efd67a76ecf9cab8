"""Keeps budgets when only counts are known.

A policy chosen on noisy costs breaks its limit half of the time, and more often still because it
picks the lucky estimates. So the limits are lowered by the scatter of its cost over models that
could have given the counts, and by the luck that choosing in such models shows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from gpmd_agent.algorithms.budgets import optimize_or_save
from gpmd_agent.algorithms.known_model import Optimum, optimize
from gpmd_agent.algorithms.objectives.discounted import Discounted
from gpmd_agent.algorithms.posterior import Posterior
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, occupancy, policy_values

_DRAWS, _CHOICES, _ROUNDS = 40, 9, 7
_SKEW, _LUCK = (
    1.4,
    2.0,
)  # Costs have a long upper tail; and redrawn data show only part of the luck.


class Kept(NamedTuple):
    """A policy for the budgets, as found from ``steps`` steps."""

    policy: Floats
    q: Floats
    costs: Floats
    prices: Floats
    toll: Floats  # (S, A) The costs at those prices.
    shown: bool  # Whether the data show it to be within the limits.
    steps: int


def keep_budgets(
    problem: ModelProblem,
    tau: float,
    posterior: Posterior,
    tables: Sequence[Floats | None],
    limits: Floats,
    confidence: float,
) -> tuple[Optimum, Floats, bool]:
    """The best policy that is shown to be within the limits, or else the safest.

    ``problem`` is on ``posterior.mdp``, and a table of None stands for the next observed cost.
    Also returns the mean costs, and whether the limits are shown to be kept.
    """
    model, gamma = posterior.model, problem.gamma
    live, observed = ~problem.mdp.terminal[:, None], np.array([table is None for table in tables])

    def filled(paid: Floats) -> Floats:
        means = iter(paid[1:])
        return np.array([next(means) if table is None else table for table in tables])

    costs = filled(posterior.paid())
    units = np.abs(costs).max(axis=(1, 2))
    units = np.where(units > 0, units, 1.0)
    # What follows an action that was never tried is taken to be as costly as can be.
    worst = (units * min(problem.horizon, 100))[:, None, None]
    costs = np.where(model.tried, costs, worst) * live
    objective, rng = Discounted(problem, tau), np.random.default_rng(0)
    tol = 1e-5 * (np.abs(problem.rewards).max() or 1.0) * min(problem.horizon, 10)
    draws = [posterior.draw(rng, problem.mdp) for _ in range(_DRAWS)]

    def spent(mdp: Model, tables: Floats, policy: Floats) -> Floats:
        return np.tensordot(tables, occupancy(mdp.dynamics, policy, mdp.initial, gamma))

    def margin(best: Optimum) -> Floats:
        policy, scatter, luck = best.choice.policy, [], []
        to_go = [
            policy_values(problem.mdp.dynamics, policy, average(policy, x), gamma) for x in costs
        ]
        for number, draw in enumerate(draws):
            unseen = draw.unseen * np.array([posterior.elsewhere(rng, v) for v in to_go])
            drawn = np.where(model.tried, filled(draw.paid) + unseen, worst) * live
            scatter.append(spent(draw.mdp, drawn, policy) - best.costs)
            if number < _CHOICES and best.prices.any():
                rewards = problem.rewards - np.tensordot(best.prices, drawn, 1)
                other = optimize(
                    problem.variant(rewards, mdp=draw.mdp), tau, 10 * tol
                ).choice.policy
                claimed = spent(draw.mdp, drawn, other)
                # That policy may spend much more than this one, and have more room for luck.
                alike = np.minimum(np.abs(best.costs) / np.maximum(np.abs(claimed), 1e-300), 1.0)
                luck.append(alike * (spent(problem.mdp, costs, other) - claimed))
        z = _SKEW * ndtri(1 - (1 - confidence) / len(limits))
        # A cost too rare to have shown up yet: the rule of three.
        rare = 3 * units * observed * objective.usage(policy).visits.sum() / model.n.sum()
        shift = np.maximum(np.mean(scatter, axis=0), 0.0) + _LUCK * np.maximum(
            np.median(luck or [0 * limits], axis=0), 0.0
        )
        return shift + z * np.std(scatter, axis=0) + rare

    lowered = limits
    for _ in range(_ROUNDS):
        best = optimize_or_save(objective, tol, costs, lowered)
        room = margin(best)
        if (shown := bool((best.costs + room <= limits + 1e-9 * units).all())) or (
            best.costs > lowered + 1e-9 * units
        ).any():
            break
        # A safer policy needs less room, so go down a little at a time.
        lowered = np.minimum(
            lowered,
            np.maximum(
                limits - 1.1 * room, best.costs - np.maximum(0.2 * np.abs(limits), room / 4)
            ),
        )
    else:
        best = optimize_or_save(
            objective, tol, costs, np.where(best.costs + room > limits, -worst[:, 0, 0], lowered)
        )
    return best, costs, shown


NOT_SHOWN = (
    "the data cannot yet show any policy to be within the budgets, so this is the safest one "
    "found; more steps, or a higher limit, may change that"
)


def allowance_for(prices: Floats, costs: Floats, limits: Any) -> float:
    """The limits at their prices, with half the margin again for the noise in the costs."""
    return float(prices @ (costs + 1.5 * np.maximum(limits - costs, 0.0)))
