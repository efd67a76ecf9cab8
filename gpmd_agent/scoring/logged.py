"""A policy's value from a log of another's decisions."""

import math
from collections.abc import Sequence
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.cross_fitting import CrossFitting, steps_of
from gpmd_agent.logs.doubly_robust import Scores
from gpmd_agent.logs.estimate import OffPolicyEstimate, described
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.logs.model_based import estimate_in_table
from gpmd_agent.logs.recognizing import fingerprint, shares_rows
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.columns import ColumnEncoder
from gpmd_agent.problems.objective import Objective
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.sampling.logged import Steps
from gpmd_agent.scoring.actors import Actor, Ours
from gpmd_agent.scoring.criterion import Criterion
from gpmd_agent.scoring.log_policies import policy_in
from gpmd_agent.scoring.result import Evaluation
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.states import Coded, States
from gpmd_envs.files.successors import ENDED
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import one_blas_thread

_MOST_ROUNDS = 100
_AVERAGED = 20  # A long run is cut into blocks as if this were the horizon.


def evaluate_on_log(
    actors: Sequence[Actor], log: Log, criterion: Criterion, settings: Network | None, seed: int
) -> Evaluation:
    if criterion.average and (log.successor == ENDED).any() and not log.starts.all():
        raise ValueError(
            "a log shows the reward a step only if its episodes never terminate; give gamma, or "
            "neither for an episode's return"
        )
    for actor in actors:
        _warn_if_fitted_on(actor, log)
    policies = [policy_in(log, actor, seed) for actor in actors]
    gamma, longest = criterion.gamma, math.inf
    steps = steps_of(log, criterion.budgets, _AVERAGED if criterion.average else _horizon(gamma))
    if criterion.max_steps or (gamma == 1 and (steps.tails(gamma) > 0).any()):
        longest = min(criterion.max_steps or math.inf, int(steps.time.max()) + 1)
    if settings is None:
        estimate = estimate_in_table(log, steps.rewards, policies, gamma, longest)
    else:
        with one_blas_thread():
            scores = _scores(log, steps, policies, criterion, longest, settings, seed)
        estimate = OffPolicyEstimate.of_scores(scores[0], scores[1] if scores[1:] else None)
    if criterion.average:
        length = longest if settings is None else np.sum(steps.time < longest) / steps.starts.sum()
        estimate = estimate.divided(float(length) if length < math.inf else 1.0)
    within = f" in at most {longest:,} steps" if longest < math.inf else ""
    return Evaluation(
        float(estimate.values[0]),
        estimate.intervals[0],
        estimate.gain,
        estimate.gain_interval,
        estimate.values[1:],
        estimate.intervals[1:],
        described(f"the {criterion}{within}: {estimate.method}", estimate.obstacle),
        int(steps.starts.sum()),
        estimate.effective_sample_size,
        estimate.unsupported_share,
    )


def _horizon(gamma: float) -> float:
    return 1 / (1 - gamma) if gamma < 1 else math.inf


def _scores(
    log: Log,
    steps: Steps,
    policies: list[Floats],
    criterion: Criterion,
    longest: float,
    settings: Network,
    seed: int,
) -> list[Scores]:
    states, found = log.states, []
    if longest < math.inf:
        policies = [policy[steps.state[steps.time < longest]] for policy in policies]
        steps, states = _timed(steps, states, longest)
    # The costs are in the steps already, so here a budget only stands for one more head.
    objective = Objective(None, criterion.gamma, budgets=[Budget("", 0)] * len(criterion.budgets))
    folds = CrossFitting(steps, states, log.actions, objective, settings, seed)
    for policy in policies:
        for estimator in folds.estimators:
            if policy is not policies[0] and (steps.successor >= 0).any():
                estimator.training.resume()
            estimator.evaluate(_completed(policy, estimator.sampler.behaviour), _MOST_ROUNDS)
        trained = Ensemble([(x.network, x.training.best) for x in folds.estimators], np.zeros(0))
        held_out = folds.held_out(trained)
        found.append(folds.scores(held_out, policy[held_out.states]))
    return found


def _completed(policy: Floats, behaviour: Floats) -> Any:
    """The behaviour stands in for the actions that are not in the log."""
    whole = policy + np.maximum(1 - policy.sum(axis=1, keepdims=True), 0.0) * behaviour
    return lambda sample: Choice(whole[sample.states], np.zeros(0), 0.0, 0)


def _timed(steps: Steps, states: States, longest: float) -> tuple[Steps, States]:
    """Episodes that end where their record does, or at ``longest``, with the time in the state."""
    rows = np.flatnonzero(steps.time < longest)
    starts, places = steps.starts[rows], np.arange(len(rows))
    successor = np.where(np.roll(starts, -1), ENDED, places + 1)
    chances = None if steps.propensity is None else steps.propensity[rows]
    timed = Steps(places, steps.action[rows], steps.rewards[rows], successor, starts, chances)
    clock = {("time",): Coded(np.arange(longest), timed.time)}
    return timed, States(states.seen.some(steps.state[rows]).columns | clock)


def _warn_if_fitted_on(actor: Actor, log: Log) -> None:
    if not (isinstance(actor, Ours) and isinstance(fit := actor.policy, Fit)):
        return
    same = fit._setting.get("log") == fingerprint(log)
    if not same and isinstance(fit, NetworkFit):
        encoder = ColumnEncoder.restored(fit._setting["columns"])
        if encoder.columns.keys() <= (columns := log.states.seen.columns).keys():
            same = shares_rows(fit._setting["single"], encoder.encode(columns), log.rows)
    if same:
        warn(
            "this policy was fitted on the same log, or on some of its rows, so it looks better "
            "here than it is; use its own gain_interval, or rows that it has not seen",
            stacklevel=4,
        )
