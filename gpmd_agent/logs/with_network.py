"""``fit`` with a network. The policy is that of the mean Q of the folds' networks."""

import math
from collections.abc import Callable
from dataclasses import replace
from warnings import warn

import numpy as np

from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.algorithms.loop import Iterate, descend
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.logged.estimator import LogEstimator, centred
from gpmd_agent.evaluators.logged.sampler import Sample
from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.shared.base import Lagrangian
from gpmd_agent.logs.budgets import CostSample, Solver, Units, calibrated
from gpmd_agent.logs.cross_fitting import CrossFitting, steps_of
from gpmd_agent.logs.estimate import (
    OffPolicyEstimate,
    check_against,
    described,
)
from gpmd_agent.logs.fitted import TOLERANCE, NetworkFit, NetworkMetadata
from gpmd_agent.logs.recognizing import single_states
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.objective import Objective
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.qfunctions.network import NetworkQ, lagrangian
from gpmd_envs.files.log_table import Log
from gpmd_envs.numerics.arrays import Floats

# The most rounds of training for the values of the logged behaviour.
_FIRST_ROUNDS = 60
# The most iterations of GPMD after that.
_MOST_ITERATIONS = 100
# The default tau, as a share of the noise in one step's outcome.
_DEFAULT_TAU = 0.05
# In a large log it is smaller: this many standard errors of that outcome's mean.
_TAU_ERRORS = 2.0
_LONG_HORIZON = 70  # Steps, at which the default tau is the networks' disagreement.
# The rows on which a budget's cost is estimated at each iteration.
_ROWS_IN_LOOP = 2000
# The same for the final multipliers.
_ROWS_AT_END = 100_000


def fit_with_network(
    log: Log, objective: Objective, tau: float | None, settings: Network, seed: int
) -> NetworkFit:
    gamma = objective.gamma
    budgets = objective.budgets
    steps = steps_of(log, budgets, 1 / (1 - gamma) if gamma < 1 else math.inf)
    folds = CrossFitting(steps, log.states, log.actions, objective, settings, seed)
    for estimator in folds.estimators:
        estimator.evaluate(_cloned_policy(estimator), _FIRST_ROUNDS)
    tau = _default_tau(folds) if tau is None else tau
    limits = np.array([x.limit for x in budgets], float)
    rng = np.random.default_rng(seed)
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
    crossed_multipliers = multipliers
    if budgets:
        sample = CostSample.of(steps, objective, np.arange(log.rows), _ROWS_AT_END, rng)
        units = folds.estimators[0].network.normalization.units
        sizes = np.abs(limits) / budget_units.scales
        crossed_multipliers, multipliers = calibrated(
            folds, held_out, crossed, final, sample, bounds, sizes, multipliers, units
        )
    choice = final(multipliers)
    crossed_policy = crossed(crossed_multipliers).policy
    scores = folds.scores(held_out, crossed_policy)
    estimate = budget_units.of_budgets(OffPolicyEstimate.of_scores(scores, fitted=True))

    # The ensemble has seen more than any one fold's network, and may be this much better.
    q = lagrangian(q, multipliers)
    change = (choice.policy[log.state] - crossed_policy[held_out.own]) * q[log.state]
    more = max(float(steps.discounts(gamma) @ change.sum(axis=1)) / int(steps.starts.sum()), 0.0)
    low, high = estimate.gain_interval
    least, most = estimate.intervals[0]
    intervals = [(least, most + more), *estimate.intervals[1:]]
    estimate = replace(estimate, gain_interval=(low, high + more), intervals=intervals)
    _report(log, estimate, limits, choice.policy * ~folds.problem.supports(behaviour))
    check_against(log, gamma, float(estimate.values[0]))
    problem = folds.problem
    return NetworkFit(
        policy=choice.policy,
        q=q,
        v=choice.backup(q, tau),
        value=float(estimate.values[0]),
        certificate=Certificate(math.inf, 0.95, "a network's error has no bound"),
        states=log.states.seen.listed(),
        actions=log.actions,
        iterations=max(iterations),
        costs=estimate.values[1:],
        shadow_prices=multipliers * budget_units.cost_scale,
        tau=tau,
        behaviour=behaviour,
        visits=folds.visits,
        thin_states=[],
        bins=log.bins,
        value_interval=estimate.intervals[0],
        cost_intervals=estimate.intervals[1:],
        gain=estimate.gain,
        gain_interval=estimate.gain_interval,
        effective_sample_size=estimate.effective_sample_size,
        unsupported_share=estimate.unsupported_share,
        basis=described(estimate.method, estimate.obstacle),
        _regularizer=objective.regularizer,
        _networks=NetworkMetadata(
            columns=problem.encoder.state(),
            kinds=problem.kinds,
            threshold=problem.threshold,
            hidden=settings.hidden,
            q=replace(ensemble, multipliers=multipliers).state(),
            clones=folds.clones.state(),
            single=single_states(folds.inputs, folds.visits),
        ),
    )


def _default_tau(folds: CrossFitting) -> float:
    """The larger of two measures of the error in the behaviour's advantages.

    One is the noise of a step. The other is how far the folds' networks disagree, which counts by
    the square of the horizon, since such errors compound.
    """
    estimators = folds.estimators
    steps = folds.steps
    noise = float(np.mean([estimator.residual for estimator in estimators])) or 1.0
    rows = len(steps.state)
    inputs = folds.inputs.at(steps.state[:: 1 + rows // _ROWS_IN_LOOP])
    q = np.array([x.network.outputs(x.training.best, inputs)[:, 0] for x in estimators])
    behaviour = folds.clones.probabilities(inputs)
    advantages = q - (q * behaviour).sum(axis=2, keepdims=True)
    disagreement = math.sqrt((advantages.var(axis=0, ddof=1) * behaviour).sum(axis=1).mean())
    share = min((steps.longest(folds.problem.gamma) / _LONG_HORIZON) ** 2, 2.0)
    return max(noise * min(_DEFAULT_TAU, _TAU_ERRORS / math.sqrt(rows)), share * disagreement)


def _cloned_policy(estimator: LogEstimator) -> Callable[[Sample], Choice]:
    return lambda sample: Choice(estimator.sampler.behaviour[sample.states], np.zeros(0), 0.0, 0)


def _descended(estimator: LogEstimator, tau: float, limits: Floats) -> tuple[NetworkQ, int]:
    """The dual's Q at the end of GPMD, and the number of iterations."""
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

    if (steps.successor >= 0).any():  # Otherwise Q is the same for every policy.
        estimator.training.resume()
    current = updated(Lagrangian(np.zeros(len(limits))))
    dual, policy = Dual.start(problem, estimator.zero_q, tolerance)
    iterates = descend(estimator, Iterate(0, policy, dual, tau), None, tolerance, lambda: current)
    for last in iterates:
        if last.number >= _MOST_ITERATIONS or estimator.training.stopped:
            break
        current = updated(current)
    assert isinstance(last.dual.q, NetworkQ)
    return last.dual.q, last.number


def _report(log: Log, estimate: OffPolicyEstimate, limits: Floats, unsupported: Floats) -> None:
    for limit, cost, (_, high) in zip(
        limits, estimate.values[1:], estimate.intervals[1:], strict=True
    ):
        if high > limit + 1e-3 * abs(limit):
            warn(
                f"the log cannot show that the limit of {limit:g} holds: the policy spends about "
                f"{cost:.4g}, and perhaps {high:.4g}",
                stacklevel=4,
            )
    states = np.flatnonzero(unsupported.any(axis=1))
    if len(states):
        warn(
            f"in {len(states):,} state(s), such as {log.states[states[0]]!r:.200}, the logged "
            "actions cannot keep the rules, so the policy also takes others",
            stacklevel=4,
        )
