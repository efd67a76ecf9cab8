"""The empirical model of episodes that end by the clock, such as those of one fixed length.

Where the states do not show the step, a plain model would take such an ending for a chance event in
whichever states come late. Here the other steps share their transitions, the last steps have
rewards of their own, and a step is the last with the chance that the log shows for its number.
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
    """The model of the whole log, with endings by the clock if the bootstrap counts any."""
    kind = ClockedModel if bootstrap.whole.last else LogModel
    return kind(bootstrap.whole, terminal, gamma, bootstrap.chosen)


class ClockedModel(LogModel):
    """Its ``model`` lacks the steps that the clock ended. Its values are those at the first step.

    Attributes:
        last: The model of those last steps.
    """

    def __init__(self, counts: LogCounts, terminal: Bools, gamma: float, chosen: Floats) -> None:
        assert counts.last is not None
        self.clock = counts.clock
        self.last = EmpiricalModel(counts.last, (len(chosen), chosen.shape[1]))
        super().__init__(counts, terminal, gamma, chosen)
        # The value of a whole episode would be too much for an unknown action that comes late.
        self.worst = min(self.worst, counts.low)

    @cached_property
    def last_rewards(self) -> Floats:
        """(S, A) A pair that never came last gets its usual reward, plus what coming last adds."""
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
        """(length,) The weight of each step where the episode goes on, and where it is the last."""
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
        """At each step, a state with no data is taken to be as bad as the worst one with data."""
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
