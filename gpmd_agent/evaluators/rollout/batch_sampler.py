"""Counts transitions from a ``Simulator`` whose states fit in a table, a batch at a time."""

import numpy as np

from gpmd_agent.evaluators.rollout.restart_sampler import RestartSampler
from gpmd_agent.problems.monitor import monitored
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.runs.step_counter import uninterrupted
from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.simulation.batches import StateBatch, derived_seed
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator
from gpmd_envs.spaces.batches import drawn

# A batch's size, as a share of the steps so far.
_GROWTH = 0.1
# The most steps in a batch.
_LARGEST = 250_000
# The share of a batch that is spread evenly over all state-action pairs. The certificate, which
# bounds the policy's distance from the optimum, needs samples of every pair.
_UNIFORM_SHARE = 0.5
# For each step in a batch, this many start states are drawn, to estimate the start distribution.
_STARTS = 0.05


class BatchCountSampler(RestartSampler):
    """Samples batches of one-step transitions from a ``Simulator``, for model-based evaluation.

    Each transition starts in a state that has been visited before.
    """

    default_timesteps = 2_000_000

    @property
    def makes_copies(self) -> bool:
        return False

    def set_env(self, env: AnyEnv, replaced: bool = False) -> None:
        super().set_env(env, replaced)
        if not is_simulator(env):
            raise ValueError(
                f"the agent learns from a Simulator's functions, but {env} is not a Simulator; "
                "pass a Simulator"
            )
        problem = self.problem
        simulation = FunctionSimulation(
            env, problem.spaces.actions, problem.objective.observed_costs
        )
        self.simulation = monitored(simulation, problem.monitor)

    def collect(self, iteration: int) -> int:
        problem = self.problem
        counter = self.counter
        seed = derived_seed(self.seed, self.counter.steps)
        size = int(min(max(_GROWTH * counter.steps, 4 * problem.available.size, 256), _LARGEST))
        self._rollouts = size = counter.within_limit(size, 1)
        starts = self._rows(self.simulation.start(64 + int(_STARTS * size), seed))
        rng = np.random.default_rng(seed)
        behaviour = problem.extended(self.behaviour)
        weights = np.full(len(behaviour), _UNIFORM_SHARE / len(behaviour))
        weights[: self.priorities.shape[1]] += (1 - _UNIFORM_SHARE) * self._start_weights()
        weights *= problem.current
        rows = rng.choice(len(weights), size, p=weights / weights.sum())
        behaviour = behaviour + _UNIFORM_SHARE * (problem.oracle.most_random() - behaviour)
        actions = drawn(behaviour, rows, rng.random(size))
        values = StateBatch(problem.observations.batch(problem.rows))[rows]
        outcome = self.simulation.step(values, actions, seed + 1)
        with uninterrupted():
            successors = self._rows(outcome.states, outcome.terminated)
            pairs = rows * behaviour.shape[1] + actions
            costs = outcome.costs if outcome.costs.size else ()
            self.counts.add(pairs, successors, outcome.rewards, costs)
            self.counts.add_starts(starts)
            counter.steps += size
        return size

    def batch_record(self) -> dict[str, int]:
        return {"rollouts": self._rollouts, "horizon": 1}

    def _rows(self, states: StateBatch, terminated: Bools | None = None) -> Ints:
        """Record a visit to each state, and return the states' indices in the table.

        A state that was reached by a terminating step gets the index ``ENDED``.
        """
        problem = self.problem
        index = self.problem.observations
        numbers = 2 * index.numbers_of(states.values) + (0 if terminated is None else terminated)
        distinct, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
        rows = np.full(len(distinct), ENDED)
        for i, (number, first) in enumerate(zip(distinct.tolist(), firsts.tolist(), strict=True)):
            key = index.key_at(number // 2)
            mask = states.masks
            if number % 2:
                problem.end_in(key)
            else:
                rows[i] = problem.visit(key, None if mask is None else mask[first].tobytes())
        return rows[places]
