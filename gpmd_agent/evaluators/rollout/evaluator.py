"""``Rollout``: picks a sampler for the environment, and an estimator for the settings."""

from dataclasses import dataclass
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.evaluators.rollout.model_based import BoundedEstimator
from gpmd_agent.evaluators.rollout.monte_carlo import MonteCarloEstimator
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.shared.base import Estimator, Evaluator
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.known import DetachedProblem, ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.sampling.restarts import RestartSampler
from gpmd_agent.sampling.rollouts import RolloutSampler
from gpmd_agent.sampling.step_counter import StepCounter
from gpmd_agent.sampling.table import TableSampler
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import State

_LARGEST_MODEL = 2_000_000  # Outcomes. Beyond them, planning costs more than sampling.


@dataclass(frozen=True)
class Rollout(RolloutSettings, Evaluator):
    """Estimates Q from rollouts that start anywhere: in a table, or else in the environment itself.

    By default it is model-based: rollouts are short, start where the estimates matter most, and
    are completed by the values in the model of all steps so far. Any of the first four arguments
    asks for Monte-Carlo evaluation instead, with new rollouts at each iteration. Those from every
    *state* then give V̂, and single steps from every pair give Q̂ = mean(r + γV̂(s′)).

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
    """

    needs_model = True
    unsaved = ("jobs", "scheduler")  # A file must not choose where a program connects to.

    def set_up(self, env: Any, objective: Objective) -> Problem:
        spaces, refusal = Spaces.of_env(env), ""
        if not isinstance(env, gym.Env):
            raise TypeError(
                "rollouts start from one environment; for a vector of them use 'replay'"
            )
        if self.restart is None and not objective.observed_costs:
            try:
                mdp = TabularMDP.from_env(env)
            except ValueError as error:
                refusal = str(error).split(". ")[0] * ("does not describe" in str(error))
            else:
                return ModelProblem(mdp, objective, Spaces.of_env(env, listed=True))
        if refusal:
            warn(f"{refusal}; so rollouts go through its own step", stacklevel=4)
        return VisitedProblem(spaces, objective)

    def load_problem(self, content: State, objective: Objective) -> Problem:
        return (DetachedProblem if "fingerprint" in content else VisitedProblem.restored)(
            content, objective
        )

    def start(self, problem: Any, counter: StepCounter, seed: int) -> Estimator:
        kind = RestartSampler if problem.model is None else TableSampler
        sampler: RolloutSampler = kind(self, problem, counter, seed)
        if self.pooled and sampler.model_size <= _LARGEST_MODEL:
            return BoundedEstimator(sampler)
        return MonteCarloEstimator(self, sampler)
