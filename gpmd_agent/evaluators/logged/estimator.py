"""Temporal-difference evaluation on a log, and the behaviour cloning that it needs."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import log_softmax, softmax

from gpmd_agent.evaluators.logged.sampler import LogSampler, Sample
from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.shared.base import Estimate, Lagrangian
from gpmd_agent.evaluators.shared.network import NetworkEstimator
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.early_stopping import EarlyStopping
from gpmd_agent.qfunctions.inference import VALUE_SCALE
from gpmd_agent.qfunctions.network import NetworkQ, QNetwork, Weights
from gpmd_agent.qfunctions.regression import Regression
from gpmd_agent.sampling.returns import multistep_returns
from gpmd_envs.numerics.arrays import Array, Floats, Ints

# The most minibatches in one round of training. The validation loss is checked after each round.
_ROUND = 64
# The most batches of held-out steps on which a round's validation loss is computed.
_VALIDATION = 32
# The most rounds of cloning the behaviour.
_MOST_ROUNDS = 100
# The decay of Retrace's traces.
_LAMBDA = 0.9
# Mirror descent's dual variable is a running average of the estimates of Q. This is the weight of a
# new estimate in that average, relative to all earlier estimates together.
_ODDS = 1.0
# In behaviour cloning, the loss on a logged propensity has this weight, relative to the loss on the
# logged action.
_PROPENSITY_WEIGHT = 4.0
# The cap on a logged step's importance weight, which can be large if the logged propensities depend
# on more than the state.
_MOST_WEIGHT = 10.0


SamplePolicy = Callable[[Sample], Choice]


def cloned(settings: Network, sampler: LogSampler) -> tuple[QNetwork, Weights]:
    """Clone the behaviour: fit a network whose outputs are the logits of the logging policy."""
    steps = sampler.steps
    size = settings.batch_size
    network = QNetwork(sampler.problem, settings.features, settings.hidden, sampler.seed, heads=1)
    network.normalization.units[:] = 1.0
    training_rows = sampler.training
    counts = np.bincount(steps.action[training_rows], steps.weights[training_rows], network.actions)
    weights = network.shifted(network.initial_weights, np.log(counts + 0.5)[None])
    training = EarlyStopping(network, weights, settings.learning_rate)

    def data(rows: Ints) -> list[Array]:
        return [steps.action[rows], *([] if steps.propensity is None else [steps.propensity[rows]])]

    def train(regression: Regression, rows: Ints, rate: float) -> None:
        regression.minimize(sampler.inputs.at(steps.state[rows]), _slope, data(rows), size, rate)

    def drawn(among: Ints, count: int) -> Ints:
        """Draw ``count`` rows from ``among``, in proportion to their sampling weights.

        A log may keep episodes with some outcomes more often than others. The weights undo that.
        """
        rows = sampler.draw(among, count)
        weights = steps.weights[rows]
        if steps.weight is None or not weights.any():
            return rows
        return sampler.rng.choice(rows, len(rows), p=weights / weights.sum())

    held_out = drawn(sampler.validation, _VALIDATION * size)
    inputs = sampler.inputs.at(steps.state[held_out])
    for _ in range(_MOST_ROUNDS):
        rows = sampler.rng.permutation(drawn(sampler.training, _ROUND * size))
        training.round(
            rows, size, train, lambda x: _loss(*data(held_out), network.outputs(x, inputs))
        )
        if training.stopped:
            break
    return network, training.best


def _loss(actions: Ints, *rest: Array) -> float:
    """The cross-entropy of the logged actions, and of their propensities if the log has any.

    ``rest`` holds the propensities, if there are any, followed by the logits.
    """
    own = log_softmax(rest[-1][:, 0], axis=1)[np.arange(len(actions)), actions]
    loss = -own
    others = np.log(np.maximum(-np.expm1(own), 1e-6))
    for chances in rest[:-1]:
        loss = loss - _PROPENSITY_WEIGHT * (chances * own + (1 - chances) * others)
    return float(loss.mean())


def _slope(actions: Ints, *rest: Array) -> Array:
    slope = softmax(rest[-1][:, 0], axis=1)
    taken = np.arange(len(actions)), actions
    own = slope[taken]
    slope[taken] -= 1
    for chances in rest[:-1]:
        slope *= 1 + (_PROPENSITY_WEIGHT * (chances - own) / np.maximum(1 - own, 1e-6))[:, None]
    return slope[:, None] / np.float32(len(actions))


def centred(outputs: Floats, behaviour: Floats) -> Floats:
    """Turn a network's (n, heads, A) ``outputs`` into Q, centring the advantages on the behaviour.

    The state-value stream then equals the behaviour's value, whatever the advantages are. Without
    the centring, a network that is stopped early would credit an action with the value of the
    states in which the action is taken (Robinson, 1988).
    """
    outputs[:, 0] += ((1 / behaviour.shape[1] - behaviour) * outputs[:, 0]).sum(axis=1)[:, None]
    return outputs


def _q_slope(targets: Floats, actions: Ints, behaviour: Floats, outputs: Array) -> Array:
    """Return the gradient of Q's squared error with respect to the network's raw ``outputs``.

    Q is ``centred(outputs, behaviour)``, and its error is measured at the logged ``actions``.
    """
    rows = np.arange(len(actions))
    slope = np.zeros_like(outputs)
    errors = centred(outputs.copy(), behaviour)[rows, :, actions] - targets
    slope[rows, :, actions] = errors
    slope[:, 0] += errors[:, :1] * (1 / behaviour.shape[1] - behaviour)
    return slope / np.float32(len(rows))


class LogEstimator(NetworkEstimator):
    """Off-policy evaluation on a log with Retrace (Munos et al., 2016).

    The target network has the weights with the lowest loss so far on the held-out steps.

    Attributes:
        errors: The one-step temporal-difference errors of the reward's Q on the held-out steps.
    """

    sampler: LogSampler

    def __init__(self, settings: Network, sampler: LogSampler, returns: Floats) -> None:
        """Set the network's output scales and its initial Q from the logged ``returns``.

        ``returns`` has a row for each logged step, and a column for the reward and each cost.
        """
        horizon = sampler.steps.longest(sampler.problem.gamma)
        super().__init__(settings, sampler, min(horizon**0.5, VALUE_SCALE))
        rows = sampler.training
        network = self.network
        actions = sampler.steps.action[rows]
        mean = returns[rows].mean(axis=0)
        spreads = np.maximum(sampler.steps.rewards.std(axis=0), returns.std(axis=0) / 10)
        network.normalization.units = np.where(spreads > 0, spreads, 1.0)
        first = np.repeat(mean[:, None], network.actions, axis=1)
        # If no step has a successor, inverse propensity weighting gives each action's mean.
        if not (sampler.steps.successor >= 0).any():
            inverse = 1 / np.maximum(sampler.chances(rows), sampler.problem.threshold)
            totals = [
                np.bincount(actions, inverse * x, len(first.T)) for x in (returns[rows] - mean).T
            ]
            first += np.array(totals) / (np.bincount(actions, inverse, len(first.T)) + 1e-9)
        weights = network.shifted(network.initial_weights, first)
        self.training = EarlyStopping(network, weights, settings.learning_rate)
        self.held_out = sampler.sample(
            sampler.draw(sampler.validation, _VALIDATION * settings.batch_size)
        )
        self.errors = np.zeros(len(self.held_out.rows))
        rewards = sampler.steps.rewards
        # Values are clipped to the range of returns that the logged rewards allow, because the
        # policy prefers the actions whose Q is overestimated.
        self._limits = horizon * rewards.min(0, initial=0.0), horizon * rewards.max(0, initial=0.0)

    def default_eta(self, tau: float, precision: float) -> float:
        return self._averaging_eta(_ODDS, tau, precision)

    def estimate(
        self, policy: OraclePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        if not self.training.stopped:
            self.train(lambda sample: policy.at(sample.batch), tau)
        return Estimate(self._q(lagrangian), np.zeros(0), np.nan)

    def evaluate(self, policy: SamplePolicy, rounds: int) -> None:
        """Train on one fixed policy until early stopping ends it, for at most ``rounds`` rounds."""
        for _ in range(rounds):
            self.train(policy, 0.0)
            if self.training.stopped:
                break

    def train(self, policy: SamplePolicy, tau: float) -> None:
        sampler = self.sampler
        size = self.settings.batch_size
        held_out = self.held_out
        sample = sampler.sample(sampler.draw(sampler.training, _ROUND * size))
        if not (len(sample.rows) and len(held_out.rows)):
            return
        targets = self._targets(sample, policy, tau)[0]
        actions = sampler.steps.action[sample.rows]

        targets = (targets / self.network.normalization.units).astype(np.float32)

        def train(regression: Regression, places: Ints, rate: float) -> None:
            own = sample.own[places]
            data = targets[places], actions[places], sampler.behaviour[sample.states[own]]
            regression.minimize(sample.batch.inputs[own], _q_slope, data, size, rate)

        held_out_targets, errors = self._targets(held_out, policy, tau)
        self.errors = errors
        copies = self._weights(sample.rows) + sampler.rng.random(len(sample.rows))
        places = sampler.rng.permutation(np.repeat(np.arange(len(copies)), copies.astype(int)))
        if len(places):
            self.training.round(places, size, train, partial(self._loss, held_out_targets))

    def _q(self, lagrangian: Lagrangian) -> NetworkQ:
        return NetworkQ(self.network, self.training.best, lagrangian.multipliers)

    def _outputs(self, weights: Weights, sample: Sample) -> Floats:
        outputs = self.network.outputs(weights, sample.batch.inputs)
        return centred(outputs, self.sampler.behaviour[sample.states])

    def _targets(self, sample: Sample, policy: SamplePolicy, tau: float) -> tuple[Floats, Floats]:
        """Return the Retrace targets and the one-step temporal-difference errors of the sample.

        The targets have a column for the reward and for each cost. The errors are the reward's.
        """
        steps = self.sampler.steps
        rows = sample.rows
        own = sample.own
        q = self._outputs(self.training.best, sample)
        actions = steps.action[rows]
        rewards = steps.rewards[rows]
        taken = q[own, :, actions]
        if (sample.next < 0).all():
            return rewards, (rewards - taken)[:, 0]
        choice = policy(sample)
        v = np.einsum("sha,sa->sh", q, choice.policy).clip(*self._limits)
        if tau:
            v[:, 0] -= tau * choice.penalty
        discounts = np.where(sample.next < 0, 0.0, self.problem.gamma)
        next_v = v[sample.next]
        traces = _LAMBDA * np.minimum(choice.policy[own, actions] / self.sampler.chances(rows), 1.0)
        heads = zip(*(np.ascontiguousarray(x.T) for x in (rewards, next_v, taken)), strict=True)
        targets = [
            multistep_returns(r, discounts, v, sample.following, traces, q) for r, v, q in heads
        ]
        return np.transpose(targets), rewards[:, 0] + discounts * next_v[:, 0] - taken[:, 0]

    def _loss(self, targets: Floats, weights: Weights) -> float:
        rows = self.held_out.rows
        network = self.network
        q = self._outputs(weights, self.held_out)
        errors = q[self.held_out.own, :, self.sampler.steps.action[rows]] - targets
        return float(
            self._weights(rows) @ ((errors / network.normalization.units) ** 2).sum(axis=1)
        )

    def _weights(self, rows: Ints) -> Floats:
        """Each step's sampling weight, times the ratio of its cloned to its logged propensity.

        The ratio corrects for information that the logging policy used and the state lacks.
        """
        sampler = self.sampler
        ratios = sampler.cloned_chances(rows) / sampler.chances(rows)
        return np.minimum(ratios * sampler.steps.weights[rows], _MOST_WEIGHT)
