"""Implements tabular ``fit`` for multi-step episodes, by solving a pessimistic empirical model."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpmd_agent.algorithms.likely_gap import likely_gap
from gpmd_agent.certificates.certificate import Certificate, with_likely_gap
from gpmd_agent.certificates.evidence import Assumptions
from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.constraints.constrained import cost_criteria, without_estimate
from gpmd_agent.constraints.tightening import Tightening, lagrangian_offset
from gpmd_agent.logs.choosing import THIN
from gpmd_agent.logs.clocked_endings import clocked_endings
from gpmd_agent.logs.clocked_model import ClockedModel, model_of
from gpmd_agent.logs.clocked_policy import ClockedSearch
from gpmd_agent.logs.estimate import (
    OffPolicyEstimate,
    attainable,
    obstacle_of,
)
from gpmd_agent.logs.final_policy import estimate_fields, warn_of_unsupported
from gpmd_agent.logs.fitted import Fit, TableMetadata
from gpmd_agent.logs.gain import gain_of, support_of
from gpmd_agent.logs.log_model import LogModel, near_behaviour, spaces_of
from gpmd_agent.logs.misfit import misfit_of
from gpmd_agent.logs.resampling import Bootstrap, counts_of, deconfounding_weights, units_in_words
from gpmd_agent.logs.short_episodes import TableFolds, can_be_reweighted
from gpmd_agent.logs.steps import FOLDS, steps_of
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.planning.solution import Metadata, solution_fields
from gpmd_agent.problems.criterion import survival_of
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import axes_of_log
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.regularizers.base import functions_in, terms_of
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.arrays import Bools, Floats, State

# The confidence level of the certificate and of the budgets.
_CONFIDENCE = 0.95
# A function that returns the policy for the model of a resample of the log.
_Refit = Callable[[Any], Floats]


@dataclass(frozen=True)
class TableSetting:
    """A log prepared for a tabular fit.

    ``terminal`` marks the states that appear only as the final state of an episode, and in which no
    decision is made.
    """

    log: Log
    objective: Objective
    axes: Axes
    terminal: Bools

    @classmethod
    def of(cls, log: Log, objective: Objective) -> "TableSetting":
        binned = any(edges is not None for edges in log.layout.edges)
        if binned and functions_in(objective.regularizer):
            raise ValueError(
                "a rule that is a function may differ within a bin, so it cannot be combined with "
                "bins on the state; name the bins in a table of rules instead"
            )
        require_memory(
            300.0 * len(log.states) * len(log.actions),
            "a table of the log's states and actions, unless numbers are grouped with --bins,",
        )
        log, terminal = log.for_table()
        return cls(log, objective, _axes(log, objective), terminal)

    def rules(self) -> Oracle:
        """Return the solver of the policy update (the oracle) under the user's rules alone.

        Every action is available to it, whether or not the log shows that action in the state.
        """
        available = np.ones((len(self.axes.states), len(self.axes.actions)), bool)
        return TabularProblem(spaces_of(self.axes), self.objective, available, self.terminal).oracle

    def certified(
        self,
        policy: Floats,
        v: Floats,
        tau: float,
        behaviour: Floats,
        cost_penalty: Floats,
        offset: float,
        return_range: tuple[float, float] | None,
    ) -> Certificate:
        """Bound the policy's gap to the best policy that uses only the ``behaviour``'s actions.

        With budgets, the bound uses the Lagrangian, which subtracts the (S, A) ``cost_penalty``
        from the rewards and adds ``offset`` to the value.
        """
        log = self.log
        if not _counts_are_evidence(log):
            reason = "a proof needs independent rows of equal weight"
            return Certificate(math.inf, _CONFIDENCE, reason)
        gamma = self.objective.gamma
        regularizer, shown = near_behaviour(self.objective.regularizer, self.axes, behaviour)
        objective = Objective(regularizer, gamma)
        problem = TabularProblem(spaces_of(self.axes), objective, shown, self.terminal)
        model = EmpiricalModel(counts_of(log), shown.shape)
        rewards = (model.low, model.high) if model.low < model.high else None
        known = Assumptions(rewards, math.log(len(shown)), _CONFIDENCE, return_range)
        proof = certify_from_samples(problem, model.evidence(known), policy, tau, v)
        likely = partial(
            likely_gap, model, problem.oracle, gamma, policy, tau, cost_penalty, offset
        )
        return with_likely_gap(proof, likely)


def _counts_are_evidence(log: Log) -> bool:
    plain = log.cluster is None and log.weight is None and log.recorded is None
    return plain and deconfounding_weights(log) is None


def fit_with_table(
    log: Log, objective: Objective, tau: float | None, return_range: tuple[float, float] | None
) -> Fit:
    regularizer = objective.regularizer
    gamma = objective.gamma
    if objective.budgets and not (log.cluster is None and log.weight is None):
        raise ValueError(
            "on a log of episodes, a table policy cannot keep a budget with a cluster or a weight "
            "column, since the budget's safety margin treats the rows as independent and equally "
            "weighted; use network=True (--network)"
        )
    setting = TableSetting.of(log, objective)
    log = setting.log
    axes = setting.axes
    terminal = setting.terminal
    by_clock = clocked_endings(log)
    bootstrap = Bootstrap(log, terminal, by_clock)
    whole = model_of(bootstrap, terminal, gamma)
    weight = whole.default_tau() if tau is None else tau
    if isinstance(whole, ClockedModel):
        solution, refit = _improved_by_clock(whole, setting, by_clock, weight)
    else:
        solution, refit = _improved(whole, setting, weight, return_range)
    policy = solution["policy"]
    warn_of_unsupported(log, policy * (whole.behaviour == 0))
    in_sample = whole.gain(policy, 0.0)
    if can_be_reweighted(log, [policy]):
        estimate = _cross_fitted(setting, policy, whole, bootstrap, refit)
        estimated = estimate_fields(log, estimate.against(in_sample))
    else:
        slow = bool(regularizer and terms_of(regularizer, axes).custom)
        estimate = _resampled(log, policy, whole, bootstrap, refit, slow)
        estimated = estimate_fields(log, estimate.against(in_sample)) | {"value_interval": None}
    used = whole.state_visits(policy)
    visits = bootstrap.chosen.sum(axis=1)
    thin = [s for s in np.argsort(-used, kind="stable") if visits[s] < THIN and not terminal[s]]
    return Fit(
        **solution | estimated,
        tau=weight,
        behaviour=whole.behaviour,
        visits=visits,
        thin_states=[axes.states[s] for s in thin],
        bins=log.bins,
        q_function="a table",
        _table=TableMetadata.of(log.layout, axes, whole.overall, regularizer),
    )


def _cross_fitted(
    setting: TableSetting, policy: Floats, whole: LogModel, bootstrap: Bootstrap, refit: _Refit
) -> OffPolicyEstimate:
    """Return the doubly robust estimate. Each fold scores a policy fitted on the other folds."""
    log = setting.log
    folds = TableFolds(log, steps_of(log, (), (), math.inf), setting.terminal, whole.gamma)
    policies = [refit(whole.like(bootstrap.without_fold(k))) for k in range(FOLDS)]
    estimate = OffPolicyEstimate.of_scores(folds.scores(policies), fitted=True)
    shift = whole.gain(policy, 1.0) - np.mean([whole.gain(each, 1.0) for each in policies])
    return estimate.widened(float(shift)).within(*attainable(log, whole.gamma))


def _resampled(
    log: Log, policy: Floats, whole: LogModel, bootstrap: Bootstrap, refit: _Refit, slow: bool
) -> OffPolicyEstimate:
    """Return the model-based estimate, for episodes that importance sampling cannot handle.

    The policy's gain over the logging policy gets a bootstrap confidence interval. The interval for
    the policy's value is that interval shifted by the logging policy's estimated value. It ignores
    the sampling error of that estimate, so the caller does not report it.
    """
    gain, low, high = gain_of(policy, whole, bootstrap, refit, slow)
    size, unsupported_share = support_of(policy, whole)
    logged = whole.logged_value
    least, most = attainable(log, whole.gamma)
    obstacle = None
    if math.isinf(high - low):
        obstacle = "it is too short or too uniform"
    elif logged + low <= least and logged + high >= most:
        obstacle = f"its {len(log.states):,} states are too many for its {log.rows:,} rows"
    estimate = OffPolicyEstimate(
        values=np.array([logged + gain]),
        intervals=[(logged + low, logged + high)],
        gain=gain,
        gain_interval=(low, high),
        effective_sample_size=size,
        unsupported_share=unsupported_share,
        method=f"the log's empirical model, checked on resamples of {units_in_words(log)}",
        obstacle=obstacle or obstacle_of(size, unsupported_share),
    )
    misfit = misfit_of(log, logged, whole.as_logged.v, whole.gamma, whole.length)
    return misfit.applied(estimate.within(least, most))


def _axes(log: Log, objective: Objective) -> Axes:
    """Return the labels of the log's states and actions.

    The states are also converted to observations, but only if a rule or a cost is a function that
    must be called on them.
    """
    axes = replace(axes_of_log(log), states=list(log.states))
    costs = [budget.cost for budget in objective.budgets]
    if functions_in(objective.regularizer) or any(map(callable, costs)):
        return replace(axes, observe=axes.observations_at(range(len(axes.states))).__getitem__)
    return replace(axes, observe=None)


def _improved(
    whole: LogModel, setting: TableSetting, tau: float, return_range: tuple[float, float] | None
) -> tuple[State, _Refit]:
    """Solve the pessimistic model of the whole log.

    The model is the log's empirical MDP, with each reward lowered by a multiple of its standard
    error. The result has the fields of a ``Solution`` together with ``cost_intervals``, and a
    function that finds the policy for a resample of the log.
    """
    objective = setting.objective
    problem = whole.problem(setting.axes, objective.regularizer)
    cost_sums = cost_criteria(objective.budgets, objective.gamma, _survival(setting.log))
    model = whole.model
    cost_penalty = np.zeros(model.shape)
    offset = 0.0
    intervals = None
    budgets = objective.budgets
    if budgets:
        limits = np.array([x.limit for x in budgets], float)
        tables = problem.cost_tables(budgets)
        tightening = Tightening(problem, tau, whole.posterior, tables, cost_sums)
        best, cost_penalty, margins, _ = tightening.run(limits, _CONFIDENCE)
        intervals = list(zip(*(best.costs + np.outer([-1, 1], margins)).tolist(), strict=True))
        offset = lagrangian_offset(best.multipliers, best.costs, limits)
    else:
        best = whole.solved(problem, tau, 1e-8)
    certificate = setting.certified(
        best.choice.policy, best.v, tau, whole.behaviour, cost_penalty, offset, return_range
    )
    if cost_sums:
        certificate = without_estimate(certificate)
    fields = solution_fields(problem, best._replace(certificate=certificate), Metadata())

    def refit(part: LogModel) -> Floats:
        own = part.problem(setting.axes, objective.regularizer)
        return part.solved(own.variant(own.rewards - cost_penalty), tau, 1e-4).choice.policy

    return fields | {"cost_intervals": intervals}, refit


def _improved_by_clock(
    whole: ClockedModel, setting: TableSetting, by_clock: Bools | None, tau: float
) -> tuple[State, _Refit]:
    """Solve the pessimistic model of a log whose episodes end at certain step numbers.

    An example is a log whose episodes have a time limit. The model is pessimistic in that each
    reward is lowered by a multiple of its standard error. The result has the same form as that of
    ``_improved``.
    """
    regularizer = setting.objective.regularizer
    problem = whole.problem(setting.axes, regularizer)
    search = ClockedSearch(setting.log, by_clock, whole, setting.objective.budgets, tau)
    best, intervals = search.best(problem)
    fields = solution_fields(problem, best, Metadata()) | {"cost_intervals": intervals or None}
    return fields, lambda part: search.refitted(part, part.problem(setting.axes, regularizer))


def _survival(log: Log) -> Floats | None:
    """Estimate the probability that an episode reaches each step, from the logged lengths.

    If some episodes terminate, a truncated episode that is shorter than the longest episode is
    treated as an incomplete record, and is left out.
    """
    lengths = np.diff(np.flatnonzero(log.starts), append=log.rows)
    truncated = log.successor[np.roll(log.starts, -1)] != ENDED
    whole = truncated.all() | ~truncated | (lengths == lengths.max())
    endings = Counter(zip(lengths[whole].tolist(), truncated[whole].tolist(), strict=True))
    # If every episode has one step, the log holds single transitions, which say nothing about an
    # episode's length.
    return survival_of(math.inf, endings if lengths.max() > 1 else {})
