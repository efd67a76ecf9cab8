"""What fresh runs say of the policy that is handed out, and whether it is better than the baseline.

Runs that chose a policy flatter it. These are played once learning has made its choice.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.certificates.intervals import Interval, interval
from gpmd_agent.evaluators.shared.runs import RunPlayer
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.monitor import monitored
from gpmd_agent.sampling.costs import FEWEST_RUNS, CostRecord, Runs
from gpmd_agent.scoring.result import Evaluation
from gpmd_envs.numerics.arrays import ROUNDING, Floats, State
from gpmd_envs.play.components import Components
from gpmd_envs.play.wrappers import TimeLimits
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator

_UNKNOWN = -math.inf, math.inf
# An event that n runs did not show has a chance below this over n, with 95% confidence.
_RULE_OF_THREE = 3
# Exact figures that differ by less than this share are the same but for rounding.
_ALIKE = 1e-9


class Confirmed(NamedTuple):
    evaluation: Evaluation
    penalty: float  # The mean of the runs' discounted penalties.
    scale: float  # Of the value: its own size, or else the spread of the returns or one reward.
    steps: int  # The count of all steps after the runs. It stands until more are taken.

    @classmethod
    def of(
        cls, runs: Runs, record: CostRecord, steps: int, baseline: Runs | None = None
    ) -> "Confirmed":
        """The runs of a ``baseline`` met the same random numbers."""
        count = len(runs.lengths)
        value = float(runs.values().mean())
        costs = runs.samples()
        budgets = zip(costs.T, runs.totals.T, runs.weights.T, record.largest[1:], strict=True)
        evaluation = Evaluation(
            value=value,
            interval=_value_interval(runs, record),
            gain=baseline and value - float(baseline.values().mean()),
            gain_interval=baseline and _gain_interval(runs, baseline),
            costs=costs.mean(axis=0),
            cost_intervals=[_cost_interval(*budget) for budget in budgets],
            basis=(
                f"the mean {record.reward} of {count:,} fresh run(s) of at most "
                f"{runs.lengths.max():,} steps"
            ),
            episodes=count,
        )
        scale = max(abs(value), runs.values().std(), record.typical[0])
        return cls(evaluation, float(runs.penalties.sum() / runs.spans.sum()), float(scale), steps)

    @classmethod
    def exact(cls, policy: Policy, baseline: Policy, tau: float, steps: int) -> "Confirmed":
        """For an evaluator that has the model."""
        table = policy.as_table()
        problem = table.problem
        mdp = problem.model
        assert mdp is not None
        p = table.probabilities
        criterion = Criterion(problem.gamma)
        value = criterion.exact_value(mdp, [p], mdp.rewards)
        other = criterion.exact_value(mdp, [baseline.as_table().probabilities], mdp.rewards)
        gain = 0.0 if math.isclose(value, other, rel_tol=_ALIKE) else value - other
        budgets = problem.objective.budgets
        costs = []
        for budget, cost in zip(budgets, problem.cost_tables(budgets), strict=True):
            assert cost is not None
            own = criterion.of_cost(budget.per)
            if budget.per == "episode" and problem.time_limit < math.inf:
                own = replace(own, max_steps=int(problem.time_limit))
            costs.append(own.exact_value(mdp, [p], cost))
        penalties = tau * problem.oracle.penalty(p)[:, None] + np.zeros(p.shape)
        evaluation = Evaluation(
            value=value,
            interval=(value, value),
            gain=gain,
            gain_interval=(gain, gain),
            costs=np.array(costs),
            cost_intervals=[(cost, cost) for cost in costs],
            basis=f"the exact {criterion} in the model",
            episodes=0,
        )
        return cls(evaluation, criterion.exact_value(mdp, [p], penalties), abs(value), steps)

    def state(self) -> State:
        return self._asdict() | {"evaluation": vars(self.evaluation)}

    @classmethod
    def restored(cls, state: State) -> "Confirmed":
        evaluation = Evaluation(**state["evaluation"])
        return cls(evaluation, state["penalty"], state["scale"], state["steps"])


def played(player: RunPlayer, env: Any, policies: Sequence[Policy], tau: float) -> list[Runs]:
    """Each policy's runs in the remaining steps, or none."""
    problem = player.problem
    counter = player.counter
    actions = problem.spaces.actions
    steps = counter.left / len(policies) / getattr(env, "num_envs", 1)
    time_limit = TimeLimits(env).steps(0)
    longest = player.record.confirming_length(time_limit, steps)
    if not is_simulator(env) or counter.on_step or isinstance(actions, Components):
        return player.in_environment(env, policies, tau, longest)
    simulation = FunctionSimulation(env, actions, problem.objective.observed_costs)
    watched = monitored(simulation, problem.monitor)
    return player.in_simulation(watched, policies, tau, longest, counter.left)


def keeps_to_baseline(learned: Evaluation, baseline: Evaluation, limits: Floats) -> bool:
    """It does unless the learned policy shows a gain. Keeping the budgets comes before that."""
    assert learned.gain_interval is not None
    gains = learned.gain_interval[0] > 0
    if within(baseline, limits):
        return not (gains and within(learned, limits))
    return not (gains or within(learned, limits)) and bool((baseline.costs <= limits).all())


def within(evaluation: Evaluation, limits: Floats) -> bool:
    """Whether it shows every limit to hold."""
    highs = np.array([high for _, high in evaluation.cost_intervals])
    return bool((highs <= limits + _ALIKE * np.maximum(np.abs(limits), 1)).all())


def _gain_interval(runs: Runs, baseline: Runs) -> Interval:
    if runs is baseline:
        return 0.0, 0.0
    margin = abs(float(runs.extrapolated.mean()) - float(baseline.extrapolated.mean()))
    if len(runs.returns) < FEWEST_RUNS or not math.isfinite(margin):
        return _UNKNOWN
    low, high = interval(runs.values() - baseline.values())
    return low - float(margin), high + float(margin)


def _value_interval(runs: Runs, record: CostRecord) -> Interval:
    """It is widened by all that was extrapolated, and for an event too rare to show its variance.

    Such an event is taken to add or take the whole return, or else the largest reward.
    """
    returns = runs.values()
    if len(returns) < FEWEST_RUNS:
        return _UNKNOWN
    low, high = interval(returns)
    margin = float(runs.extrapolated.mean())
    mean = float(returns.mean())
    largest = float(record.largest[0])
    if np.count_nonzero(returns != np.median(returns)) < FEWEST_RUNS:
        margin += _RULE_OF_THREE * max(abs(mean), largest) / len(returns)
    most = math.inf
    if not (record.reward.by_episode or record.reward.duration):
        # The widening stops at the largest reward in every step.
        most = largest * record.reward.total_weight(math.inf) * (1 + ROUNDING)
    return min(low, max(low - margin, -most)), max(high, min(high + margin, most))


def _cost_interval(samples: Floats, totals: Floats, weights: Floats, largest: float) -> Interval:
    """A cost too rare to show its variance may come with the ``largest`` size of any one step."""
    if len(samples) < FEWEST_RUNS or not np.isfinite(samples).all():
        return _UNKNOWN
    low, high = interval(samples)
    if np.count_nonzero(totals) < FEWEST_RUNS:
        high += float(_RULE_OF_THREE * largest / weights.sum())
    return low, high
