"""A log's tabular model: the behaviour, its values, and a pessimistic MDP to optimize in."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from gpmd_agent.algorithms.known_model import Optimum, optimize
from gpmd_agent.algorithms.posterior import Posterior
from gpmd_agent.evaluators.shared.shrinkage import shrinkage_weights
from gpmd_agent.logs.resampling import LogCounts
from gpmd_agent.oracle.oracle import impossible_rows
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.readers.label_index import LabelIndex
from gpmd_agent.regularizers import KL, Regularizer
from gpmd_agent.regularizers.base import terms_of
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.dynamics import Dynamics
from gpmd_envs.numerics.linear import average, policy_values

PESSIMISM = 1.5  # This many standard errors are subtracted from each state-action pair's reward.
# Each state-action pair's estimates are shrunk towards the mean of its state, with this share of
# the full shrinkage weight. The share is small because the pessimistic rewards and the KL penalty
# already offset the noise.
_SHRINKAGE = 0.15
# The default tau, as a share of the standard deviation of the one-step return r + γv(s′).
_DEFAULT_TAU = 0.05
_Model = TypeVar("_Model", bound="LogModel")


class LogModel:
    """The behaviour policy of some logged steps, and its values in their empirical model."""

    # For each step number, the probability that an episode ends there because of the step number,
    # as with a time limit. It is empty except in a ``ClockedModel``.
    clock = np.zeros(0)

    def __init__(self, counts: LogCounts, terminal: Bools, gamma: float, chosen: Floats) -> None:
        """``chosen`` counts the logged steps by state and action, even with no known next state."""
        model = EmpiricalModel(counts, (len(chosen), chosen.shape[1]))
        self.model = model
        self._as_logged = counts.as_logged and type(self)(counts.as_logged, terminal, gamma, chosen)
        self.terminal = terminal
        self.gamma = gamma
        self.visits = model.n.sum(axis=1)
        self.unseen = (self.visits == 0) & ~terminal
        # If none of a state's logged steps has a known next state, the behaviour there is estimated
        # from the action counts ``chosen``. If the log never acts in the state, the action counts
        # of the whole log are used.
        self.overall = model.n.sum(axis=0) + 1e-3
        taken = np.where(self.visits[:, None] > 0, model.n, chosen)
        taken = np.where(taken.any(axis=1, keepdims=True), taken, self.overall)
        self.behaviour = taken / taken.sum(axis=1, keepdims=True)
        end_weight = model.end_weight(gamma if self.length == math.inf else 0.0)
        self.dynamics, self.rewards = model.with_pseudo_counts(end_weight, 0.0)
        self.v = self.values(self.behaviour, 0.0)
        self.worst = float(self.v[self.visits > 0].min(initial=self.v.max()))
        if self.unseen.any():
            self.v = self.values(self.behaviour, self.worst)

    @property
    def length(self) -> float:
        """The maximum number of steps in an episode, which is infinite without a time limit."""
        return len(self.clock) or math.inf

    @property
    def as_logged(self) -> "LogModel":
        """The model whose counts are not reweighted by the inverse propensities.

        In this model, the behaviour earns its logged return. The logging policy may have used
        information that is not in the state. Reweighting would remove the benefit of that
        information from the behaviour's value.
        """
        return self._as_logged or self

    @property
    def logged_value(self) -> float:
        return float(self.model.initial @ self.as_logged.v)

    def like(self: "_Model", counts: LogCounts) -> "_Model":
        """Return a model of the same class and with the same states, for other ``counts``."""
        return type(self)(counts, self.terminal, self.gamma, self.model.n)

    def values(self, policy: Floats, unseen_value: float, last: Floats | None = None) -> Floats:
        """(S,) Return the state values of ``policy``.

        A state with no data is worth ``unseen_value``. ``last`` is the policy at a step where a
        fixed or random time limit ends the episode, and defaults to the logged behaviour.
        """
        r_pi = np.where(self.unseen, unseen_value, average(policy, self.rewards))
        return policy_values(self.dynamics, policy, r_pi, self.gamma)

    def summed(self, dynamics: Dynamics, policy: Floats, table: Floats) -> Floats:
        """(S,) Return the expected discounted sum of an (S, A) ``table`` under ``dynamics``.

        A step at which a fixed or random time limit ends the episode is not included.
        """
        return policy_values(dynamics, policy, average(policy, table), self.gamma)

    def state_visits(self, policy: Floats) -> Floats:
        """(S,) The expected discounted visits of ``policy``."""
        return self.model.occupancy(policy, self.gamma).sum(axis=1)

    def extreme_values(self, longest: int) -> Floats:
        """Return an array whose minimum and maximum are the lowest and highest possible return."""
        model = self.model
        ending = model.targets == len(self.v)
        horizon = 1 / (1 - self.gamma) if self.gamma < 1 else longest
        return np.append(np.where(ending, 1, horizon) * model.reward_sums / model.visits, self.v)

    def last_values(self, policy: Floats | None) -> Floats:
        """(S,) Return the mean reward at a step where a time limit ends the episode.

        The limit may be fixed or random. A ``policy`` of None stands for the logged behaviour.
        """
        return np.zeros(len(self.terminal))

    def last_doubt(self, policy: Floats) -> Floats:
        """Return by how much the policy's value may be too high, and too low, at the last step.

        The doubt comes from actions that the log never shows at an episode's time limit, whose
        rewards there are guessed. Without a time limit, both amounts are zero.
        """
        return np.zeros(2)

    @cached_property
    def noise(self) -> tuple[Floats, float]:
        """The (S, A) variances of r + γv(s′), and their pooled standard deviation.

        One or two samples understate the variance, so each state-action pair's variance is shrunk
        towards the pooled variance.
        """
        n = self.model.n
        variance = self.model.variance(self.v, self.gamma)
        pooled = float((n * variance).sum() / max((n - self.model.tried).sum(), 1))
        return (n * variance + 2 * pooled) / (n + 1), math.sqrt(pooled)

    def default_tau(self) -> float:
        return _DEFAULT_TAU * self._spread() or 1.0

    def _spread(self) -> float:
        """The pooled standard deviation of r + γv(s′), or if 0, a tenth of the rewards' range."""
        return self.noise[1] or float(np.ptp(self.rewards[self.model.tried])) / 10

    def problem(self, axes: Axes, regularizer: Regularizer | None) -> ModelProblem:
        """Return the pessimistic MDP with its objective.

        If the rules have no penalty, the KL divergence from the behaviour policy is added.
        """
        model = self.model
        regularizer, shown = near_behaviour(regularizer, axes, self.behaviour)
        # Each state-action pair's estimates are shrunk towards the mean of its state. The shrinkage
        # of the next state's value is added to the reward, so that the transitions need not change.
        immediate, successor = shrinkage_weights(model, self.v, self.gamma, _SHRINKAGE)
        future = model.future(self.v, self.gamma)[0]
        onward = model.onward()[0]
        rows = np.maximum(model.n, 1)
        margin = np.sqrt(self.noise[0] / rows * np.maximum(immediate.own, successor.own))
        shift = immediate.of_means(onward) - onward + successor.of_means(future) - future
        rewards = self.rewards + shift - PESSIMISM * margin
        mdp = self.posterior.mdp(
            np.where(model.tried, rewards, self.worst),
            terminal=self.terminal,
            available=shown,
            states=axes.states,
            actions=axes.actions,
        )
        return ModelProblem(mdp, Objective(regularizer, self.gamma), spaces_of(axes), total=False)

    def solved(self, problem: ModelProblem, tau: float, accuracy: float) -> Optimum:
        return optimize(problem, tau, accuracy * (np.abs(self.v).max() or 1.0), self.v)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.model, self.gamma if self.length == math.inf else 0.0)

    def gain(self, policy: Floats, prior_steps: float) -> float:
        """Return the value of ``policy`` minus the value of the behaviour, in this model.

        An action with n logged steps keeps the share n / (n + ``prior_steps``) of its probability,
        and the rest goes to the behaviour policy. Without that prior, an action whose only logged
        step stayed in the same state would look as if it stayed there forever. Sometimes it really
        does, so callers compute the gain both with and without the prior.
        """
        kept = policy * self.model.n / (self.model.n + prior_steps + 1e-300)
        kept += (1 - kept.sum(axis=1, keepdims=True)).clip(0) * self.behaviour
        return float(self.model.initial @ self.values(kept, self.worst, policy)) - self.logged_value


def near_behaviour(
    regularizer: Regularizer | None, axes: Axes, behaviour: Floats
) -> tuple[Regularizer, Bools]:
    """Return the regularizer to optimize with, and an (S, A) mask of the allowed actions.

    If the rules have no penalty, the KL divergence from the ``behaviour`` is added. Only logged
    actions are allowed, except in states where they cannot satisfy the hard rules.
    """
    shown = behaviour > 0
    if regularizer is not None:  # Hard rules take priority over keeping to the logged actions.
        terms = terms_of(regularizer, axes)
        narrowed = replace(terms, lower=terms.lower * shown, upper=terms.upper * shown)
        shown = shown | impossible_rows(narrowed, behaviour.shape[1])[:, None]
    if regularizer is not None and regularizer.has_penalty:
        return regularizer, shown
    reference = np.where(shown, np.maximum(behaviour, 1e-9), 0.0)
    penalty = KL(reference / reference.sum(axis=1, keepdims=True))
    return penalty if regularizer is None else regularizer + penalty, shown


def spaces_of(axes: Axes) -> Spaces:
    spaces = Spaces.of_labels(axes.states, axes.actions)
    if not axes.observe:
        return spaces
    seen = LabelIndex(list(map(axes.observe, range(len(axes.states)))), "state")
    return replace(spaces, observations=seen)
