"""What a log shows: the behaviour, its values, and a cautious model to improve on it in."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpmd_agent.algorithms.known_model import Optimum, optimize
from gpmd_agent.algorithms.posterior import Posterior
from gpmd_agent.evaluators.shared.counts import Counts, Empirical
from gpmd_agent.evaluators.shared.sharing import shared
from gpmd_agent.oracle.oracle import impossible_rows
from gpmd_agent.problems.goal import Goal
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers import KL, Regularizer
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.linear import average, policy_values

_CAUTION = 1.5  # Standard errors taken off each pair's reward.
_SHARING = 0.15  # Of the full weight: caution and closeness hold a lucky pair back already.
_CLOSENESS = 0.05  # The default tau, as a share of the noise in one step's outcome.


class Logged:
    """What some logged steps say: who did what, and what it was worth."""

    def __init__(self, model: Empirical, terminal: Bools, gamma: float, chosen: Floats) -> None:
        self.model, self.terminal, self.gamma = model, terminal, gamma
        self.visits = model.n.sum(axis=1)
        self.unseen = (self.visits == 0) & ~terminal
        # Where no outcome is known, the choices still count. With none, the overall ones do.
        self.overall = model.n.sum(axis=0) + 1e-3
        counts = np.where(self.visits[:, None] > 0, model.n, chosen)
        counts = np.where(counts.any(axis=1, keepdims=True), counts, self.overall)
        self.behaviour = counts / counts.sum(axis=1, keepdims=True)
        self.dynamics, self.rewards = model.shrunk(model.leak(gamma), 0.0)
        self.v = self.values(self.behaviour, 0.0)
        self.worst = float(self.v[self.visits > 0].min(initial=self.v.max()))
        if self.unseen.any():
            self.v = self.values(self.behaviour, self.worst)

    def like(self, counts: Counts) -> "Logged":
        """The same for other steps among the same states."""
        model = Empirical(counts, self.model.shape)
        return Logged(model, self.terminal, self.gamma, model.n)

    def values(self, policy: Floats, unseen_value: float | Floats) -> Floats:
        income = np.where(self.unseen, unseen_value, average(policy, self.rewards))
        return policy_values(self.dynamics, policy, income, self.gamma)

    @cached_property
    def noise(self) -> tuple[Floats, float]:
        """The variance of each pair's outcome, and its typical root.

        One or two samples show little variance, so each is drawn towards the pooled one.
        """
        n, variance = self.model.n, self.model.variance(self.v, self.gamma)
        pooled = float((n * variance).sum() / max((n - self.model.tried).sum(), 1))
        return (n * variance + 2 * pooled) / (n + 1), math.sqrt(pooled)

    def default_tau(self) -> float:
        spread = self.noise[1] or float(np.ptp(self.rewards[self.model.tried])) / 10
        return _CLOSENESS * spread or 1.0

    def problem(self, axes: Axes, regularizer: Regularizer | None) -> ModelProblem:
        """The pessimistic model. Rules without a penalty get closeness to the behaviour."""
        model, shown = self.model, self.behaviour > 0
        if regularizer is not None:  # Hard rules come before keeping to the logged actions.
            terms = regularizer.terms(axes)
            narrowed = replace(terms, lower=terms.lower * shown, upper=terms.upper * shown)
            shown = shown | impossible_rows(narrowed, model.shape[1])[:, None]
        if regularizer is None or not regularizer.has_penalty:
            reference = self.behaviour + 1e-9 * (shown & ~model.tried)
            regularizer = KL(reference) if regularizer is None else regularizer + KL(reference)
        # Each pair is drawn towards its state's mean. The reward carries its successors' shift too.
        paid, ahead = shared(model, self.v, self.gamma, _SHARING)
        future = model.future(self.v, self.gamma)[0]
        onward = model.onward()[0]
        margin = np.sqrt(self.noise[0] / model.divisor * np.maximum(paid.own, ahead.own))
        shift = paid.of_means(onward) - onward + ahead.of_means(future) - future
        rewards = self.rewards + shift - _CAUTION * margin
        mdp = self.posterior.mdp(
            np.where(model.tried, rewards, self.worst),
            terminal=self.terminal,
            available=shown,
            states=axes.states,
            actions=axes.actions,
        )
        return ModelProblem(mdp, Goal(regularizer, self.gamma), total=False)

    def solved(self, problem: ModelProblem, tau: float, accuracy: float) -> Optimum:
        return optimize(problem, tau, accuracy * (np.abs(self.v).max() or 1.0), self.v)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.model, self.gamma)

    def gain(self, policy: Floats, doubt: float) -> float:
        """The return of ``policy`` over that of the behaviour, as these steps show it.

        An action counts as an average one, with the weight of ``doubt`` steps. Without that, a
        single step that stayed in place would pass for a trap; but sometimes it is one.
        """
        kept = policy * self.model.n / (self.model.n + doubt + 1e-300)
        kept += (1 - kept.sum(axis=1, keepdims=True)).clip(0) * self.behaviour
        return float(self.model.initial @ (self.values(kept, self.worst) - self.v))
