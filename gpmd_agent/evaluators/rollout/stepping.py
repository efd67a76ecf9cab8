"""The base of the jobs that play a policy in a simulation.

A job depends on its arguments alone, so any process may do it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import Batch, FeatureProblem
from gpmd_envs.numerics.arrays import Array
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.simulation.batches import Outcome, Simulation, StateBatch


@dataclass(frozen=True)
class Stepper(ABC):
    """Holds what the jobs of one iteration share, so that a worker receives it only once."""

    simulation: Simulation
    policy: OraclePolicy

    def do(self, jobs: list[Any]) -> list[Any]:
        with self.simulation.running(), one_blas_thread():
            return list(map(self._do, jobs))

    @abstractmethod
    def _do(self, job: Any) -> Any: ...

    @property
    def _problem(self) -> FeatureProblem:
        return cast(FeatureProblem, self.policy.problem)

    def _batch(self, states: StateBatch) -> Batch:
        return self._problem.batch_of_values(states.values, states.masks)

    def _step(self, states: StateBatch, actions: Array, seed: int) -> Outcome:
        """Step the simulation. The outcome's rewards are (n, heads): the reward, then each cost."""
        outcome = self.simulation.step(states, actions, seed)
        rewards = outcome.rewards[:, None]
        costs = self._problem.costs
        if costs:
            rewards = np.hstack([rewards, costs.of_steps(states.values, actions, outcome.costs)])
        return outcome._replace(rewards=rewards)
