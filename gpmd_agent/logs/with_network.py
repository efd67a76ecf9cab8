"""Implements ``fit`` with Q-networks, for a log of multi-step episodes.

One network is trained for each cross-fitting fold, and the policy uses their mean Q.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.algorithms.loop import Iterate, descend
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.logged.estimator import LogEstimator, centred
from gpmd_agent.evaluators.logged.sampler import Sample
from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.shared.base import Lagrangian
from gpmd_agent.logs.budgets import CostSample, Solver, Units
from gpmd_agent.logs.cross_fitting import CrossFitting
from gpmd_agent.logs.final_policy import FinalPolicy, default_tau
from gpmd_agent.logs.fitted import TOLERANCE, NetworkFit, NetworkMetadata
from gpmd_agent.logs.steps import cost_tables, rows_per_weight, steps_of
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.objective import Objective
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_agent.readers.log_table import Log
from gpmd_envs.numerics.arrays import Floats

# The maximum number of training rounds for the Q of the logged behaviour.
_FIRST_ROUNDS = 60
# The maximum number of GPMD iterations, which start from the Q of the logged behaviour.
_MOST_ITERATIONS = 100
# The default tau is at least the disagreement between the folds' networks, times a factor that
# grows with the horizon. That factor is 1 at a horizon of this many steps.
_LONG_HORIZON = 70
# The number of rows on which a budget's cost is estimated at each iteration.
_ROWS_IN_LOOP = 2000


def fit_with_network(
    log: Log, objective: Objective, tau: float | None, settings: Network, seed: int
) -> NetworkFit:
    gamma = objective.gamma
    budgets = objective.budgets
    horizon = 1 / (1 - gamma) if gamma < 1 else math.inf
    steps = steps_of(log, budgets, cost_tables(log, budgets), horizon)
    folds = CrossFitting(steps, log.states, log.actions, objective, settings, seed)
    for estimator in folds.estimators:
        estimator.evaluate(_cloned_policy(estimator), _FIRST_ROUNDS)
    tau = _default_tau(folds) if tau is None else tau
    limits = np.array([x.limit for x in budgets], float)
    budget_units = Units.of(steps, objective, int(log.starts.sum()))
    bounds = (limits - budget_units.offsets) / budget_units.scales
    duals, iterations = zip(*(_descended(x, tau, bounds) for x in folds.estimators), strict=True)
    multipliers = np.mean([q.multipliers for q in duals], axis=0)
    ensemble = Ensemble([(q.network, q.weights) for q in duals], multipliers)

    held_out = folds.held_out(ensemble)
    states = np.arange(len(log.states))
    q = folds.at(ensemble.heads, states)
    behaviour = folds.at(folds.clones.probabilities, states)
    final = Solver(centred(q, behaviour), folds.problem.supported(folds.rules, behaviour), tau)
    rules = folds.rules.at(held_out.states)
    crossed = Solver(held_out.q, folds.problem.supported(rules, held_out.behaviour), tau)
    units = folds.estimators[0].network.normalization.units
    found = FinalPolicy.of(log, held_out, crossed, final, multipliers, units, seed)
    q_function = replace(ensemble, multipliers=found.multipliers)
    return NetworkFit(
        **found.fields(log, behaviour >= folds.problem.threshold),
        certificate=Certificate(math.inf, 0.95, "a network's error has no bound"),
        states=log.states.seen.listed(),
        iterations=max(iterations),
        behaviour=behaviour,
        visits=folds.visits,
        thin_states=[],
        q_function="a network",
        _regularizer=objective.regularizer,
        _networks=NetworkMetadata.of(folds.problem, settings, q_function, folds.clones),
    )


def _default_tau(folds: CrossFitting) -> float:
    """Return the default tau, which is the larger of two measures of the advantages' error.

    The first measure is based on the noise in one step's outcome. The second is the disagreement
    between the folds' networks. It is scaled by the square of the horizon, because errors in Q
    compound over the steps.
    """
    estimators = folds.estimators
    steps = folds.steps
    errors = np.concatenate([estimator.errors for estimator in estimators])
    weights = np.concatenate([steps.weights[x.held_out.rows] for x in estimators])
    noise = math.sqrt(weights @ errors**2 / (weights.sum() or 1.0)) or 1.0
    rows = len(steps.state)
    inputs = folds.inputs.at(steps.state[:: 1 + rows // _ROWS_IN_LOOP])
    q = np.array([x.network.outputs(x.training.best, inputs)[:, 0] for x in estimators])
    behaviour = folds.clones.probabilities(inputs)
    advantages = q - (q * behaviour).sum(axis=2, keepdims=True)
    disagreement = math.sqrt((advantages.var(axis=0, ddof=1) * behaviour).sum(axis=1).mean())
    share = min((steps.longest(folds.problem.gamma) / _LONG_HORIZON) ** 2, 2.0)
    return max(default_tau(noise, rows * rows_per_weight(weights, errors)), share * disagreement)


def _cloned_policy(estimator: LogEstimator) -> Callable[[Sample], Choice]:
    return lambda sample: Choice(estimator.sampler.behaviour[sample.states], np.zeros(0), 0.0, 0)


def _descended(estimator: LogEstimator, tau: float, limits: Floats) -> tuple[NetworkQ, int]:
    """Run GPMD on one fold, and return the dual variable's Q and the number of iterations."""
    sampler = estimator.sampler
    problem = estimator.problem
    tolerance = TOLERANCE * tau
    steps = sampler.steps
    network = estimator.network
    sample = CostSample.of(steps, problem.objective, sampler.training, _ROWS_IN_LOOP, sampler.rng)
    batch = sampler.batch(steps.state[sample.rows])

    def updated(last: Lagrangian) -> Lagrangian:
        if not len(limits):
            return last
        q = network.outputs(estimator.training.best, batch.inputs)
        solver = Solver(q, batch.oracle, tau)
        units = network.normalization.units
        return Lagrangian(sample.multipliers(solver, q, limits, last.multipliers, units))

    # If every episode has one step, Q is the same for every policy, and needs no more training.
    if (steps.successor >= 0).any():
        estimator.training.resume()
    current = updated(Lagrangian(np.zeros(len(limits))))
    dual, policy = Dual.start(estimator, tolerance)
    iterates = descend(estimator, Iterate(0, policy, dual, tau), None, tolerance, lambda: current)
    for last in iterates:
        if last.number >= _MOST_ITERATIONS or estimator.training.stopped:
            break
        current = updated(current)
    assert isinstance(last.dual.q, NetworkQ)
    return last.dual.q, last.number
