"""Estimates a posterior quantile of a policy's suboptimality gap, by the Bayesian bootstrap."""

import math
from typing import Any

import numpy as np

from gpmd_agent.algorithms.known_model import optimize
from gpmd_agent.algorithms.posterior import Posterior, problem_on
from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import policy_values

# The maximum number of posterior models that are solved.
_MOST_DRAWS = 40
# The minimum number of posterior models that are solved, however large the models are.
_FEWEST_DRAWS = 5
# The limit on the work: the number of models drawn from the posterior is this number divided by a
# model's size, which counts its transitions and its state-action pairs.
_EFFORT = 2e7
# The result is at least this many standard deviations above the mean gap. A normal 95% quantile
# would take 1.645, but gaps are skewed, and 5 to 40 draws show little of their tail. The value is
# empirical: in the study budget_quality.py, the result is at least the exact gap in 45 of 48 cases,
# against 44 cases with 1.645.
_TAIL = 2.5


def likely_gap(
    model: EmpiricalModel,
    oracle: Oracle,
    gamma: float,
    policy: Floats,
    tau: float,
    cost_penalty: Floats | float = 0.0,
    offset: float = 0.0,
) -> float:
    """Estimate the 95% posterior quantile of how far the policy's value is below the optimum.

    With budgets, the best value that keeps the budgets is replaced by an upper bound on it: the
    optimum of the Lagrangian. The Lagrangian subtracts ``cost_penalty`` from the rewards, and adds
    ``offset`` to the value.
    """
    if not (model.low < model.high and model.tried.any()):
        return math.inf
    posterior = Posterior(model, gamma)
    rng = np.random.default_rng(0)
    gaps = []
    terminal = np.zeros(len(policy), bool) if oracle.terminal is None else oracle.terminal
    problem = problem_on(posterior.mdp(model.rewards, terminal=terminal), oracle, gamma)
    live = ~terminal[:, None]
    choice = Choice(policy, oracle.penalty(policy), 0.0, 0)
    gamma = problem.gamma
    v = policy_values(problem.mdp.dynamics, policy, choice.backup(model.rewards, tau), gamma)
    # An untried action's value is drawn from a range that reaches from the worst possible value to
    # above the best value seen.
    span = model.span(v)
    steps = min(problem.horizon, 100)
    least = min(v.min(), model.low * steps, 0.0)
    most = max(v.max(), 0.0) + span
    size = len(model.visits) + policy.size
    count = int(np.clip(0 if oracle.terms.custom else _EFFORT / size, _FEWEST_DRAWS, _MOST_DRAWS))
    for _ in range(count):
        draw = posterior.draw(rng, problem.mdp)
        rewards: Any = draw.means[0] + draw.unseen * posterior.random_successor_values(rng, v)
        rewards = np.where(model.tried, rewards, rng.uniform(least, most, policy.shape)) * live
        drawn = problem.variant(rewards - cost_penalty, mdp=draw.mdp)
        best = optimize(drawn, tau, 1e-4 * span, v)
        own = policy_values(
            draw.mdp.dynamics,
            policy,
            choice.backup(rewards, tau),
            gamma,
            v,
            1e-5 * span / problem.horizon,
        )
        gaps.append(model.initial @ (best.v - own) + offset)
    # An episode may start in a state that was never visited. That probability is estimated by the
    # share of starts in states that began one episode only and were hardly visited.
    unseen_start = (
        np.count_nonzero((model.starts == 1) & (model.n.sum(axis=1) < 3)) / model.starts.sum()
    )
    return float(
        max(np.quantile(gaps, 0.95), np.mean(gaps) + _TAIL * np.std(gaps), 0.0)
        + unseen_start * (most - least)
    )
