"""Implements ``fit`` for a log of single decisions, in which each row is a one-step episode.

Q does not depend on the policy, so one step of GPMD with η = ∞ reaches the fixed point of the loop.
That fixed point is the policy that the oracle returns for the estimate of Q.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.constraints.tightening import lagrangian_offset
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.budgets import Solver
from gpmd_agent.logs.choosing import THIN
from gpmd_agent.logs.decisions import regressions
from gpmd_agent.logs.decisions.design import Design, Regressor, mean_of_folds
from gpmd_agent.logs.decisions.neural import neural
from gpmd_agent.logs.decisions.outcomes import CONSTANT, TABLE, Decisions
from gpmd_agent.logs.decisions.regressions import Stack
from gpmd_agent.logs.final_policy import FinalPolicy, default_tau
from gpmd_agent.logs.fitted import Fit, NetworkFit, NetworkMetadata, TableMetadata
from gpmd_agent.logs.steps import rows_per_weight
from gpmd_agent.logs.with_table import TableSetting
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.planning.solution import Metadata
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.rows import LogProblem, within_support
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import observations
from gpmd_envs.numerics.arrays import Floats

_NETWORK = "a network"
# The default tau depends on the noise in the rewards, which is the standard deviation of their
# prediction errors. That noise is taken to be at least this share of the rewards' own standard
# deviation.
_LEAST_NOISE = 0.1
# With a budget, tau is at least this share of its default. A positive tau lets the policy randomize
# between nearly tied actions, which may be needed to meet the limit.
_LEAST_TAU = 0.01


def fit_on_any_row(
    log: Log,
    objective: Objective,
    tau: float | None,
    settings: Network,
    only_network: bool,
    seed: int,
) -> NetworkFit:
    """Fit Q as a function of the columns, so that the policy can act on rows outside the log."""
    decisions = Decisions(log, objective.budgets, seed, encoded=True)
    design = decisions.design
    encoder = decisions.encoder
    assert encoder is not None and design.inputs is not None
    problem = LogProblem(encoder, log.states.kinds, log.actions, objective, decisions.threshold)
    seen = log.states.seen
    rules = problem.rules_at(len(seen), lambda: observations(seen.at(slice(None))))

    outcomes = decisions.outcomes(0)
    networks = neural(problem, settings, design, outcomes.residuals, outcomes.weights)
    learners = {name: each for name, each in decisions.learners.items() if name != TABLE}
    stacks = [decisions.advantages(0, {} if only_network else learners, [(_NETWORK, networks)])]
    stacks += [decisions.advantages(i, learners) for i in range(1, len(decisions.tables))]
    means = [mean_of_folds(stack.members) for stack in stacks]
    states = np.arange(len(seen))
    q = np.stack([design.predicted(mean, states) for mean in means], axis=1)
    crossed = np.stack([design.held_out(stack.members) for stack in stacks], axis=1)
    clones = Ensemble([], np.zeros(0), [decisions.behaviour.logits])
    behaviour = softmax(design.predicted(Regressor(decisions.behaviour.logits), states), axis=1)

    found, _ = _final_policy(decisions, objective, tau, rules, q, crossed, behaviour)
    ensemble = Ensemble(
        members=[(network, weights) for _, network, weights in means[0].networks],
        multipliers=found.multipliers,
        additive=[mean.additive for mean in means],
        network_share=stacks[0].shares.get(_NETWORK, 0.0),
    )
    return NetworkFit(
        **found.fields(log, behaviour >= decisions.threshold),
        certificate=Certificate(math.inf, 0.95, "a regression's error has no bound"),
        states=seen.listed(),
        iterations=1,
        behaviour=behaviour,
        visits=decisions.visits,
        thin_states=[],
        q_function=_in_words(stacks[0].shares),
        _regularizer=objective.regularizer,
        _networks=NetworkMetadata.of(problem, settings, ensemble, clones),
    )


def fit_on_logged_states(
    log: Log,
    objective: Objective,
    tau: float | None,
    return_range: tuple[float, float] | None,
    only_table: bool,
    seed: int,
) -> Fit:
    """Fit Q by regression, and store the result as a table over the log's states.

    If ``only_table`` is true, only a constant model and a tabular model are considered.
    """
    setting = TableSetting.of(log, objective)
    decisions = Decisions(log, objective.budgets, seed)
    design = decisions.design
    learners = {CONSTANT: regressions.constant, TABLE: regressions.table}
    if not only_table:
        learners |= decisions.learners
    states = np.arange(len(log.states))
    stack = decisions.advantages(0, learners)
    heads = [_in_table(design, stack)]
    for head, table in enumerate(decisions.tables[1:], 1):
        if table is None:
            heads.append(_in_table(design, decisions.advantages(head, learners)))
        else:
            heads.append((table, table[design.states]))
    q, crossed = (np.stack(each, axis=1) for each in zip(*heads, strict=True))
    # In a state that is not in its training data, a tabular policy follows the logged behaviour. A
    # state that occurs in only one fold is not in the training data of that fold's policy. Its
    # held-out Q is set to zero, so that the fold's policy follows the behaviour there too.
    crossed[np.bincount(design.states)[design.states] == 1] = 0.0
    behaviour = decisions.behaviour.by_state
    rules = setting.rules()
    found, oracle = _final_policy(decisions, objective, tau, rules, q, crossed, behaviour)

    visits = decisions.visits
    supported = behaviour >= decisions.threshold
    fields = found.fields(log, supported | (visits == 0)[:, None])
    limits = np.array([budget.limit for budget in objective.budgets])
    certificate = setting.certified(
        policy=found.choice.policy,
        v=fields["v"],
        tau=found.tau,
        behaviour=behaviour * supported,
        cost_penalty=found.multipliers @ q[:, 1:],
        offset=lagrangian_offset(found.multipliers, fields["costs"], limits),
        return_range=return_range,
    )
    overall = np.bincount(log.action, log.weight, len(log.actions)).astype(float) + 1e-3
    thin = (visits > 0) & (visits < THIN)
    return Fit(
        **fields,
        certificate=certificate,
        states=setting.axes.states,
        iterations=1,
        behaviour=behaviour * supported,
        visits=visits,
        thin_states=[setting.axes.states[s] for s in states[np.argsort(-visits)] if thin[s]],
        q_function=_in_words(stack.shares),
        _metadata=Metadata(lower=oracle.form.lower, upper=oracle.form.upper),
        _table=TableMetadata.of(log.layout, setting.axes, overall, objective.regularizer),
    )


def _in_table(design: Design, stack: Stack) -> tuple[Floats, Floats]:
    """Return two tables of predictions.

    The first has a row for each state, and averages the models of all folds. The second has a row
    for each combination of a fold and a state, from the model that was not trained on that fold.
    """
    by_state = design.predicted(mean_of_folds(stack.members), np.arange(design.n_states))
    return by_state, design.held_out(stack.members)


def _final_policy(
    decisions: Decisions,
    objective: Objective,
    tau: float | None,
    rules: Oracle,
    q: Floats,
    crossed: Floats,
    behaviour: Floats,
) -> tuple[FinalPolicy, Oracle]:
    """Return the final policy, and the oracle that computed it.

    Args:
        decisions: The log with its cross-fitted models.
        objective: The user's rules and budgets.
        tau: The user's weight for the penalty, or None for the default.
        rules: An oracle with the user's rules in each state.
        q: (S, 1 + budgets, A) The estimate of Q for the reward and for each cost, in which only the
            differences between actions matter. It is shifted in place, so that its mean under the
            behaviour equals each state's predicted outcome.
        crossed: The same estimate with a row for each combination of a fold and a state, from the
            models that were trained on the other folds.
        behaviour: (S, A) The estimated probabilities of the logged behaviour.
    """
    design = decisions.design
    held_out = decisions.held_out
    default = _default_tau(decisions)
    tau = default if tau is None else max(tau, _LEAST_TAU * default * bool(objective.budgets))
    for head in (i for i, table in enumerate(decisions.tables) if table is None):
        level = design.predicted(mean_of_folds(decisions.outcomes(head).level), np.arange(len(q)))
        q[:, head] += level - (behaviour * q[:, head]).sum(axis=1, keepdims=True)
    oracle = within_support(rules, behaviour, decisions.threshold, objective)
    crossed_oracle = within_support(
        rules.at(design.states), held_out.behaviour, decisions.threshold, objective
    )
    spreads = decisions.steps.rewards.std(axis=0)
    found = FinalPolicy.of(
        log=decisions.log,
        held_out=held_out,
        crossed=Solver(crossed, crossed_oracle, tau),
        final=Solver(q, oracle, tau),
        multipliers=np.zeros(len(objective.budgets)),
        units=np.where(spreads > 0, spreads, 1.0),
        seed=design.seed,
    )
    return found, oracle


def _default_tau(decisions: Decisions) -> float:
    log = decisions.log
    weights = decisions.steps.weights
    errors = decisions.errors[:, 0]
    noise, spread = (math.sqrt(np.cov(x, aweights=weights, ddof=0)) for x in (errors, log.reward))
    rows = log.rows * rows_per_weight(weights, errors)
    return default_tau(max(noise, _LEAST_NOISE * spread) or 1.0, rows)


def _in_words(shares: Mapping[str, float]) -> str:
    ranked = sorted(shares, key=lambda name: -shares[name])
    if len(ranked) == 1:
        return ranked[0]
    return "an average of " + ", ".join(f"{name} ({shares[name]:.0%})" for name in ranked)
