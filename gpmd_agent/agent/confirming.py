"""What fresh runs say of the policy that is handed out.

Runs that chose a policy flatter it. These are played once the choice is made, and change nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.certificates.intervals import Interval, interval
from gpmd_agent.sampling.costs import FEWEST_RUNS, CostRecord, Runs
from gpmd_agent.scoring.result import Evaluation
from gpmd_envs.numerics.arrays import ROUNDING, Floats, State

_UNKNOWN = -math.inf, math.inf
# An event that n runs did not show has a chance below this over n, with 95% confidence.
_RULE_OF_THREE = 3


class Confirmed(NamedTuple):
    evaluation: Evaluation
    penalty: float  # The mean of the runs' discounted penalties.
    scale: float  # Of the value: its own size, or else the spread of the returns or one reward.
    steps: int  # The count of all steps after the runs. It stands until more are taken.

    @classmethod
    def of(cls, runs: Runs, record: CostRecord, steps: int) -> "Confirmed":
        count = len(runs.lengths)
        value = float(runs.returns.mean())
        costs = runs.samples()
        evaluation = Evaluation(
            value=value,
            interval=_value_interval(runs, record),
            gain=None,
            gain_interval=None,
            costs=costs.mean(axis=0),
            cost_intervals=[
                _cost_interval(*budget)
                for budget in zip(
                    costs.T, runs.totals.T, runs.weights.T, record.largest[1:], strict=True
                )
            ],
            basis=(
                f"the mean {record.reward} of {count:,} fresh run(s) of at most "
                f"{runs.lengths.max():,} steps"
            ),
            episodes=count,
        )
        scale = max(abs(value), runs.returns.std(), record.typical[0])
        return cls(evaluation, float(runs.penalties.mean()), float(scale), steps)

    def state(self) -> State:
        return self._asdict() | {"evaluation": vars(self.evaluation)}

    @classmethod
    def restored(cls, state: State) -> "Confirmed":
        evaluation = Evaluation(**state["evaluation"])
        return cls(evaluation, state["penalty"], state["scale"], state["steps"])


def _value_interval(runs: Runs, record: CostRecord) -> Interval:
    """It is widened by all that was extrapolated, and for an event too rare to show its variance.

    Such an event is taken to add or take the whole return, or else the largest reward.
    """
    returns = runs.returns
    if len(returns) < FEWEST_RUNS:
        return _UNKNOWN
    low, high = interval(returns)
    margin = float(runs.extrapolated.mean())
    mean = float(returns.mean())
    largest = float(record.largest[0])
    if np.count_nonzero(returns != np.median(returns)) < FEWEST_RUNS:
        margin += _RULE_OF_THREE * max(abs(mean), largest) / len(returns)
    most = math.inf
    if not record.reward.by_episode:  # The widening stops at the largest reward in every step.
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
