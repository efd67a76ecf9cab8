"""Computes the doubly robust estimate for a log of short episodes, from cross-fitted tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.logs.choosing import THIN
from gpmd_agent.logs.doubly_robust import Scores, largest_weight
from gpmd_agent.logs.held_out import HeldOut, places_of
from gpmd_agent.logs.intervals import too_few
from gpmd_agent.logs.log_model import LogModel
from gpmd_agent.logs.resampling import Bootstrap
from gpmd_agent.logs.steps import FOLDS, steps_of
from gpmd_agent.problems.objective import Objective
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.linear import lookahead


def can_be_reweighted(log: Log, policies: Sequence[Floats]) -> bool:
    """Return whether the (S, A) policies' importance weights need no clipping in any episode.

    Every episode must terminate. The behaviour's probabilities must be logged as propensities, or
    else every state must have enough rows to estimate them from counts.
    """
    if not (log.successor[np.roll(log.starts, -1)] == ENDED).all():
        return False
    chances = log.propensity
    if chances is None:
        visits = np.bincount(log.state)[log.state]
        if visits.min() < THIN:
            return False
        pairs = log.state.astype(np.int64) * len(log.actions) + log.action
        chances = np.bincount(pairs)[pairs] / visits
    largest = max(float((policy[log.state, log.action] / chances).max()) for policy in policies)
    lengths = np.diff(np.flatnonzero(log.starts), append=log.rows)
    if lengths.max() * np.log(max(largest, 1.0)) > np.log(largest_weight(len(lengths))):
        return False
    return not too_few(steps_of(log, (), (), np.inf))


class TableFolds:
    """For each fold, empirical models of the reward and of each cost, fitted on the other folds."""

    def __init__(self, log: Log, steps: LoggedSteps, terminal: Bools, gamma: float) -> None:
        self.steps = replace(steps, successor=log.successor)
        self.gamma = gamma
        self.models: list[list[LogModel]] = []
        for rewards in steps.rewards.T:
            bootstrap = Bootstrap(replace(log, reward=rewards.copy(), costs=[]), terminal)
            whole = LogModel(bootstrap.whole, terminal, gamma, bootstrap.chosen)
            self.models.append([whole.like(bootstrap.without_fold(k)) for k in range(FOLDS)])
        self._places = places_of(self.steps, bootstrap.unit % FOLDS)
        counts = whole.as_logged.model.n
        counts = counts + ~counts.any(axis=1, keepdims=True)
        self._behaviour = counts / counts.sum(axis=1, keepdims=True)

    def scores(self, policies: Sequence[Floats]) -> Scores:
        """Return the doubly robust scores. Fold k scores the (S, A) policy ``policies[k]``."""
        folds, states, own, following = self._places
        q = np.array([list(map(self._q, models, policies)) for models in self.models])
        held_out = HeldOut(
            steps=self.steps,
            objective=Objective(None, self.gamma),
            states=states,
            own=own,
            next=following,
            q=q[:, folds, states].transpose(1, 0, 2),
            behaviour=self._behaviour[states],
            supported=self._behaviour[states] > 0,
        )
        return held_out.scores(np.array(policies)[folds, states])

    def _q(self, model: LogModel, policy: Floats) -> Floats:
        """Return the policy's Q. An action with no data gets the behaviour's state value."""
        kept = policy * model.model.tried
        kept += (1 - kept.sum(axis=1, keepdims=True)).clip(0) * model.behaviour
        q = lookahead(model.dynamics, model.rewards, model.values(kept, model.worst), self.gamma)
        return np.where(model.model.tried, q, model.v[:, None])
