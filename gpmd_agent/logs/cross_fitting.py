"""A network for each fold of a log's episodes, trained on the other folds."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from gpmd_agent.evaluators.logged.estimator import LogEstimator, centred, cloned
from gpmd_agent.evaluators.logged.sampler import LoggedSteps, LogSampler
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.held_out import HeldOut, places_of
from gpmd_agent.logs.steps import FOLDS, shuffled_units, support_threshold
from gpmd_agent.problems.columns import ColumnEncoder, EncodedRows
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.rows import LogProblem
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.readers.states import States, observations
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.sampling.returns import multistep_returns
from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.arrays import Array, Floats, Ints, pieces

# One in this many of a network's training episodes is set aside for early stopping.
_VALIDATION = 8


class CrossFitting:
    """Splits a log into folds, and prepares a Q-network for each fold.

    The constructor runs behaviour cloning. The caller then trains the ``estimators``.
    """

    def __init__(
        self,
        steps: LoggedSteps,
        states: States,
        actions: Sequence[Hashable],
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
        threshold = support_threshold(steps, len(actions))
        self.problem = LogProblem(encoder, states.kinds, actions, objective, threshold)
        self.inputs: EncodedRows = encoder.encode(seen.columns)
        self.rules = self.problem.rules_at(len(states), lambda: observations(seen.at(slice(None))))
        ranks = shuffled_units(steps, seed)
        self.fold = ranks % FOLDS
        returns = _returns(steps, objective.gamma)
        self.estimators: list[LogEstimator] = []
        clones = []
        for k in range(FOLDS):
            # Number the episodes outside fold k consecutively, and take the validation set at
            # regular intervals among them.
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

    def at(
        self, function: Callable[[Array], Floats], states: Ints, dtype: DTypeLike = float
    ) -> Floats:
        """Apply ``function`` to the encoded inputs of the ``states``, in batches."""
        parts = (function(self.inputs.at(states[x])).astype(dtype) for x in pieces(len(states)))
        return np.concatenate(list(parts))

    def held_out(self, ensemble: Ensemble) -> HeldOut:
        """Return the held-out predictions of an ``ensemble`` that has one member for each fold."""
        folds, states, own, following = places_of(self.steps, self.fold)
        parts = []
        for k, estimator in enumerate(self.estimators):
            some = states[folds == k]
            parts.append(
                (self.at(ensemble.member(k).heads, some), estimator.sampler.behaviour[some])
            )
        q, behaviour = map(np.concatenate, zip(*parts, strict=True))
        return HeldOut(
            steps=self.steps,
            objective=self.problem.objective,
            states=states,
            own=own,
            next=following,
            q=centred(q, behaviour),
            behaviour=behaviour,
            supported=behaviour >= self.problem.threshold,
        )


def _returns(steps: LoggedSteps, gamma: float) -> Floats:
    """(rows, 1 + budgets) Return the discounted sums of reward and costs from each step onward.

    After a truncation, every further step is assumed to earn the log's mean reward.
    """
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
