"""``Rollout``: picks the estimator for the environment and the settings."""

from dataclasses import dataclass
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.evaluators.rollout.fresh_draws import FreshDraws
from gpmd_agent.evaluators.rollout.fresh_steps import FreshSteps
from gpmd_agent.evaluators.rollout.pooled_draws import PooledDraws
from gpmd_agent.evaluators.rollout.pooled_steps import PooledSteps
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.shared.base import Estimator, Evaluator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal
from gpmd_agent.problems.known import ModelProblem, ShelvedProblem
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import State

_MOST_POOLED = 2_000_000  # Outcomes. Beyond them, planning on the counts costs more than sampling.


@dataclass(frozen=True)
class Rollout(RolloutSettings, Evaluator):
    """Estimates Q from rollouts that start anywhere: in a table, or else in the environment itself.

    By default rollouts are short, start where they decide most, and are completed by the values
    that all steps so far imply. Any of the first four arguments asks for fresh rollouts at each
    iteration instead. Those from every *state* then give V̂, and single steps from every pair give
    Q̂ = mean(r + γV̂(s′)).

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

    def pose(self, env: Any, goal: Goal) -> Problem:
        frame, refusal = Frame.of_env(env), ""
        if not isinstance(env, gym.Env):
            raise TypeError(
                "rollouts start from one environment; for a vector of them use 'replay'"
            )
        if self.restart is None and not goal.observed_costs:
            try:
                mdp = TabularMDP.from_env(env)
            except ValueError as error:
                refusal = str(error).split(". ")[0] * ("does not describe" in str(error))
            else:
                return ModelProblem(mdp, goal, Frame.of_env(env, listed=True))
        if refusal:
            warn(f"{refusal}; so rollouts go through its own step", stacklevel=4)
        return OnlineProblem(frame, goal)

    def reopen(self, content: State, goal: Goal) -> Problem:
        return (ShelvedProblem if "fingerprint" in content else OnlineProblem.restored)(
            content, goal
        )

    def start(self, problem: Any, meter: Meter, seed: int) -> Estimator:
        if problem.model is None:
            return (PooledSteps if self.pooled else FreshSteps)(self, problem, meter, seed)
        pooled = self.pooled and problem.model.dynamics.targets.size <= _MOST_POOLED
        return (PooledDraws if pooled else FreshDraws)(self, problem, meter, seed)
