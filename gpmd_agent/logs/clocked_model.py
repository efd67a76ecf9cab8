"""The empirical model of episodes whose end depends on the step number, as with a time limit.

This package calls such an ending an ending "by the clock". If the step number is not part of the
state, a plain model would treat the ending as a random event in whichever states tend to come late.
In this model, all steps but the last share their transitions, and last steps have rewards of their
own. The probability that a step is the last depends on its step number, and is estimated from the
log.
"""

import math
from functools import cached_property

import numpy as np

from gpmd_agent.logs.log_model import PESSIMISM, LogModel
from gpmd_agent.logs.resampling import Bootstrap, LogCounts
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.dynamics import Dynamics
from gpmd_envs.numerics.linear import average, lookahead


def model_of(bootstrap: Bootstrap, terminal: Bools, gamma: float) -> LogModel:
    """Return the empirical model of the whole log.

    If some episodes end because of their step number, the result is a ``ClockedModel``.
    """
    kind = ClockedModel if bootstrap.whole.last else LogModel
    return kind(bootstrap.whole, terminal, gamma, bootstrap.chosen)


class ClockedModel(LogModel):
    """A ``LogModel`` for episodes that end because of their step number ("by the clock").

    The attribute ``model`` leaves out the steps at which the clock ended an episode. State values
    are the values at the first step of an episode.

    Attributes:
        last: The empirical model of the steps at which the clock ended an episode.
    """

    def __init__(self, counts: LogCounts, terminal: Bools, gamma: float, chosen: Floats) -> None:
        assert counts.last is not None
        self.clock = counts.clock
        self.last = EmpiricalModel(counts.last, (len(chosen), chosen.shape[1]))
        super().__init__(counts, terminal, gamma, chosen)
        # ``worst`` serves as the reward of an action that the log never shows. The base class sets
        # it to the lowest state value, which sums the rewards of a whole episode. That would be too
        # generous for an action late in the episode, so it is capped at the lowest reward of a
        # single step.
        self.worst = min(self.worst, counts.low)

    @cached_property
    def last_rewards(self) -> Floats:
        """(S, A) The mean reward of each state-action pair at the last step of an episode.

        If the log has no last step with a given state and action, the reward is that of the other
        steps, plus the mean amount by which last steps earn more in that state. If the state has no
        last steps either, that amount is averaged over the whole log.
        """
        n = self.last.n
        extra = (n * (self.last.rewards - self.rewards)).sum(axis=1)
        rows = n.sum(axis=1)
        overall = extra.sum() / (rows.sum() or 1.0)
        by_state = np.where(rows > 0, extra / np.where(rows > 0, rows, 1.0), overall)
        return np.where(self.last.tried, self.last.rewards, self.rewards + by_state[:, None])

    @cached_property
    def pessimistic_last_rewards(self) -> Floats:
        last = self.last
        variances = (last.n * last.reward_variance + 2 * self._last_variance) / (last.n + 1)
        lowered = self.last_rewards - PESSIMISM * np.sqrt(variances / np.maximum(last.n, 1))
        lowest = lowered[last.tried].min(initial=lowered.max())
        return np.where(last.tried, lowered, np.minimum(lowered, lowest))

    @cached_property
    def chain(self) -> Model:
        """The transitions of all steps but the last."""
        return self.posterior.mdp(self.rewards, terminal=self.terminal)

    @property
    def _last_variance(self) -> float:
        last = self.last
        return float((last.n * last.reward_variance).sum() / max((last.n - last.tried).sum(), 1))

    def discounts(self) -> tuple[Floats, Floats]:
        """Return each step's discounted probability of being reached, split into two parts.

        Both arrays have an entry for each step number. The first array is the probability of
        reaching the step and not being stopped there by the time limit. The second is the
        probability of reaching the step and being stopped there.
        """
        weights = np.cumprod(np.append(1.0, self.gamma * (1 - self.clock[:-1])))
        return weights * (1 - self.clock), weights * self.clock

    def last_values(self, policy: Floats | None) -> Floats:
        if policy is None:
            counts = np.where(
                self.last.tried.any(axis=1, keepdims=True), self.last.n, self.behaviour
            )
            policy = counts / counts.sum(axis=1, keepdims=True)
        absent = np.maximum(1 - policy.sum(axis=1, keepdims=True), 0.0)
        return average(policy + absent * self.behaviour, self.last_rewards)

    def last_doubt(self, policy: Floats) -> Floats:
        states = Criterion(survival=self.discounts()[1]).visits(self.chain, policy)
        guessed = states[:, None] * policy * ~self.last.tried
        below = np.maximum(self.last_rewards - self.last.low, 0.0)
        above = np.maximum(self.last.high - self.last_rewards, 0.0)
        return np.array([np.sum(guessed * below), np.sum(guessed * above)])

    def values(self, policy: Floats, unseen_value: float, last: Floats | None = None) -> Floats:
        """(S,) Return the policy's values at the first step, by backward induction.

        At each step, a state with no data gets the value of the worst state that has data.
        """
        final = v = self.last_values(last)
        for chance in self.clock[-2::-1]:
            v = average(policy, lookahead(self.dynamics, self.rewards, v, self.gamma))
            v[self.unseen] = v[self.visits > 0].min(initial=v.max())
            v += chance * (final - v)
        return v

    def summed(self, dynamics: Dynamics, policy: Floats, table: Floats) -> Floats:
        v = np.zeros(len(policy))
        for chance in self.clock[-2::-1]:
            v = (1 - chance) * average(policy, lookahead(dynamics, table, v, self.gamma))
        return v

    def state_visits(self, policy: Floats) -> Floats:
        return Criterion(survival=self.discounts()[0]).visits(self.chain, policy)

    def extreme_values(self, longest: int) -> Floats:
        earlier = np.append(self.model.reward_sums / self.model.visits, 0.0)
        weight = self.discounts()[0].sum()
        least = weight * earlier.min() + min(self.last.low, 0.0)
        return np.array([least, weight * earlier.max() + max(self.last.high, 0.0)])

    def _spread(self) -> float:
        noise = max(self.noise[1], math.sqrt(self._last_variance / self.length))
        return noise or (self.model.high - self.model.low) / 10
