"""The counterparts of Q where actions are amounts: Q's sampled slopes, and the dual variable ξ."""

from dataclasses import dataclass
from typing import Any

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.amounts import AmountPolicy
from gpmd_agent.policies.policy import PRECISE
from gpmd_agent.qfunctions.base import QFunction
from gpmd_agent.qfunctions.scaled import ScaledNetwork
from gpmd_agent.qfunctions.trend import TrendNetwork
from gpmd_envs.numerics.arrays import Array, Floats, Ints, State
from gpmd_envs.spaces.limits import Limits


@dataclass(frozen=True, eq=False)
class AmountScales:
    """The scales of the states, amounts and slopes under the recent policies.

    The amounts of one limited sum trade against each other, so they share some of the scales.

    Attributes:
        mean: (width,) The mean of each input.
        std: (width,) The standard deviation of each input.
        units: (d,) The typical size of each amount.
        shared_units: (d,) The ``units``, averaged over the amounts of each sum.
        slopes: (d,) The root mean square of the Lagrangian's slopes, over the amounts of each sum.
        cost_slopes: (budgets, d) The mean slope of each budget's cost.
    """

    mean: Floats
    std: Floats
    units: Floats
    shared_units: Floats
    slopes: Floats
    cost_slopes: Floats


@dataclass(frozen=True, eq=False)
class Slopes:
    """A policy's Q to first order in the amounts, in n states that the policy visits.

    Attributes:
        inputs: (n, width) The states, encoded for a network.
        limits: The limits on the amounts in each state.
        amounts: (n, d) What the policy does in each state.
        lagrangian: (n, d) The slopes of the Lagrangian Q at those amounts. It is None if the policy
            is a baseline, whose amounts are to be imitated.
        multipliers: The Lagrange multipliers of the budgets in that Q.
        scales: The scales under which to take gradient steps.
        minibatches: The rows for each gradient step.
        learning_rate: The learning rate for η = 1, at this point of the run's schedule.
    """

    inputs: Array
    limits: Limits
    amounts: Floats
    lagrangian: Floats | None
    multipliers: Floats
    scales: AmountScales
    minibatches: list[Ints]
    learning_rate: float


@dataclass(frozen=True, eq=False)
class AmountQ(QFunction):
    """The dual variable ξ for amounts: a point for each state, whose projection is the action.

    Attributes:
        model: ξ as it was trained, with one head for each amount.
        trained_at: The Lagrange multipliers of the budgets at the last training step.
        multipliers: The Lagrange multipliers for which ξ is computed. They differ from
            ``trained_at`` only after training, while the budgets are checked.
        response: (budgets, d) How far each amount moves when a multiplier rises by 1. The move is
            one more step along the mean slope of that budget's cost.
    """

    model: ScaledNetwork[TrendNetwork]
    trained_at: Floats
    multipliers: Floats
    response: Floats

    def __call__(self, inputs: Array) -> Floats:
        scales = self.model.normalization
        if PRECISE.get():
            return (
                self.model.at_standardized((inputs - scales.mean) / scales.std)[..., 0] + self.shift
            )
        return self.model(inputs)[..., 0] + self.shift

    @property
    def shift(self) -> Floats:
        return (self.multipliers - self.trained_at) @ self.response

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
