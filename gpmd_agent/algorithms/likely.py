"""The gap that a policy probably has, from models that could have given the counts."""

import math
from typing import Any

import numpy as np

from gpmd_agent.algorithms.known_model import optimize
from gpmd_agent.algorithms.posterior import Posterior, problem_on
from gpmd_agent.evaluators.shared.counts import Empirical
from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import policy_values

_MOST_DRAWS, _FEWEST_DRAWS, _EFFORT = 40, 5, 2e7  # The effort is in table entries.


def likely_gap(
    model: Empirical,
    oracle: Oracle,
    gamma: float,
    policy: Floats,
    tau: float,
    toll: Any = 0.0,
    allowance: float = 0.0,
) -> float:
    """The gap that is exceeded about one time in twenty.

    With budgets, no policy within them beats the best that pays ``toll`` and gets ``allowance``.
    """
    if not (model.low < model.high and model.tried.any()):
        return math.inf
    posterior, rng, gaps = Posterior(model, gamma), np.random.default_rng(0), []
    terminal = np.zeros(len(policy), bool) if oracle.terminal is None else oracle.terminal
    problem = problem_on(posterior.mdp(model.rewards, terminal=terminal), oracle, gamma)
    live = ~terminal[:, None]
    choice, gamma = Choice(policy, oracle.penalty(policy), 0.0, 0), problem.gamma
    v = policy_values(problem.mdp.dynamics, policy, choice.backup(model.rewards, tau), gamma)
    # An action that was never tried may be as bad as any state can be, or better than any seen.
    span, steps = model.span(v), min(problem.horizon, 100)
    least, most = min(v.min(), model.low * steps, 0.0), max(v.max(), 0.0) + span
    size = len(model.visits) + policy.size
    count = int(np.clip(0 if oracle.terms.custom else _EFFORT / size, _FEWEST_DRAWS, _MOST_DRAWS))
    for _ in range(count):
        draw = posterior.draw(rng, problem.mdp)
        rewards: Any = draw.paid[0] + draw.unseen * posterior.elsewhere(rng, v)
        rewards = np.where(model.tried, rewards, rng.uniform(least, most, policy.shape)) * live
        drawn = problem.variant(rewards - toll, mdp=draw.mdp)
        best = optimize(drawn, tau, 1e-4 * span, v)
        own = policy_values(
            draw.mdp.dynamics,
            policy,
            choice.backup(rewards, tau),
            gamma,
            v,
            1e-5 * span / problem.horizon,
        )
        gaps.append(model.initial @ (best.v - own) + allowance)
    # A start in a state never met is about as likely as one in a state hardly met.
    strange = np.count_nonzero((model.starts == 1) & (model.n.sum(axis=1) < 3)) / model.starts.sum()
    return float(
        max(np.quantile(gaps, 0.95), np.mean(gaps) + 2.5 * np.std(gaps), 0.0)
        + strange * (most - least)
    )
