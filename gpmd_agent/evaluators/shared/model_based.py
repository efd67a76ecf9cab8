"""Model-based evaluation: the policy's values in the model that all steps so far imply.

It is off-policy, so the steps may come from any behaviour. Each estimate guides the next batch.
"""

import math
from typing import Any

import numpy as np

from gpmd_agent.evaluators.shared.base import DefaultLimits, Estimate, Estimator, Lagrangian
from gpmd_agent.evaluators.shared.model_values import Uncertainty, evaluate_on, probability_matching
from gpmd_agent.evaluators.shared.optimism import informative, optimistic
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.sampling.base import CountingSampler, Guidance
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Floats, padded

# One batch of steps in this many is collected by an exploring policy, which acts on optimistic
# estimates of the values.
_CYCLE = 3
# While the state-action pairs have too few samples for optimistic value estimates to be
# informative, only one batch of steps in this many is collected by the optimistic policy.
_LONG_CYCLE = 12
# While a budget binds, the iterations with these numbers modulo 6 play the policy whose steps best
# reduce the variance of the cost estimates.
_INFORMATIVE = 1, 2, 4
# _LONG_CYCLE applies only while the tried state-action pairs have fewer samples than this on
# average.
_FEW = 10
# Each state-action pair's reward is lowered by this many standard errors, times the logarithm of
# the number of actions. With more actions, the best estimate has a larger selection bias.
_PESSIMISM = 0.2
# For each environment step, value iteration may visit this many entries of the empirical model.
# Visiting that many takes a fraction of the time of a cheap environment step.
_EFFORT = 30


class ModelBasedEstimator(Estimator):
    problem: TabularProblem
    sampler: CountingSampler
    saved = ("v", "optimistic_v", "informative_v", "guess", "iteration")

    def __init__(self, sampler: CountingSampler) -> None:
        super().__init__(sampler)
        self.limits = DefaultLimits(sampler.default_timesteps)
        self.v = self.optimistic_v = self.informative_v = self.guess = np.zeros(0)
        # The number of the last iteration that was begun. If that iteration is interrupted and
        # repeated, its policy evaluation starts from the same initial values, ``guess``.
        self.iteration = -1

    def estimate(
        self, policy: TablePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        problem = self.problem
        sampler = self.sampler
        size = self.sampler.model_size
        if self.iteration != iteration:
            self.iteration = iteration
            self.guess = self.v
        batch = sampler.collect(iteration)
        model = sampler.model()
        sweeps = None
        pessimism = 0.0
        _charge(model, lagrangian)
        if sampler.explores:  # Batches are small and many, so each gets only a few sweeps.
            sweeps = max(2, int(_EFFORT * max(batch, 200) / max(size, 1)))
            pessimism = _PESSIMISM * math.log(len(problem.axes.actions))
        estimate, uncertainty = evaluate_on(
            model, problem, policy.probabilities, tau, self.guess, sweeps, pessimism
        )
        self.v = estimate.v
        error = uncertainty.standard_error
        if sweeps and iteration % _cycle(model, uncertainty) == 0:
            current = sampler.current_part(model)
            if current is not model:
                _charge(current, lagrangian)
            behaviour, self.optimistic_v = optimistic(
                current, problem, self.v, error, tau, self.optimistic_v, _CYCLE * sweeps // 2
            )
        elif sweeps and np.any(lagrangian.influence) and iteration % 6 in _INFORMATIVE:
            behaviour, self.informative_v = informative(
                model, problem, lagrangian.influence, self.informative_v, _CYCLE * sweeps
            )
        else:
            weights = probability_matching(model, estimate, uncertainty, policy.probabilities)
            behaviour = problem.oracle.project(weights, estimate.q.table)
        sampler.guide(Guidance(model, behaviour, self.v, error))
        return estimate._replace(**self._errors(model, estimate, error, policy, tau))

    def estimate_without_sampling(self, policy: TablePolicy, tau: float) -> Estimate | None:
        model = self.sampler.model()
        if not model.tried.any():
            return None
        return evaluate_on(model, self.problem, policy.probabilities, tau, self.v, None)[0]

    def _errors(
        self,
        model: EmpiricalModel,
        estimate: Estimate,
        error: Floats,
        policy: TablePolicy,
        tau: float,
    ) -> dict[str, Any]:
        """Return the ``Estimate``'s fields for its errors and details.

        ``error`` is the (S, A) standard error of one step's reward and successor value.
        """
        return {"standard_error": float(error.max()), "details": self.sampler.episode_means()}


def _charge(model: EmpiricalModel, lagrangian: Lagrangian) -> None:
    """Subtract the budgets' Lagrangian penalty from the rewards of the tried actions."""
    if lagrangian.cost_penalty is not None:
        penalty = padded(lagrangian.cost_penalty, len(model.rewards))
        model.rewards = model.rewards - penalty * model.tried


def _cycle(model: EmpiricalModel, uncertainty: Uncertainty) -> int:
    """The number of batches from one optimistic batch to the next.

    Each state-action pair's estimate is shrunk towards its state's mean. While that mean outweighs
    the pair's own few samples, optimism about the pair says little, so optimistic batches are
    rarer.
    """
    effective = uncertainty.visits.sum(where=model.tried)
    return _LONG_CYCLE if model.n.sum() < min(effective / 2, _FEW * model.tried.sum()) else _CYCLE
