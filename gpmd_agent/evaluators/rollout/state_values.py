"""The value network from which the rollouts for amounts bootstrap."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpmd_agent.evaluators.rollout.amount_scales import ScaleTracker
from gpmd_agent.evaluators.rollout.branching import Branched
from gpmd_agent.qfunctions.adam import Adam
from gpmd_agent.qfunctions.amount_networks import AmountNetworks, constant_network
from gpmd_envs.numerics.arrays import Array, Floats, Ints, State
from gpmd_envs.simulation.batches import StateBatch

# The loss has two kinds of error: in the value that the policy's own action leads to, and in the
# difference that a varied action makes to that value. This is the largest weight of the second kind
# relative to the first. With ``per_row`` amounts, the observation has a row for each of many
# similar things, such as shops. The largest weight is then multiplied by the square of the number
# of rows, because a value adds up all the rows, while a difference concerns one row.
_MOST_WEIGHT = 1e3


class StateValues:
    """The values of states, with a head for the reward and one for each budget's cost."""

    def __init__(self, networks: AmountNetworks, seed: int) -> None:
        self._problem = problem = networks.problem
        zeros = np.zeros(1 + len(problem.objective.budgets))
        self.model = constant_network(
            networks.value_backend(), problem.width, zeros, 1 + zeros, seed
        )
        self.optimizer = Adam()

    def __call__(self, states: StateBatch) -> Floats:
        """Return the (n, 1 + budgets) values: one for the reward, and one for each cost."""
        if not len(states):
            return np.zeros((0, len(self.model.normalization.units)))
        return self.model(self._problem.encoder.encode(states.values))[..., 0]

    def completed(self, rollouts: Branched) -> Floats:
        """Return the rollouts' returns, bootstrapped from the values of their last states.

        The shape is (n, lines, heads). Each of the n start states has one *line* for each first
        action that was tried. There is one head for the reward, and one for each budget's cost.
        """
        n, lines, _, heads = rollouts.returns.shape
        returns = rollouts.returns.reshape(-1, heads).copy()
        returns[rollouts.places] += rollouts.discounts[:, None] * self(rollouts.ends)
        return returns.reshape(n, lines, heads)

    def train(
        self,
        first: Branched,
        q: Floats,
        parts: list[Ints],
        scales: ScaleTracker,
        learning_rate: float,
    ) -> None:
        """Fit the values of the states after each rollout's first step to the rest of its return.

        Each start state has several rollouts, called *lines*. Line 0 begins with the policy's own
        action, and the other lines begin with variations of that action. The slopes of Q are
        computed from the differences between the lines' returns, which have far less noise than the
        returns themselves. So the error in line 0, and the error in each other line's difference
        from line 0, are each weighted by their inverse variance. Each line has its own variance,
        since varying the amount of one item (such as one shop among many) may have a tiny effect
        compared with varying an amount that all items share.

        Near a sharp drop in the return, the differences consist of rare spikes, and a large weight
        on them would make the values themselves noisy. So at the lowest ``scales.smoothness``, the
        differences get the same weight as the error in line 0.

        Args:
            first: The rollouts after their first step.
            q: (n, lines, heads) The ``completed`` returns of the whole rollouts.
            parts: The states of each minibatch.
            scales: Has the scales of the inputs, and keeps the running means of the errors.
            learning_rate: Adam's learning rate.
        """
        n, lines, heads = q.shape
        discounts = np.zeros((n * lines, 1))
        discounts[first.places, 0] = first.discounts
        discounts = discounts.reshape(n, lines, 1)
        alive = discounts > 0
        if not alive[:, 0].any():
            return
        returns = (q - first.returns[:, :, 0]) / np.where(alive, discounts, 1.0)
        inputs = self._problem.encoder.encode(first.ends.values)
        places = np.zeros(n * lines, np.int64)
        places[first.places] = np.arange(len(first.places))
        places = places.reshape(n, lines)
        going = alive[:, 0, 0]
        self._rescale(inputs[places[going, 0]], returns[going, 0], scales)
        normalization = self.model.normalization
        rows = self._problem.row_inputs
        most_weight = _MOST_WEIGHT * (1 if rows is None else len(rows) ** 2)
        most_weight *= scales.smoothness.min() ** 3
        known = scales.running.means.get("errors", np.zeros(()))
        squares = []

        def derivative(states: Ints, outputs: Array) -> Floats:
            values = normalization.denormalized(outputs).reshape(len(states), lines, heads)
            errors = alive[states] * (values - returns[states]) / normalization.units
            common = errors[:, :1]
            changes = (errors[:, 1:] - common) * (alive[states, 1:] & alive[states, :1])
            squares.append(np.mean(np.concatenate([common, changes], axis=1) ** 2, axis=0))
            typical = known if known.any() else squares[-1]
            weights = np.clip(typical[0] / np.maximum(typical[1:], 1e-20), 1.0, most_weight)
            own = common - (weights * changes).sum(axis=1, keepdims=True)
            slope = np.concatenate([own, weights * changes], axis=1) / np.sqrt(weights.mean(axis=0))
            return slope.reshape(outputs.shape) / len(outputs)

        minibatches = [(places[states].ravel(), partial(derivative, states)) for states in parts]
        self.model = self.model.trained(self.optimizer, inputs, minibatches, learning_rate)
        scales.running.add("errors", np.mean(squares, axis=0))

    def state(self) -> State:
        return {"values": self.model.state(), "optimizer": vars(self.optimizer)}

    def restore(self, state: State) -> None:
        self.model = self.model.restored(state["values"])
        self.optimizer = Adam(**state["optimizer"])

    def _rescale(self, inputs: Array, returns: Floats, scales: ScaleTracker) -> None:
        """Update the network's normalization, and move its offset to make the mean error zero."""
        model = self.model
        variances = scales.running.add("values", returns.var(axis=0))
        units = np.sqrt(np.where(variances > 0, variances, model.normalization.units**2))
        new = replace(
            model.normalization, mean=scales.running["inputs"], std=scales.std, units=units
        )
        model = model.rescaled(new) if self.optimizer.steps else replace(model, normalization=new)
        level = (returns - model(inputs)[..., 0]).mean(axis=0)
        self.model = model.with_normalization(offset=model.normalization.offset + level)
