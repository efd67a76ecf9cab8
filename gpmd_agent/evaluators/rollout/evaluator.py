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
from gpmd_agent.evaluators.rollout.parts import spaces_for_rollouts
from gpmd_agent.evaluators.rollout.restart_sampler import RestartSampler
from gpmd_agent.evaluators.rollout.sampler import RolloutSampler
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.slope_estimator import SlopeEstimator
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
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.quantities import QuantityActions
from gpmd_envs.warnings import EnvironmentWarning

# Model-based evaluation is used only if the model has at most this many transition outcomes. In a
# larger model, planning costs more than sampling.
_LARGEST_MODEL = 2_000_000
# For a ``Simulator``, Q is tabular by default only up to this many state-action pairs. With more
# pairs, a network learns better from the same number of steps.
_SMALL_SIMULATOR = 5000


@dataclass(frozen=True)
class Rollout(RolloutSettings, Evaluator):
    """Estimates Q from rollouts that can start in any state, of a model or of the environment.

    By default, evaluation is model-based. Rollouts are short, start where the estimates matter
    most, and bootstrap from the values in the model of all steps so far. Giving ``rollouts``,
    ``horizon``, ``eps_eval`` or ``shared=False`` selects Monte-Carlo evaluation instead, with new
    rollouts at each iteration. Rollouts from every *state* then give V̂, and single steps from
    every state-action pair give Q̂ = mean(r + γV̂(s′)).

    If the states do not repeat enough for a table, Q is a network. Every allowed action is then
    rolled out from states that the policy visits, on common random numbers. The returns bootstrap
    from the network, and the network is fitted to them. The step limit sets the number and the
    length of the rollouts, so give all the steps in one call of ``learn``.

    Args:
        rollouts: The number n of rollouts from each start. By default it grows from one iteration
            to the next.
        horizon: The length H of a rollout. By default the truncation bias stays well below the
            sampling noise.
        shared: If True, a state's actions share the rollouts that estimate V̂. False is the plain
            form, with n rollouts of H steps from every state-action pair.
        eps_eval: The largest error allowed in any entry of Q̂. It determines n and H, so it cannot
            be combined with ``rollouts``, ``horizon`` or a network.
        confidence: The confidence level of each reported ``eps_eval``, and of the certificate.
        restart: A function ``restart(env, observation)`` that puts the environment, just reset,
            into the state of that observation. Without this function or a transition table,
            rollouts start from copies of the environment.
        jobs: The number of processes that step the environment. −1 uses one for each core.
        scheduler: The address of a Dask scheduler, whose workers replace the local processes.
        reward_range: The lowest and the highest possible reward of a step, for the certificate. It
            is only used if the environment has no transition table.
        return_range: The lowest and the highest discounted return of an episode, if you know them.
        max_states: Learning stops with an error if it visits more states than this. It is only used
            if the environment has no transition table.
        network: True for a network, False for a table, None to choose automatically, or a
            ``Network`` whose ``features``, ``hidden``, ``learning_rate`` and ``batch_size`` to use.
            True means two layers of 64, a learning rate of 0.002 and batches of 256.
        by_part: For an action of several discrete parts, whether a network chooses each part
            separately. The cost then grows with the sum of the parts' sizes and not with their
            product. By default the parts are chosen separately where that is far cheaper, unless a
            mask, a rule or a cost is given for combinations of the parts. False enumerates all
            combinations, if there are at most 100,000.

    Raises:
        ValueError: If a number is outside its valid range, or ``eps_eval`` is combined with
            ``rollouts``, ``horizon`` or a network, or ``by_part=True`` with a table.
        TypeError: If ``restart`` is not callable, ``network`` is not a bool, a ``Network`` or
            None, or ``by_part`` is not a bool or None.
    """

    needs_model = True
    # The discount factor that is used for learning when the objective is the long-run average. In a
    # problem such as a queue, most steps may leave the state unchanged, so the effective horizon
    # must be hundreds of steps. Rollouts can afford such a horizon, since they do not bootstrap at
    # every step.
    long_run_gamma = 0.998
    # A saved agent leaves these settings out. ``scheduler`` is a network address, and a loaded file
    # must not be able to make the program connect to an address of the file's choosing.
    _unsaved = ("jobs", "scheduler")

    def set_up(self, env: object, objective: Objective) -> Problem:
        spaces = Spaces.of_env(env, finite=self.network is False, levels=objective.action_levels)
        if not isinstance(env, gym.Env):
            raise TypeError(
                "rollouts start from one environment, but this is a vector environment; pass a "
                "single environment, or use the 'replay' evaluator"
            )
        if isinstance(spaces.actions, QuantityActions):
            return QuantityProblem.of_env(env, spaces, objective)
        if self._starts_with_network(env, spaces):
            spaces = spaces_for_rollouts(env, spaces, objective, self.by_part)
            return self._feature_problem(spaces, objective)
        if self.restart is None and not objective.named_costs:
            try:
                mdp = TabularMDP.from_env(env)
            except WrongTable as error:
                warn(
                    f"{error.finding}; so rollouts go through its own step method, and do not use "
                    "the table",
                    EnvironmentWarning,
                    stacklevel=4,
                )
            except ValueError:  # The environment has no transition table that can be read.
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
            return SlopeEstimator(self, SimulationSampler(self, problem, counter, seed))
        if isinstance(problem, FeatureProblem):
            return FittedRolloutEstimator(self, SimulationSampler(self, problem, counter, seed))
        kind: Any = TableSampler
        if problem.model is None:
            kind = BatchCountSampler if problem.batched and self.pooled else RestartSampler
        sampler: RolloutSampler = kind(self, problem, counter, seed)
        if self.pooled and sampler.model_size <= _LARGEST_MODEL:
            return BoundedEstimator(sampler)
        return MonteCarloEstimator(self, sampler)

    def _starts_with_network(self, env: gym.Env, spaces: Spaces) -> bool:
        """Whether Q is a network from the start of learning.

        If not, Q starts as a table. A network may replace the table later, if the visited states
        repeat too rarely.
        """
        if self.network is not None or spaces.observations.continuous:
            return self.network is not False
        if self.by_part or not spaces.actions.supports(Use.TABLE):
            return True
        return is_simulator(env) and not self.eps_eval and _too_large_for_a_table(spaces)

    def _feature_problem(self, spaces: Spaces, objective: Objective) -> FeatureProblem:
        if self.eps_eval:
            raise ValueError(
                "continuous observations need a network, and a network cannot guarantee eps_eval; "
                "leave eps_eval out"
            )
        return network_problem(spaces, objective, getattr(self.network, "features", None))


def _too_large_for_a_table(spaces: Spaces) -> bool:
    """Whether a ``Simulator`` has too many state-action pairs, judging by its spaces."""
    return spaces.observations.log_size + spaces.actions.log_size > math.log(_SMALL_SIMULATOR)


class BoundedEstimator(ModelBasedEstimator):
    """Model-based evaluation that also reports a bound on each estimate's error.

    The bound is the largest error over the state-action pairs, so it is useful only if every pair
    has data. Rollouts can start in any state, so they do sample all the pairs.
    """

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
        # The errors of later steps add up along the policy's trajectories.
        later = policy_values(dynamics, p, average(p, error), gamma, None, 0.01 * error.max())
        return {
            "eps_eval": evaluation_error(problem, evidence, p, tau, estimate.q.table, estimate.v),
            "standard_error": math.hypot(error.max(), later.max()),
            "details": self.sampler.batch_record(),
        }
