"""A learner's runs without exploration, whose steps count towards the learner's step limit."""

import math
from collections.abc import Sequence

import numpy as np

from gpmd_agent.actors.ours import LearnerActor
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.monitor import MonitorOfValues, monitored
from gpmd_agent.runs.plan import RunPlan, run_length
from gpmd_agent.runs.player import Player
from gpmd_agent.runs.pricing import Pricing
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.play.wrappers import TimeLimits
from gpmd_envs.simulation.batches import Simulation, derived_seed
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator

# The most runs that a simulation plays at once.
_LARGEST_BATCH = 100_000
# If runs end early, a batch is sized so that its expected steps are at most this share of the steps
# that the step limit has left.
_ROOM = 0.6
# A batch whose size assumes that runs end early has at most this many times the runs of the last
# batch.
_GROWTH = 6
# This share of the requested steps may stay unused, because ever smaller batches are slow.
_UNUSED = 0.15
# A part of the seed of each measuring run, which keeps its random numbers independent of the
# sampler's other random numbers.
_STREAM = 1 << 29


def confirming_steps(steps: float, budgets: bool) -> int:
    """How many of the ``steps`` of a call of ``learn`` are kept for the confirming runs.

    The confirming runs measure the final policy. Their share falls as ``steps`` grows. With budgets
    the share is larger, because a wide confidence interval on a cost forces a more cautious policy,
    which earns less reward.
    """
    if budgets:
        return int(min(0.14 * steps, 0.06 * steps + 50_000))
    return int(min(0.1 * steps, 0.02 * steps + 2000))


class Measurer(Resumable):
    """Plays as many runs of a learner's policies as fit into a given number of steps.

    Args:
        problem: The learner's problem.
        record: Receives the reward and the costs of every step.
        counter: Counts the steps, and holds the step limit.
        seed: Seeds the runs, together with the current step count.
    """

    saved = ("_run_length", "_last_batch")

    def __init__(
        self, problem: Problem, record: CostRecord, counter: StepCounter, seed: int
    ) -> None:
        self.problem = problem
        self.record = record
        self.counter = counter
        self.seed = seed
        # The mean length of the last batch's runs, or infinity if none of them ended early.
        self._run_length = math.inf
        self._last_batch = 1  # The number of runs in the last batch.

    def plan(
        self,
        source: Simulation | AnyEnv,
        steps: float,
        only_costs: bool = False,
        terminates: bool = False,
    ) -> RunPlan:
        """Choose the length of one policy's runs, which take about ``steps`` steps in all.

        Args:
            source: A ``Simulation``, or the learner's environment.
            steps: The steps available. If they are few, the runs are shortened.
            only_costs: Whether only the costs are measured, so that the runs may be too short to
                measure the return.
            terminates: Whether the caller has seen an episode terminate.
        """
        problem = self.problem
        criteria = problem.objective.criteria
        limit = problem.time_limit
        if not isinstance(source, Simulation):
            limit = TimeLimits(source).steps(0)
            steps /= getattr(source, "num_envs", 1)
        terminates |= self._run_length < math.inf
        length = run_length(criteria[only_costs:], limit, steps, problem.pace, terminates)
        return RunPlan(criteria, length, limit)

    def play(
        self,
        source: Simulation | AnyEnv,
        policies: Sequence[Policy],
        tau: float,
        plan: RunPlan,
        steps: float,
    ) -> list[Runs]:
        """Play the policies on common random numbers, for about ``steps`` steps in all.

        Args:
            source: A ``Simulation``, or the learner's environment.
            policies: Policies for the learner's problem.
            tau: The weight of the penalty.
            plan: The runs' length and criteria, from the method ``plan``.
            steps: The steps to spend. At least one run of each policy is played, if the step limit
                allows it.

        Returns:
            Each policy's runs, or an empty list if the step limit let no run finish.
        """
        problem, counter = self.problem, self.counter
        objective, spaces = problem.objective, problem.spaces
        pricing = Pricing(objective.budgets, objective.duration, spaces)
        player = Player(plan, pricing, counter, self.record.add_steps)
        actors = [LearnerActor(policy, tau) for policy in policies]
        end = counter.steps + steps
        if is_simulator(source) and not counter.on_step:  # A callback must see each step by itself.
            source = FunctionSimulation(source, spaces.actions, pricing.observed)
        if isinstance(source, Simulation):
            return self._in_batches(player, monitored(source, problem.monitor), actors, end)
        monitor = problem.monitor and MonitorOfValues(problem.monitor, spaces.actions)
        return player.in_environment(
            source, actors, lambda runs, _: runs > 0 and counter.steps >= end, self._seed(), monitor
        )

    def _in_batches(
        self, player: Player, simulation: Simulation, actors: Sequence[LearnerActor], end: float
    ) -> list[Runs]:
        counter = self.counter
        longest = player.plan.length
        unused = _UNUSED * (end - counter.steps) * (end < counter.limit)
        batches: list[list[Runs]] = []
        with simulation.running():
            while counter.left >= 1 and (not batches or end - counter.steps > unused):
                counter.on_progress()
                steps = min(end - counter.steps, counter.left)
                count = self._batch_size(steps / len(actors), counter.left / len(actors), longest)
                runs = player.in_simulation([simulation] * len(actors), actors, count, self._seed())
                if not runs:
                    break
                batches.append(runs)
                lengths = np.max([each.lengths for each in runs], axis=0)
                self._run_length = math.inf if lengths.min() == longest else float(lengths.mean())
                self._last_batch = count
        return [Runs.joined(parts) for parts in zip(*batches, strict=True)]

    def _batch_size(self, steps: float, left: float, longest: int) -> int:
        """The number of runs in the next batch.

        A batch that the step limit cuts short is lost. So if runs have been ending before
        ``longest`` steps, the batch grows only within the bounds of ``_ROOM`` and ``_GROWTH``.
        """
        length = min(self._run_length, longest)
        likely = min(min(steps, _ROOM * left) / length, _GROWTH * self._last_batch)
        return int(np.clip(max(steps / longest, likely), 1, _LARGEST_BATCH))

    def _seed(self) -> int:
        return derived_seed(self.seed, self.counter.steps, _STREAM)
