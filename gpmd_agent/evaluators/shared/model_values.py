"""A policy's values in the empirical model, and which actions may still be the best."""

from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.shrinkage import shrinkage_weights
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Floats, padded
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.linear import average, lookahead, policy_values

# The assumed effect of an outcome that has not been sampled yet, as a share of the values' scale
# ``model.span``. It is divided by the visits, and combined with the standard error.
_UNSEEN = 0.1
_SHARPNESS = 1.6  # An action z standard errors behind the best is taken exp(−1.6 z²) as often.
# The bound on the optimality gap needs samples of every action, so exploration gives each action at
# least this share of a state's visits.
_LEAST_SHARE = 0.04
# _LEAST_SHARE applies only to a state's visits beyond this number.
_PLENTY = 2000


class Uncertainty(NamedTuple):
    # (S, A) The standard error of each state-action pair's mean reward and successor value.
    standard_error: Floats
    # (S, A) Each pair's visits, plus the pseudo-counts with which its estimate is shrunk towards
    # its state's mean.
    visits: Floats


def evaluate_on(
    model: EmpiricalModel,
    problem: TabularProblem,
    policy: Floats,
    tau: float,
    last: Floats,
    sweeps: int | None,
    pessimism: float = 0.0,
) -> tuple[Estimate, Uncertainty]:
    """Evaluate ``policy`` in the empirical model, starting from the values ``last``.

    This makes ``sweeps`` Gauss-Seidel sweeps, or solves exactly if ``sweeps`` is None. Each
    state-action pair's estimate is shrunk towards its state's mean, and lowered by ``pessimism``
    standard errors. Untried actions are left out of the state values, and their Q is set below that
    of every tried action. A state in which no action was tried gets the lowest value in ``last``,
    or 0 if that is lower.
    """
    gamma = problem.gamma
    policy = problem.extended(policy)
    dynamics, rewards = model.with_pseudo_counts(model.end_weight(gamma), 0.0)
    guess = padded(last, len(policy))
    immediate, successor = shrinkage_weights(model, guess, gamma)
    weights = (policy + 1e-30) * model.tried
    mass = weights.sum(axis=1)
    weights /= np.where(mass > 0, mass, 1.0)[:, None]
    ending = model.at_endings[1] * model.n / (model.n + model.end_weight(gamma))
    moves = successor.of_policy(weights)
    error = np.sqrt(immediate.noise / immediate.visits + successor.noise / successor.visits)
    error *= model.tried
    rewards = immediate.of_means(rewards - ending) - pessimism * error
    untried = last.min(initial=0.0) * problem.playable.any(axis=1)
    r_pi = np.where(mass > 0, average(weights, rewards) + average(moves, ending), untried)
    if tau:
        r_pi -= tau * problem.oracle.penalty(policy) * (mass > 0)
    if sweeps is None:
        v = policy_values(dynamics, moves, r_pi, gamma, guess)
    else:
        v = Chain.of(dynamics, moves, gamma).relax(r_pi, guess, sweeps)
    q = rewards + successor.of_means(lookahead(dynamics, ending, v, gamma))
    q[~model.tried & problem.playable] = q.min() - model.span(v)
    q *= problem.playable.any(axis=1, keepdims=True)
    return Estimate(TableQ(q), v, float(model.initial @ v)), Uncertainty(error, successor.visits)


def probability_matching(
    model: EmpiricalModel, estimate: Estimate, uncertainty: Uncertainty, policy: Floats
) -> Floats:
    """Return exploration weights that grow with each action's probability of being the best.

    Optimism alone samples the best action far more often than the runners-up, although the policy
    depends on the difference between their values.
    """
    q = np.where(model.tried, estimate.q.table, estimate.q.table.min())
    unseen = _UNSEEN * model.span(estimate.v) / uncertainty.visits
    variance = uncertainty.standard_error**2 + unseen**2
    best = np.arange(len(q)), q.argmax(axis=1)
    odds = np.exp(-_SHARPNESS * (q[best][:, None] - q) ** 2 / (variance + variance[best][:, None]))
    odds += model.n < _LEAST_SHARE * (model.n.sum(axis=1, keepdims=True) - _PLENTY)
    return np.where(model.tried, np.maximum(odds, padded(policy, len(q))) + 1e-300, 10.0)
