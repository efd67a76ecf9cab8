"""How a learner accounts for time: discounts by duration, and the long run's reward rate."""

from typing import Any

import numpy as np

from gpmd_agent.problems.objective import Objective
from gpmd_envs.numerics.arrays import Floats, State

# The reward rate is that of about this share of the steps so far, the latest ones.
_MEMORY = 0.1
# Until this many steps have been seen, all of them count.
_FEWEST_STEPS = 500


class Clock:
    """In the long run, a learner gets r − ρ·duration, where ρ is the measured reward rate.

    The best policy for that has the best rate (as in R-learning and SMART; Das et al., 1999). A
    cost for each unit of time is treated alike, with its limit as the rate.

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
        self.reward = 0.0  # The mean of a step.
        self.pace = 1.0

    @property
    def rate(self) -> float:
        """The recent reward for each unit of time, exploration included."""
        return self.reward / self.pace if self.pace else 0.0

    def durations(self, observed: Any) -> Any:
        """Those of one step or of n, from what was observed with them."""
        observed = np.asarray(observed)
        return observed[..., -1] if self.timed else np.ones(observed.shape[:-1])

    def add(self, rewards: Any, durations: Any) -> None:
        """Some steps of the policy that is being learned."""
        count = np.size(rewards)
        self.steps += count
        share = min(count / max(_MEMORY * self.steps, min(self.steps, _FEWEST_STEPS)), 1.0)
        self.reward += share * (float(np.mean(rewards)) - self.reward)
        self.pace += share * (float(np.mean(durations)) - self.pace)

    def learned(self, rewards: Floats, durations: Any) -> Floats:
        """What a learner gets for the (..., heads) ``rewards`` of steps with these durations."""
        if not (self.average or self.timed):
            return rewards
        rate = self.rate if self.average else 0.0
        return rewards - np.multiply.outer(durations, [rate, *self._cost_rates])

    def discounts(self, durations: Any) -> Any:
        """Of what follows such steps. In the long run it is one for all, as time is priced."""
        return self.gamma**durations if self.timed and not self.average else self.gamma

    def state(self) -> State:
        return {"steps": self.steps, "reward": self.reward, "pace": self.pace}

    def restore(self, state: State) -> None:
        self.steps = state["steps"]
        self.reward = state["reward"]
        self.pace = state["pace"]
