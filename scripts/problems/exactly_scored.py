"""The two problems of ``with_rules``, whose scores are exact, as entries of the scoreboard."""

from typing import Any

import gymnasium as gym

from gpmd_agent import GPMD
from scripts.problems.scored import Scored
from scripts.problems.with_rules import JointOrders, Platelets


class ThreeItems(Scored):
    """Joint replenishment in whole units, beside its optimum and the best can-order rule found."""

    best, rule = 44.63, 44.91

    def environment(self) -> gym.Env:
        return JointOrders().simulator()

    def figures(self, agent: GPMD) -> dict[str, float]:
        return {"score": JointOrders().cost(lambda stocks: agent.predict(stocks)[0])}


class BloodBankByCopies(Scored):
    """An ordinary Gymnasium environment with a cheap step, which is rolled out by copying it.

    The best cost is from value iteration over the week. The rule orders up to the best level for
    each weekday.
    """

    best, rule = 1.0478, 1.127

    def environment(self) -> gym.Env:
        return Platelets()

    def options(self) -> dict[str, Any]:
        return {"average": True, "evaluator": "rollout"}

    def figures(self, agent: GPMD) -> dict[str, float]:
        cost, _ = Platelets.costs(lambda seen, masks: agent.predict(seen, action_masks=masks)[0])
        return {"score": cost}
