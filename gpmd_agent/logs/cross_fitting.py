"""A network for each fold of a log's episodes, trained on the other folds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpmd_agent.evaluators.logged.estimator import LogEstimator, centred, cloned
from gpmd_agent.evaluators.logged.sampler import LoggedSteps, LogSampler
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.doubly_robust import Models, Scores, doubly_robust
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.columns import ColumnEncoder, EncodedRows
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.rows import LogProblem, support_threshold
from gpmd_agent.problems.spaces import axes_of_log
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.sampling.returns import multistep_returns
from gpmd_envs.checks import require_memory
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.states import States, observations
from gpmd_envs.files.successors import ENDED, UNKNOWN
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, pieces

# The networks of a fit. Each is trained without one fold of the episodes.
FOLDS = 5
# Fewer episodes give no interval, and are split into folds by rows.
FEWEST_EPISODES = 20
_VALIDATION = 8  # One in so many of a network's episodes decides when it stops.
# Fewer episodes are cut into blocks.
_FEW_EPISODES = 40
# The length of such a block, in horizons.
_HORIZONS = 5


def steps_of(log: Log, budgets: Sequence[Budget], horizon: float) -> LoggedSteps:
    """The log's steps with their costs.

    A few long runs are cut into blocks of several ``horizon``, which count as episodes. Where many
    are truncated instead, a mean per step leaves out their first half, up to one ``horizon``.
    """
    starts = log.starts
    firsts = np.flatnonzero(starts)
    time = np.arange(log.rows) - firsts[np.cumsum(starts) - 1]
    burn_in = 0
    if len(firsts) < _FEW_EPISODES and horizon < math.inf:
        starts = time % math.ceil(min(_HORIZONS * horizon, log.rows / _FEW_EPISODES)) == 0
    elif not (log.successor == ENDED).any():
        burn_in = int(min(np.median(np.diff(firsts, append=log.rows)) / 2, horizon))
    observed = iter(log.costs)
    heads = [log.reward]
    tables = Costs(budgets, axes_of_log(log)).tables(np.arange(len(log.states)))
    for budget, table in zip(budgets, tables, strict=True):
        costs = next(observed) if table is None else table[log.state, log.action]
        if budget.per == "step":
            # A mean is within its limit just if the sum of each step's excess over it is at most 0.
            costs = costs - budget.limit
        heads.append(costs)
    rewards = np.column_stack(heads)
    return LoggedSteps(
        log.state, log.action, rewards, log.successor, starts, log.propensity, burn_in
    )


@dataclass(frozen=True)
class HeldOut:
    """The states of each fold, laid end to end, with the outputs of that fold's networks."""

    states: Ints
    own: Ints  # For each row of the log, the place of its state among those.
    next: Ints  # The same for its successor, or −1.
    q: Floats  # (states, heads, A)
    behaviour: Floats


class CrossFitting:
    """Making it clones the behaviour. The ``estimators`` are then ready to be trained."""

    def __init__(
        self,
        steps: LoggedSteps,
        states: States,
        actions: Sequence[Any],
        objective: Objective,
        settings: Network,
        seed: int,
    ) -> None:
        rows = len(steps.state)
        seen = states.seen
        require_memory(
            100.0 * rows * len(actions) * steps.rewards.shape[1],
            f"a network for {len(actions):,} actions, unless they are grouped with --bins,",
        )
        self.steps = steps
        self.visits = np.bincount(steps.state, minlength=len(states)).astype(float)
        encoder = ColumnEncoder.of(seen, self.visits)
        threshold = support_threshold(rows, len(actions))
        self.problem = LogProblem(encoder, states.kinds, actions, objective, threshold)
        self.inputs: EncodedRows = encoder.encode(seen.columns)
        self.rules = self.problem.rules_at(len(states), lambda: observations(seen.at(slice(None))))
        units = (
            steps.episode
            if steps.episode[-1] >= FEWEST_EPISODES - 1
            else np.arange(rows) * FEWEST_EPISODES // rows
        )
        ranks = np.random.default_rng(seed).permutation(int(units[-1]) + 1)[units]
        self.fold = ranks % FOLDS
        returns = _returns(steps, objective.gamma)
        self.estimators: list[LogEstimator] = []
        clones = []
        for k in range(FOLDS):
            # Counts the episodes that are not in the fold.
            validates = (ranks - (ranks + FOLDS - k) // FOLDS + k) % _VALIDATION == 0
            split = [np.flatnonzero((self.fold != k) & x) for x in (~validates, validates)]
            sampler = LogSampler(
                self.problem, steps, self.inputs, self.rules, (split[0], split[1]), seed * FOLDS + k
            )
            clones.append(cloned(settings, sampler))
            clone = Ensemble(clones[-1:], np.zeros(0))
            sampler.behaviour = self.at(clone.probabilities, np.arange(len(states)), np.float32)
            self.estimators.append(LogEstimator(settings, sampler, returns))
        self.clones = Ensemble(clones, np.zeros(0))

    def at(self, function: Any, states: Ints, dtype: Any = float) -> Floats:
        """A function of the inputs, in these ``states``."""
        parts = (function(self.inputs.at(states[x])).astype(dtype) for x in pieces(len(states)))
        return np.concatenate(list(parts))

    def held_out(self, ensemble: Ensemble) -> HeldOut:
        """``ensemble`` has a member for each fold."""
        steps = self.steps
        start = 0
        own = np.zeros_like(self.fold)
        following = np.full_like(self.fold, -1)
        parts = []
        for k, estimator in enumerate(self.estimators):
            rows = np.flatnonzero(self.fold == k)
            going = rows[steps.successor[rows] >= 0]
            visited = np.append(steps.state[rows], steps.successor[going])
            states, places = np.unique(visited, return_inverse=True)
            own[rows], following[going] = np.split(start + places, [len(rows)])
            q = self.at(ensemble.member(k).heads, states)
            parts.append((states, q, estimator.sampler.behaviour[states]))
            start += len(states)
        states, q, behaviour = map(np.concatenate, zip(*parts, strict=True))
        return HeldOut(states, own, following, centred(q, behaviour), behaviour)

    def scores(self, held_out: HeldOut, policy: Floats) -> Scores:
        """``policy`` has a row for each of the held-out states."""
        q = held_out.q
        behaviour = held_out.behaviour
        own = held_out.own
        absent = np.maximum(1 - policy.sum(axis=1, keepdims=True), 0.0)
        v = np.einsum("sha,sa->sh", q, policy + absent * behaviour)
        next_v = v[held_out.next] * (held_out.next >= 0)[:, None]
        supported = self.problem.supports(behaviour[own])
        models = Models(q[own], policy[own], behaviour[own], supported, v[own], next_v)
        scores = doubly_robust(self.steps, models, self.problem.gamma)
        plain = undiscounted(self.problem.objective)
        if not plain.any():
            return scores
        steps, models = _within_records(self.steps, models)
        other = doubly_robust(*_after_burn_in(steps, models, self.problem.objective), 1.0)
        sums = (np.where(plain, x, y) for x, y in zip(other[:4], scores[:4], strict=True))
        return Scores._make([*sums, *scores[4:]])


def undiscounted(objective: Objective) -> Bools:
    """Which heads are summed over the logged episodes, with no discount."""
    return np.array([False, *(budget.per is not None for budget in objective.budgets)])


def counted(steps: LoggedSteps, objective: Objective) -> Bools:
    """(rows, heads) Which steps a sum includes. A mean per step leaves out the burn-in."""
    means = np.array([False, *(budget.per == "step" for budget in objective.budgets)])
    return ~means | (steps.time >= steps.burn_in)[:, None]


def _after_burn_in(
    steps: LoggedSteps, models: Models, objective: Objective
) -> tuple[LoggedSteps, Models]:
    """Steps that are not counted cost nothing, and are worth what the first counted step is."""
    kept = counted(steps, objective)
    if kept.all():
        return steps, models
    level = models.v[steps.time == steps.burn_in].mean(axis=0)
    leads_to_kept = np.roll(kept, -1, axis=0) | kept
    models = models._replace(
        q=np.where(kept[..., None], models.q, level[:, None]),
        v=np.where(kept, models.v, level),
        next_v=np.where(leads_to_kept, models.next_v, level),
    )
    return replace(steps, rewards=steps.rewards * kept), models


def _within_records(steps: LoggedSteps, models: Models) -> tuple[LoggedSteps, Models]:
    """Episodes that end where their records do.

    The discounted Q still serves to reduce the variance. Where it also counts what would come
    after the record, its level is made to fall to zero there, at the rate at which the one-step
    errors have a mean of zero. Any other rate would be multiplied by the weights' noise.
    """
    last = np.roll(steps.starts, -1)
    left = steps.time[last][steps.episode] - steps.time + 1.0
    endless = not (steps.successor == ENDED).any()
    errors = steps.rewards + models.next_v - models.q[np.arange(len(left)), :, steps.action]
    rate = errors[steps.successor != UNKNOWN].mean(axis=0)
    shift = endless * (left[:, None] * rate - models.v.mean(axis=0))
    next_v = np.where(last[:, None], 0.0, models.next_v + np.roll(shift, -1, axis=0))
    models = models._replace(q=models.q + shift[..., None], v=models.v + shift, next_v=next_v)
    return replace(steps, successor=np.where(last, ENDED, steps.successor)), models


def _returns(steps: LoggedSteps, gamma: float) -> Floats:
    """From each step on, with the mean reward for what comes after a truncation."""
    rows = len(steps.state)
    discounts = gamma * (steps.successor != ENDED)
    horizon = steps.horizon(gamma)
    following = steps.continues * np.arange(1, rows + 1)
    returns = []
    for rewards in steps.rewards.T:
        last_v = np.where(steps.continues, 0.0, horizon * rewards.mean())
        arrays = np.ascontiguousarray(rewards), discounts, last_v, following
        returns.append(multistep_returns(*arrays, np.ones(rows), np.zeros(rows)))
    return np.transpose(returns)
