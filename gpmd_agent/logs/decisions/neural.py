"""A neural network as a learner in a cross-fitted regression."""

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.decisions.design import CrossFit, Design, Regressor
from gpmd_agent.logs.decisions.regressions import constant
from gpmd_agent.logs.steps import FOLDS
from gpmd_agent.problems.rows import LogProblem
from gpmd_agent.qfunctions.additive import Additive
from gpmd_agent.qfunctions.early_stopping import EarlyStopping
from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_agent.qfunctions.regression import Regression
from gpmd_envs.numerics.arrays import Array, Floats, Ints

# One in this many of a network's training examples is set aside for early stopping. An example
# pools the logged rows that have the same fold and the same state.
_VALIDATION = 8
# The maximum number of batches in one round of training.
_ROUND = 64
# Training stops after this many rounds at the latest.
_MOST_ROUNDS = 60


def neural(
    problem: LogProblem, settings: Network, design: Design, targets: Floats, weights: Floats
) -> CrossFit:
    """Train a network for each fold, using the data of the other folds.

    The network learns the ``targets`` minus each action's mean target in that training data.
    """
    rng = np.random.default_rng(design.seed)
    members = []
    for k, means in enumerate(constant(design, targets, weights)):
        seed = design.seed * FOLDS + k
        network = QNetwork(problem, None, settings.hidden, seed, heads=1, value_scale=1.0)
        places = rng.permutation(np.flatnonzero((design.folds != k) & weights.any(axis=1)))
        residuals = targets - means.additive.bias
        found = _trained(network, settings, design, places, residuals, weights, rng)
        members.append(Regressor(Additive(means.additive.bias), networks=[(1.0, network, found)]))
    return members


def _trained(
    network: QNetwork,
    settings: Network,
    design: Design,
    places: Ints,
    targets: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> Weights:
    inputs = design.inputs
    assert inputs is not None
    size = settings.batch_size
    unit = float(np.sqrt(np.average(targets**2, weights=weights))) or 1.0
    network.normalization.units = np.array([unit])
    scaled = (targets / unit).astype(np.float32)
    shares = (weights / weights.sum(axis=1).mean()).astype(np.float32)
    count = min(len(places) // _VALIDATION + 1, _ROUND * size // 2)
    held_out = places[:count]
    training = places[count:]
    # Each training example (a place) pools the logged rows of one state in one fold. If states
    # repeat often, there are few examples. They are then repeated, so that a round still has
    # several gradient steps.
    if design.rows[places].mean() > 2:
        training = np.resize(training, max(len(training), _VALIDATION * size))
    held_out_inputs = inputs.at(design.states[held_out])

    def train(regression: Regression, some: Ints, rate: float) -> None:
        data = scaled[some], shares[some]
        regression.minimize(inputs.at(design.states[some]), _slope, data, size, rate)

    def loss(found: Weights) -> float:
        errors = network.outputs(found, held_out_inputs)[:, 0] - targets[held_out]
        return float(np.sum(weights[held_out] * errors**2))

    stopping = EarlyStopping(network, network.initial_weights, settings.learning_rate)
    for _ in range(_MOST_ROUNDS if len(training) else 0):
        stopping.round(rng.permutation(training)[: _ROUND * size], size, train, loss)
        if stopping.stopped:
            break
    return stopping.best


def _slope(targets: Array, weights: Array, outputs: Array) -> Array:
    """Return the gradient of half the weighted mean squared error with respect to ``outputs``."""
    return (weights * (outputs[:, 0] - targets) / np.float32(len(targets)))[:, None]
