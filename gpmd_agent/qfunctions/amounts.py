"""The dual ξ for amounts: a point for each state, whose projection is the action."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.amounts import AmountPolicy
from gpmd_agent.policies.policy import PRECISE
from gpmd_agent.qfunctions.base import QFunction
from gpmd_agent.qfunctions.perceptron import Perceptron
from gpmd_envs.numerics.arrays import Array, Floats, State


@dataclass(frozen=True, eq=False)
class AmountQ(QFunction):
    """The sum of Q's slopes along the amounts, over the steps of mirror descent.

    Attributes:
        model: ξ as it was trained.
        trained_at: The budgets' multipliers at which that was.
        multipliers: Those that it is to answer. They differ only once training is over.
        response: (budgets, d) How far each amount moves for a unit of each multiplier: one more
            step, along the mean slope of that budget's cost.
    """

    model: Perceptron
    trained_at: Floats
    multipliers: Floats
    response: Floats

    def __call__(self, inputs: Array) -> Floats:
        return self.model(inputs, float if PRECISE.get() else np.float32) + self.shift

    @property
    def shift(self) -> Floats:
        return (self.multipliers - self.trained_at) @ self.response

    def mixed(self, other: "AmountQ", share: float) -> "AmountQ":
        return replace(other, model=self.model.mixed(other.model, share))

    def policy(
        self, problem: Any, temperature: float, tolerance: float, choice: Choice | None = None
    ) -> AmountPolicy:
        inputs, oracle = problem.recent
        return AmountPolicy(problem, choice or oracle.maximize(self(inputs)), self, 0.0, 0.0)

    def state(self) -> State:
        return vars(self) | {"model": self.model.state()}

    def restored(self, state: State) -> "AmountQ":
        fields: State = state | {"model": self.model.restored(state["model"])}
        return AmountQ(**fields)
