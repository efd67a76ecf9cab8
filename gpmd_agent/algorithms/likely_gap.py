"""The gap that a policy probably has: a posterior quantile, by the Bayesian bootstrap."""

import math
from typing import Any

import numpy as np

from gpmd_agent.algorithms.known_model import optimize
from gpmd_agent.algorithms.posterior import Posterior, problem_on
from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import policy_values

# The posterior models that are solved, if they are small.
_MOST_DRAWS = 40
# So many are solved however large they are.
_FEWEST_DRAWS = 5
# The table entries of all those models together.
_EFFORT = 2e7
# Standard deviations above the mean gap. A normal 95% quantile would take 1.645, but gaps are
# skewed, and 5 to 40 draws show little of their tail. The value is empirical: in the runs of
# budget_quality.py it covers 45 of 48 exact gaps, and 1.645 covers 44.
_TAIL = 2.5


def likely_gap(
    model: EmpiricalModel,
    oracle: Oracle,
    gamma: float,
    policy: Floats,
    tau: float,
    cost_penalty: Any = 0.0,
    offset: float = 0.0,
) -> float:
    """The gap that is exceeded about one time in twenty.

    With budgets, the best value within them is bounded by the Lagrangian's optimum, in which
    ``cost_penalty`` comes off the rewards and ``offset`` is added.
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
    # An action that was never tried may be as bad as any state can be, or better than any seen.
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
    # A start in an unvisited state is about as likely as one in a state that was hardly visited.
    unseen_start = (
        np.count_nonzero((model.starts == 1) & (model.n.sum(axis=1) < 3)) / model.starts.sum()
    )
    return float(
        max(np.quantile(gaps, 0.95), np.mean(gaps) + _TAIL * np.std(gaps), 0.0)
        + unseen_start * (most - least)
    )
