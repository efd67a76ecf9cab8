"""The counterparts of Q where actions are amounts: Q's sampled slopes, and the dual variable ξ."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.amounts import AmountPolicy
from gpmd_agent.policies.policy import PRECISE
from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.qfunctions.amount_networks import AmountNetworks, for_other_rows
from gpmd_agent.qfunctions.base import QFunction
from gpmd_agent.qfunctions.scaled import Normalization, ScaledNetwork
from gpmd_agent.qfunctions.switches import Switches
from gpmd_envs.numerics.arrays import Array, Floats, Ints, State
from gpmd_envs.spaces.limits import Limits


@dataclass(frozen=True, eq=False)
class AmountScales:
    """The scales of the policy network's inputs, outputs and gradients under recent policies.

    The policy network represents GPMD's dual variable ξ, and its outputs give the amounts of an
    action. A slope is a derivative of Q with respect to one output.

    Amounts whose sum has a limit compete with each other, so they share some of the scales.

    Attributes:
        mean: The mean of each input.
        std: The standard deviation of each input.
        units: (outputs,) The typical size of each output.
        shared_units: (outputs,) The ``units``, averaged over the amounts of each sum.
        slopes: (outputs,) The root mean square of the Lagrangian's slopes, pooled over the amounts
            of each sum.
        cost_slopes: (budgets, outputs) The mean slope of each budget's cost.
        least: (d,) For an amount with a fixed cost, the smallest size that it may have when it is
            used at all, as in ``Switches.least``.
    """

    mean: Floats
    std: Floats
    units: Floats
    shared_units: Floats
    slopes: Floats
    cost_slopes: Floats
    least: Floats


@dataclass(frozen=True, eq=False)
class Slopes:
    """The gradient of a policy's Q with respect to the policy network's outputs, at n inputs.

    The policy network represents GPMD's dual variable ξ. A slope is one entry of the gradient.

    Attributes:
        inputs: (n, width) The inputs, as ``AmountQ.read`` gives them.
        points: (n, outputs) The point within the limits at which each slope was measured. It is NaN
            for an output that was not varied.
        lagrangian: (n, outputs) The slopes of the Lagrangian Q. It is None if the policy is a
            baseline, whose ``points`` are to be imitated.
        multipliers: The Lagrange multipliers of the budgets in that Q.
        scales: The scales under which to take gradient steps.
        minibatches: The rows for each gradient step.
        learning_rate: The learning rate for η = 1, at this point of the run's schedule.
        start: The ξ to start from, if the estimator has just measured each amount's typical size
            and whether it has a fixed cost. The estimator has fitted this ξ to the problem. At all
            other times it is None.
    """

    inputs: Array
    points: Floats
    lagrangian: Floats | None
    multipliers: Floats
    scales: AmountScales
    minibatches: list[Ints]
    learning_rate: float
    start: "AmountQ | None" = None


@dataclass(frozen=True, eq=False)
class AmountQ(QFunction):
    """GPMD's dual variable ξ, for an action that is a vector of amounts.

    ξ is a network that gives a point for each state. The action is the projection of that point
    onto the set of amounts that the limits allow.

    If the action also has discrete parts, such as the choice of a supplier, the network is applied
    twice. The first pass scores the values of the discrete parts. The second pass also reads the
    chosen values, and gives the amounts for that choice. So each supplier, for example, has an
    order size of its own.

    Attributes:
        networks: Describes the network's inputs and outputs.
        model: ξ as it was trained. If it has no weights, ξ is its offset in every state.
        switches: Describes the learned on/off decisions for the amounts that have a fixed cost.
        trained_at: The Lagrange multipliers of the budgets at the last training step.
        multipliers: The Lagrange multipliers for which ξ is computed. They differ from
            ``trained_at`` only after training, while the budgets are checked.
        response: (budgets, outputs) How far each output moves when a multiplier rises by 1. The
            move is one more step along the mean slope of that budget's cost.
    """

    networks: AmountNetworks
    model: ScaledNetwork[Any]
    switches: Switches
    trained_at: Floats
    multipliers: Floats
    response: Floats

    @classmethod
    def constant(cls, networks: AmountNetworks, switches: Switches, outputs: Floats) -> "AmountQ":
        """Return a dual variable ξ whose network gives these ``outputs`` in every state."""
        scales = Normalization(units=np.ones(len(outputs)), offset=outputs)
        model = ScaledNetwork(networks.xi_backend(switches.exist), np.zeros(0, np.float32), scales)
        zeros = np.zeros(len(networks.problem.objective.budgets))
        return cls(networks, model, switches, zeros, zeros, np.zeros((len(zeros), len(outputs))))

    def __call__(self, inputs: Array) -> Floats:
        return self.outputs(inputs)[:, : len(self.switches.own)]

    def read(self, inputs: Array, chosen: Floats | None = None) -> Array:
        """Return the network's inputs, with the values of the action's discrete parts appended.

        ``chosen`` holds those values in one-hot form. It is None in the network's first pass, which
        makes that choice, and zeros are then appended.
        """
        count = len(self.networks.choice_columns)
        if not count:
            return inputs
        return np.hstack([inputs, np.zeros((len(inputs), count)) if chosen is None else chosen])

    def outputs(self, inputs: Array, chosen: Floats | None = None) -> Floats:
        """Return the network's (n, outputs) outputs, which are GPMD's dual variable ξ.

        ``chosen`` may hold the one-hot values of the action's discrete parts. The network then
        reads those values, and they replace its outputs for the discrete parts.
        """
        model, scales = self.model, self.model.normalization
        if not (len(model.weights) and len(inputs)):
            outputs = np.tile(scales.offset, (len(inputs), 1))
        elif PRECISE.get():
            outputs = model.at_standardized((self.read(inputs, chosen) - scales.mean) / scales.std)[
                ..., 0
            ]
        else:
            outputs = model(self.read(inputs, chosen))[..., 0]
        if len(self.multipliers):
            outputs += self.shift
        if chosen is not None:
            outputs[:, self.networks.choice_columns] = chosen
        return outputs

    def chosen(self, scores: Floats, limits: Limits) -> Floats:
        """Choose a value for each discrete part of the action, and return them in one-hot form.

        Each part gets the value with the highest score among those that the action mask allows.
        """
        flags = np.zeros(limits.high.shape)
        for part in self.networks.problem.spaces.actions.choices:
            best = np.where(limits.high[:, part] > 0, scores[:, part], -np.inf).argmax(axis=1)
            flags[np.arange(len(flags)), part.start + best] = 1.0
        return flags[:, self.networks.choice_columns]

    def point(self, inputs: Array, limits: Limits) -> Floats:
        """The (n, d) point whose projection onto the ``limits`` is the policy's action."""
        outputs = self.outputs(inputs)
        if len(self.networks.choice_columns):
            outputs = self.outputs(inputs, self.chosen(outputs, limits))
        return self.switches.point(outputs)

    @property
    def shift(self) -> Floats:
        """(outputs,) The change in the network's outputs due to changed Lagrange multipliers.

        The network was trained at the multipliers ``trained_at``, and is used at ``multipliers``.
        """
        return (self.multipliers - self.trained_at) @ self.response

    def policy(
        self, problem: Any, temperature: float, tolerance: float, choice: Choice | None = None
    ) -> AmountPolicy:
        inputs, oracle = problem.recent
        choice = choice or oracle.maximize(self.point(inputs, oracle.limits))
        return AmountPolicy(problem, choice, self, 0.0, 0.0)

    def on(self, problem: AmountProblem) -> "AmountQ":
        """Return a copy with the same weights, for an observation with another number of rows.

        Each row of the observation describes one item that gets its own amounts, such as a shop.
        """
        old, new = self.networks, replace(self.networks, problem=problem)
        switched = self.switches.exist
        inputs = old.input_kinds, new.input_kinds
        outputs = old.output_kinds(switched), new.output_kinds(switched)
        columns = old.output_kinds(False), new.output_kinds(False)
        scales = self.model.normalization
        moved = {name: for_other_rows(vars(scales)[name], *outputs) for name in ("units", "offset")}
        if len(self.model.weights):
            moved |= {name: for_other_rows(vars(scales)[name], *inputs) for name in ("mean", "std")}
        return replace(
            self,
            networks=new,
            model=ScaledNetwork(
                new.xi_backend(switched), self.model.weights, replace(scales, **moved)
            ),
            switches=Switches._make(for_other_rows(each, *columns) for each in self.switches),
            response=for_other_rows(self.response, *outputs),
        )

    def state(self) -> State:
        plain = {name: vars(self)[name] for name in ("trained_at", "multipliers", "response")}
        return plain | {"model": self.model.state(), "switches": list(self.switches)}

    def restored(self, state: State) -> "AmountQ":
        switches = Switches(*state["switches"])
        blank = replace(self.model, backend=self.networks.xi_backend(switches.exist))
        fields: State = state | {"model": blank.restored(state["model"]), "switches": switches}
        return AmountQ(self.networks, **fields)
