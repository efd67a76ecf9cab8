"""``Rollout``: picks a sampler for the environment, and an estimator for the settings."""

import math
from dataclasses import dataclass
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.certificates.from_samples import evaluation_error
from gpmd_agent.evaluators.rollout.batch_sampler import BatchCountSampler
from gpmd_agent.evaluators.rollout.fitted import FittedRolloutEstimator
from gpmd_agent.evaluators.rollout.monte_carlo import MonteCarloEstimator
from gpmd_agent.evaluators.rollout.restart_sampler import RestartSampler
from gpmd_agent.evaluators.rollout.sampler import RolloutSampler
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.slope_estimator import SlopeEstimator
from gpmd_agent.evaluators.rollout.slopes import SlopeSampler
from gpmd_agent.evaluators.rollout.table_sampler import TableSampler
from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Evaluator
from gpmd_agent.evaluators.shared.model_based import ModelBasedEstimator
from gpmd_agent.evaluators.shared.switching import outgrown
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.amounts import AmountProblem, QuantityProblem
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.candidates import network_problem
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, policy_values
from gpmd_envs.play.verification import WrongTable
from gpmd_envs.simulation.simulator import is_simulator
from gpmd_envs.spaces.actions.amounts import QuantityActions
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.warnings import EnvironmentWarning

_LARGEST_MODEL = 2_000_000  # Outcomes. Beyond them, planning costs more than sampling.
_SMALL_SIMULATOR = 5000  # Pairs in its spaces. With more, a network learns better from equal steps.


@dataclass(frozen=True)
class Rollout(RolloutSettings, Evaluator):
    """Estimates Q from rollouts that start anywhere: in a table, or else in the environment itself.

    By default it is model-based: rollouts are short, start where the estimates matter most, and
    are completed by the values in the model of all steps so far. Any of the first four arguments
    asks for Monte-Carlo evaluation instead, with new rollouts at each iteration. Those from every
    *state* then give V̂, and single steps from every pair give Q̂ = mean(r + γV̂(s′)).

    Where the states do not repeat enough for a table, Q is a network. Every allowed action is then
    rolled out from states that the policy visits, on common random numbers, and the network both
    completes those returns and is fitted to them. The step limit sets how many rollouts there are,
    and how long, so give it in one call of ``learn``.

    Args:
        rollouts: The number n from each start. By default it grows from one iteration to the next.
        horizon: The length H of a rollout. By default its bias stays well below the noise.
        shared: False is the plain form: n rollouts of H steps from every pair.
        eps_eval: Choose n and H so that every estimate is this accurate.
        confidence: Of each reported ``eps_eval``, and of the certificate.
        restart: ``restart(env, observation)`` puts the environment, just reset, into that state.
            Without it or a table, rollouts start from copies of the environment.
        jobs: The processes that step the environment; −1 is one for each core.
        scheduler: The address of a Dask scheduler, to use in place of those.
        reward_range: As for ``Replay``, where there is no table.
        return_range: The same.
        max_states: The same.
        network: True for a network, False for a table, or a ``Network`` whose ``features``,
            ``hidden``, ``learning_rate`` and ``batch_size`` to use. True has two layers of 64, a
            rate of 0.002 and batches of 256.
    """

    needs_model = True
    _unsaved = ("jobs", "scheduler")  # A file must not choose where a program connects to.

    def set_up(self, env: object, objective: Objective) -> Problem:
        spaces = Spaces.of_env(env, finite=self.network is False, levels=objective.action_levels)
        spaces.actions.require(Use.ROLLOUTS)
        if not isinstance(env, gym.Env):
            raise TypeError(
                "rollouts start from one environment; for a vector of them use 'replay'"
            )
        if isinstance(spaces.actions, QuantityActions):
            return QuantityProblem.of_env(env, spaces, objective)
        if self._starts_with_network(env, spaces, objective):
            return self._feature_problem(spaces, objective)
        if self.restart is None and not objective.named_costs:
            try:
                mdp = TabularMDP.from_env(env)
            except WrongTable as error:
                warn(
                    f"{error.finding}; so rollouts go through its own step",
                    EnvironmentWarning,
                    stacklevel=4,
                )
            except ValueError:  # It has no table that can be read.
                pass
            else:
                return ModelProblem(mdp, objective, Spaces.of_env(env, listed=True))
        problem = VisitedProblem(spaces, objective)
        problem.batched = is_simulator(env) and not (self.restart or spaces.observations.open)
        return problem

    def _larger_problem(self, estimator: Estimator) -> Problem | None:
        problem = estimator.problem
        if self.network is not None or self.eps_eval:
            return None
        if isinstance(problem, VisitedProblem) and outgrown(problem, estimator.counter):
            larger = self._feature_problem(problem.spaces, problem.objective)
            larger.take_over(problem)
            return larger
        return None

    def start(self, problem: Any, counter: StepCounter, seed: int) -> Estimator:
        if isinstance(problem, AmountProblem):
            return SlopeEstimator(self, SlopeSampler(self, problem, counter, seed))
        if isinstance(problem, FeatureProblem):
            return FittedRolloutEstimator(self, SimulationSampler(self, problem, counter, seed))
        kind: Any = TableSampler
        if problem.model is None:
            kind = BatchCountSampler if problem.batched and self.pooled else RestartSampler
        sampler: RolloutSampler = kind(self, problem, counter, seed)
        if self.pooled and sampler.model_size <= _LARGEST_MODEL:
            return BoundedEstimator(sampler)
        return MonteCarloEstimator(self, sampler)

    def _starts_with_network(self, env: gym.Env, spaces: Spaces, objective: Objective) -> bool:
        """Any other environment starts with a table, until that is outgrown."""
        if self.network is not None or spaces.observations.continuous:
            return self.network is not False
        return is_simulator(env) and not self.eps_eval and _too_large_for_a_table(spaces)

    def _feature_problem(self, spaces: Spaces, objective: Objective) -> FeatureProblem:
        if self.eps_eval:
            raise ValueError("continuous observations take a network, which can keep no eps_eval")
        return network_problem(spaces, objective, getattr(self.network, "features", None))


def _too_large_for_a_table(spaces: Spaces) -> bool:
    """For a ``Simulator``, whose spaces are taken at their word."""
    return spaces.observations.log_size + spaces.actions.log_size > math.log(_SMALL_SIMULATOR)


class BoundedEstimator(ModelBasedEstimator):
    """A simulator covers all pairs, so a bound on each estimate's error is worth reporting."""

    sampler: RolloutSampler

    def _errors(
        self,
        model: EmpiricalModel,
        estimate: Estimate,
        error: Floats,
        policy: TablePolicy,
        tau: float,
    ) -> dict[str, Any]:
        problem = self.problem
        gamma = self.problem.gamma
        p = problem.extended(policy.probabilities)
        evidence = self.sampler.evidence()
        dynamics = model.with_pseudo_counts(model.end_weight(gamma), 0.0)[0]
        # The errors of later steps add up along the policy's way.
        later = policy_values(dynamics, p, average(p, error), gamma, None, 0.01 * error.max())
        return {
            "eps_eval": evaluation_error(problem, evidence, p, tau, estimate.q.table, estimate.v),
            "standard_error": math.hypot(error.max(), later.max()),
            "details": self.sampler.batch_record(),
        }
