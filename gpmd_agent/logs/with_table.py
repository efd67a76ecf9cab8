"""``fit`` with a table of states, on episodes: it solves a pessimistic empirical model."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpmd_agent.algorithms.likely_gap import likely_gap
from gpmd_agent.certificates.certificate import Certificate, with_likely_gap
from gpmd_agent.certificates.evidence import Assumptions
from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.constraints.constrained import cost_criteria, without_estimate
from gpmd_agent.constraints.tightening import Tightening, lagrangian_offset
from gpmd_agent.logs.choosing import THIN
from gpmd_agent.logs.estimate import (
    OffPolicyEstimate,
    attainable,
    check_against,
    described,
    obstacle_of,
)
from gpmd_agent.logs.final_policy import estimate_fields, warn_of_unsupported
from gpmd_agent.logs.fitted import Fit, TableMetadata
from gpmd_agent.logs.gain import gain_of, support_of
from gpmd_agent.logs.log_model import LogModel, near_behaviour, spaces_of
from gpmd_agent.logs.resampling import Bootstrap, counts_of, deconfounding_weights, units_in_words
from gpmd_agent.logs.short_episodes import TableFolds, can_be_reweighted
from gpmd_agent.logs.steps import steps_of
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
from gpmd_envs.numerics.linear import occupancy

# Of the certificate, and of the budgets.
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class TableSetting:
    """A log as a table takes it, with the states that only mark an ending."""

    log: Log
    objective: Objective
    axes: Axes
    terminal: Bools

    @classmethod
    def of(cls, log: Log, objective: Objective) -> "TableSetting":
        binned = any(edges is not None for edges in log.layout.edges)
        if binned and functions_in(objective.regularizer):
            raise ValueError(
                "a rule that is a function may differ within a bin, so it cannot go with bins on "
                "the state; name the bins in a table of rules instead"
            )
        require_memory(
            300.0 * len(log.states) * len(log.actions),
            "a table of the log's states and actions, unless numbers are grouped with --bins,",
        )
        log, terminal = log.for_table()
        return cls(log, objective, _axes(log, objective), terminal)

    def rules(self) -> Oracle:
        """The user's alone, in every state."""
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
        """How far a policy may be from the best that keeps to the ``behaviour``'s actions.

        ``cost_penalty`` and ``offset`` are as for ``likely_gap``.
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
            "a table of episodes cannot keep a budget with a cluster or a weight, since its margin "
            "counts rows; use network=True (--network)"
        )
    setting = TableSetting.of(log, objective)
    log = setting.log
    axes = setting.axes
    terminal = setting.terminal
    bootstrap = Bootstrap(log, terminal)
    whole = LogModel(bootstrap.whole, terminal, gamma, bootstrap.chosen)
    weight = whole.default_tau() if tau is None else tau
    solution, cost_penalty = _improved(whole, setting, weight, return_range)
    policy = solution["policy"]
    warn_of_unsupported(log, policy * (whole.behaviour == 0))

    def refit(part: LogModel) -> Floats:
        model_problem = part.problem(axes, regularizer)
        return part.solved(
            model_problem.variant(model_problem.rewards - cost_penalty), weight, 1e-4
        ).choice.policy

    if can_be_reweighted(log, [policy]):
        estimated = _cross_fitted(setting, policy, whole, refit)
    else:
        slow = bool(regularizer and terms_of(regularizer, axes).custom)
        estimated = _resampled(log, policy, whole, bootstrap, refit, slow)
    check_against(log, gamma, whole.logged_value, solution["value"])
    used = occupancy(whole.dynamics, policy, whole.model.initial, gamma).sum(axis=1)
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
    setting: TableSetting, policy: Floats, whole: LogModel, refit: Callable[[LogModel], Floats]
) -> State:
    """The ``estimate_fields``, from policies that are each scored on a fold that they never saw."""
    log = setting.log
    folds = TableFolds(log, steps_of(log, (), (), math.inf), setting.terminal, whole.gamma)
    policies = list(map(refit, folds.models[0]))
    estimate = OffPolicyEstimate.of_scores(folds.scores(policies), fitted=True)
    shift = whole.gain(policy, 1.0) - np.mean([whole.gain(each, 1.0) for each in policies])
    return estimate_fields(
        log, estimate.widened(float(shift)).within(*attainable(log, whole.gamma))
    )


def _resampled(
    log: Log,
    policy: Floats,
    whole: LogModel,
    bootstrap: Bootstrap,
    refit: Callable[[LogModel], Floats],
    slow: bool,
) -> State:
    """The same from the empirical model, for episodes that importance weights cannot follow."""
    gain, low, high = gain_of(policy, whole, bootstrap, refit, slow)
    size, unsupported_share = support_of(policy, whole)
    obstacle = "it is too short or too uniform" if math.isinf(high - low) else None
    method = f"the log's empirical model, checked on resamples of {units_in_words(log)}"
    return {
        "value": float(np.clip(whole.logged_value + gain, *attainable(log, whole.gamma))),
        "gain": gain,
        "gain_interval": (low - log.unseen_return, high + log.unseen_return),
        "effective_sample_size": size,
        "unsupported_share": unsupported_share,
        "basis": described(log, method, obstacle or obstacle_of(size, unsupported_share)),
    }


def _axes(log: Log, objective: Objective) -> Axes:
    """The states are listed, and only read as observations if a function needs those."""
    axes = replace(axes_of_log(log), states=list(log.states))
    costs = [budget.cost for budget in objective.budgets]
    if functions_in(objective.regularizer) or any(map(callable, costs)):
        return replace(axes, observe=axes.observations_at(range(len(axes.states))).__getitem__)
    return replace(axes, observe=None)


def _improved(
    whole: LogModel, setting: TableSetting, tau: float, return_range: tuple[float, float] | None
) -> tuple[State, Floats]:
    """The fields of a ``Solution`` with ``cost_intervals``, and what budgets take off rewards."""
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
    return fields | {"cost_intervals": intervals}, cost_penalty


def _survival(log: Log) -> Floats | None:
    """Where some episodes terminate, a shorter truncated one is taken to be a record cut short."""
    lengths = np.diff(np.flatnonzero(log.starts), append=log.rows)
    truncated = log.successor[np.roll(log.starts, -1)] != ENDED
    whole = truncated.all() | ~truncated | (lengths == lengths.max())
    endings = Counter(zip(lengths[whole].tolist(), truncated[whole].tolist(), strict=True))
    # Episodes of one step each are single transitions, which show nothing of an episode's length.
    return survival_of(math.inf, endings if lengths.max() > 1 else {})
