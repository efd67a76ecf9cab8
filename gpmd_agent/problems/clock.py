"""How a learner accounts for time: discounts by duration, and the long run's reward rate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.problems.objective import Objective
from gpmd_envs.numerics.arrays import Floats, State

# The reward rate is a moving average over about this share of the steps so far.
_MEMORY = 0.1
# The moving average spans at least this many steps, or all steps while there are fewer.
_FEWEST_STEPS = 500


class Clock:
    """Measures the reward rate and the steps' durations, and adjusts rewards and discounts.

    With the long-run average objective, a learner is trained on the reward r − ρ·duration, where ρ
    is the measured reward rate. The best policy for this adjusted reward has the best rate (as in
    R-learning and SMART; Das et al., 1999). A cost per unit of time is adjusted in the same way,
    with the budget's limit in place of ρ.

    Attributes:
        pace: The mean duration of a step.
    """

    def __init__(self, objective: Objective) -> None:
        self.gamma = objective.gamma
        self.average = objective.average
        self.timed = objective.duration is not None
        criteria = [objective.criterion.of_cost(budget.per) for budget in objective.budgets]
        limits = [budget.limit for budget in objective.budgets]
        self._cost_rates = [
            limit * bool(each.average and each.duration)
            for limit, each in zip(limits, criteria, strict=True)
        ]
        self.steps = 0
        self.reward = 0.0  # The mean reward of a step.
        self.pace = 1.0

    @property
    def rate(self) -> float:
        """The recent reward for each unit of time, exploration included."""
        return self.reward / self.pace if self.pace else 0.0

    def durations(self, observed: ArrayLike) -> Floats:
        """Return the duration of one step or of n steps.

        The last axis of ``observed`` holds the values that were read from a step's ``info``: the
        named costs, followed by the duration. If the objective has no durations, every step lasts
        1.
        """
        observed = np.asarray(observed)
        return observed[..., -1] if self.timed else np.ones(observed.shape[:-1])

    def add(self, rewards: Floats | float, durations: Floats | float) -> None:
        """Update the mean reward and duration with steps of the policy that is being learned."""
        count = np.size(rewards)
        self.steps += count
        share = min(count / max(_MEMORY * self.steps, min(self.steps, _FEWEST_STEPS)), 1.0)
        self.reward += share * (float(np.mean(rewards)) - self.reward)
        self.pace += share * (float(np.mean(durations)) - self.pace)

    def learned(self, rewards: Floats, durations: Floats | float) -> Floats:
        """Return the rewards and costs to train on, after charging each for the time that passed.

        The last axis of ``rewards`` holds the reward, followed by each budget's cost. With the
        long-run average objective, ρ·duration is subtracted from the reward. From a cost per unit
        of time, limit·duration is subtracted.
        """
        if not (self.average or self.timed):
            return rewards
        rate = self.rate if self.average else 0.0
        return rewards - np.multiply.outer(durations, [rate, *self._cost_rates])

    def discounts(self, durations: Floats | float) -> Any:
        """Return the discount of the value that follows steps with these durations.

        With the long-run average objective all steps have the same discount, because ``learned``
        already charges for their time.
        """
        return self.gamma**durations if self.timed and not self.average else self.gamma

    def state(self) -> State:
        return {"steps": self.steps, "reward": self.reward, "pace": self.pace}

    def restore(self, state: State) -> None:
        self.steps = state["steps"]
        self.reward = state["reward"]
        self.pace = state["pace"]
