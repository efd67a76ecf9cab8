"""``fit`` with a table of states."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from warnings import warn

import numpy as np

from gpmd_agent.algorithms.likely_gap import likely_gap
from gpmd_agent.certificates.certificate import with_likely_gap
from gpmd_agent.certificates.evidence import Assumptions
from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.constraints.constrained import cost_criteria, without_estimate
from gpmd_agent.constraints.tightening import NOT_FEASIBLE, Tightening, lagrangian_offset
from gpmd_agent.logs.choosing import THIN
from gpmd_agent.logs.estimate import check_against, described, obstacle_of
from gpmd_agent.logs.fitted import Fit, TableMetadata
from gpmd_agent.logs.gain import gain_of, support_of
from gpmd_agent.logs.log_model import LogModel
from gpmd_agent.logs.resampling import Bootstrap
from gpmd_agent.planning.solution import Metadata, solution_fields
from gpmd_agent.problems.criterion import Criterion, survival_of
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import axes_of_log
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.checks import require_memory
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.successors import ENDED
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.numerics.linear import occupancy

# Of the certificate, and of the budgets.
_CONFIDENCE = 0.95


def fit_with_table(
    log: Log, objective: Objective, tau: float | None, return_range: tuple[float, float] | None
) -> Fit:
    regularizer = objective.regularizer
    gamma = objective.gamma
    budgets = objective.budgets
    if functions_in(regularizer) and any(edges is not None for edges in log.layout.edges):
        raise ValueError(
            "a rule that is a function may differ within a bin, so it cannot go with bins on the "
            "state; name the bins in a table of rules instead"
        )
    require_memory(
        300.0 * len(log.states) * len(log.actions),
        "a table of the log's states and actions, unless numbers are grouped with --bins,",
    )
    log, terminal = log.for_table()
    axes = _axes(log, objective)
    bootstrap = Bootstrap(log, terminal)
    whole = LogModel(
        EmpiricalModel(bootstrap.whole, bootstrap.shape), terminal, gamma, bootstrap.chosen
    )
    weight = whole.default_tau() if tau is None else tau
    cost_sums = cost_criteria(budgets, gamma, _survival(log))
    solution, cost_penalty = _improved(whole, axes, objective, weight, cost_sums, return_range)
    policy = solution["policy"]
    unsupported = np.flatnonzero(((policy > 0) & (whole.behaviour == 0)).any(axis=1))
    if len(unsupported):
        warn(
            f"in {len(unsupported)} state(s), such as {log.states[unsupported[0]]!r}, the logged "
            "actions cannot keep the rules, so the policy also takes others",
            stacklevel=3,
        )

    def refit(part: LogModel) -> Floats:
        model_problem = part.problem(axes, regularizer)
        return part.solved(
            model_problem.variant(model_problem.rewards - cost_penalty), weight, 1e-4
        ).choice.policy

    slow = bool(regularizer and regularizer.terms(axes).custom)
    gain, low, high = gain_of(policy, whole, bootstrap, refit, slow)
    check_against(log, gamma, float(whole.model.initial @ whole.v), solution["value"])
    used = occupancy(whole.dynamics, policy, whole.model.initial, gamma).sum(axis=1)
    visits = bootstrap.chosen.sum(axis=1)
    thin = [s for s in np.argsort(-used, kind="stable") if visits[s] < THIN and not terminal[s]]
    size, unsupported_share = support_of(policy, whole)
    obstacle = "it is too short or too uniform" if math.isinf(high - low) else None
    method = f"the log's empirical model, checked on resamples of {log.starts.sum():,} episode(s)"
    return Fit(
        **solution,
        tau=weight,
        behaviour=whole.behaviour,
        visits=visits,
        gain=gain,
        gain_interval=(low, high),
        thin_states=[axes.states[s] for s in thin],
        bins=log.bins,
        effective_sample_size=size,
        unsupported_share=unsupported_share,
        basis=described(method, obstacle or obstacle_of(size, unsupported_share)),
        _table=TableMetadata.of(log.layout, axes, whole.overall, regularizer),
    )


def _axes(log: Log, objective: Objective) -> Axes:
    """The states are listed, and only read as observations if a function needs those."""
    axes = replace(axes_of_log(log), states=list(log.states))
    costs = [budget.cost for budget in objective.budgets]
    if functions_in(objective.regularizer) or any(map(callable, costs)):
        return replace(axes, observe=axes.observations_at(range(len(axes.states))).__getitem__)
    return replace(axes, observe=None)


def _improved(
    whole: LogModel,
    axes: Axes,
    objective: Objective,
    tau: float,
    cost_sums: Sequence[Criterion] | None,
    return_range: tuple[float, float] | None,
) -> tuple[State, Floats]:
    """The fields of a ``Solution`` with ``cost_intervals``, and what budgets take off rewards."""
    problem = whole.problem(axes, objective.regularizer)
    model = whole.model
    cost_penalty = np.zeros(model.shape)
    offset = 0.0
    intervals = None
    budgets = objective.budgets
    if budgets:
        limits = np.array([x.limit for x in budgets], float)
        tables = problem.cost_tables(budgets)
        tightening = Tightening(problem, tau, whole.posterior, tables, cost_sums)
        best, cost_penalty, feasible, margins, _ = tightening.run(limits, _CONFIDENCE)
        intervals = list(zip(*(best.costs + np.outer([-1, 1], margins)).tolist(), strict=True))
        offset = lagrangian_offset(best.multipliers, best.costs, limits)
        if not feasible:
            warn(NOT_FEASIBLE, stacklevel=4)
    else:
        best = whole.solved(problem, tau, 1e-8)
    policy = best.choice.policy
    rewards = (model.low, model.high) if model.low < model.high else None
    evidence = model.evidence(
        Assumptions(rewards, math.log(len(policy)), _CONFIDENCE, return_range)
    )
    # The proof may not rest on the endings that the counts were given.
    unknown = TabularProblem(problem.spaces, problem.objective, problem.available, whole.terminal)
    proof = certify_from_samples(unknown, evidence, policy, tau, best.v)
    likely = partial(
        likely_gap, model, problem.oracle, whole.gamma, policy, tau, cost_penalty, offset
    )
    certificate = without_estimate(proof) if cost_sums else with_likely_gap(proof, likely)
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
