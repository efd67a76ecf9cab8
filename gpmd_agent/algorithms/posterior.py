"""The posterior over models, given counts of transitions."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.model import Model
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.dynamics import Dynamics


class Draw(NamedTuple):
    mdp: Model
    # (1 + costs, S, A) The mean reward and each mean observed cost, over the outcomes that were
    # seen.
    means: Floats
    # (S, A) The probability of an outcome that was never seen. In ``mdp``, such an outcome ends the
    # episode.
    unseen: Floats


class Posterior:
    """The Bayesian bootstrap, with some probability reserved for outcomes that were never seen.

    The reserve is the Good-Turing estimate. Among the state-action pairs with a similar number of
    visits, it is the share of visits whose outcome was seen only once. So nothing is reserved where
    outcomes never vary.
    """

    def __init__(self, model: EmpiricalModel, gamma: float) -> None:
        self.model = model
        self.gamma = gamma
        n = model.n
        self.end_weight = np.where(model.tried, model.end_weight(gamma), 1.0)
        size = np.log2(np.maximum(n, 2)).astype(int).ravel()
        once, seen = (
            np.bincount(size, (x * (n > 1)).ravel())
            for x in (model.by_pair(1.0 * (model.visits == 1)), n)
        )
        rate = np.where(seen > 0, once / (seen + 1), 0.5)[size].reshape(n.shape)
        self._unseen_weight = n * rate / (1 - np.minimum(rate, 0.9))
        self._means = model.totals[1::2] / model.visits
        squares = np.maximum(model.totals[2::2] - model.visits * self._means**2, 0.0)
        pooled = squares.sum(axis=1, keepdims=True) / max((model.visits - 1).sum(), 1)
        self._errors = np.sqrt((squares + pooled) / model.visits**2)

    def mdp(self, rewards: Floats, **options: Any) -> TabularMDP:
        """Return the empirical model, with the given rewards.

        Each state-action pair gets one more outcome, which ends the episode. Its probability comes
        from a small pseudo-count, and is 1 if the action was never tried in that state.
        """
        model = self.model
        size = self.model.shape[0]
        targets = np.insert(model.targets, model.indptr[1:], size)
        ends = targets == size
        indptr = model.indptr + np.arange(len(model.indptr))
        targets[ends] = 0
        totals = (model.n + self.end_weight).ravel()
        chances = np.insert(
            model.visits / totals[model.pairs], model.indptr[1:], self.end_weight.ravel() / totals
        )
        outcomes = Outcomes(model.shape, indptr, targets.view(np.int32), chances, ends=ends)
        return TabularMDP(outcomes, rewards, initial=model.initial, **options)

    def means(self) -> Floats:
        """Return the (1 + costs, S, A) sample means of the reward and of each observed cost."""
        return np.array(
            [self.model.by_pair(x) / self.model.divisor for x in self.model.totals[1::2]]
        )

    def draw(self, rng: np.random.Generator, like: Model) -> Draw:
        model = self.model
        weights = rng.gamma(model.visits) + 1e-12
        unseen = rng.gamma(self._unseen_weight)
        totals = model.by_pair(weights) + unseen + self.end_weight
        view = copy(like)
        view.dynamics = Dynamics(
            model.indptr, model.targets, weights / totals.ravel()[model.pairs], False
        )
        each = self._means + self._errors * rng.standard_normal(self._means.shape)
        means = np.array(
            [model.by_pair(weights * x) / np.maximum(model.by_pair(weights), 1e-300) for x in each]
        )
        return Draw(view, means, np.where(model.tried, unseen / totals, 1.0))

    def random_successor_values(self, rng: np.random.Generator, v: Floats) -> Floats:
        """Return (S, A) values γ·v(s'), with each s' drawn from all the observed successors."""
        targets = rng.choice(self.model.targets, self.model.shape)
        return self.gamma * np.append(v, 0.0)[targets]


def problem_on(mdp: TabularMDP, oracle: Oracle, gamma: float) -> ModelProblem:
    """Return the problem of ``mdp`` under the rules of ``oracle``.

    All episodes of a posterior model end, so γ = 1 can be replaced by a discount just below 1.
    """
    problem = ModelProblem(mdp, Objective(None, min(gamma, 1 - 1e-7)))
    problem._oracle = oracle
    return problem
