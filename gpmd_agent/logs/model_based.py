"""A policy's value in the empirical model of a log whose states repeat.

In a tabular model, the model's value equals the doubly robust estimate with importance weights on
state-action pairs in place of whole episodes. So its variance does not explode with the horizon.
Bootstrap resamples of the episodes give its standard error.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.logs.clocked_endings import clocked_endings
from gpmd_agent.logs.clocked_model import model_of
from gpmd_agent.logs.estimate import OffPolicyEstimate, obstacle_of
from gpmd_agent.logs.gain import support_of
from gpmd_agent.logs.log_model import LogModel
from gpmd_agent.logs.misfit import Misfit, misfit_of
from gpmd_agent.logs.resampling import FEWEST_UNITS, Bootstrap, units_in_words
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.linear import average, lookahead, policy_values

# The number of bootstrap resamples for a small log.
_MOST_RESAMPLES = 200
# The minimum number of resamples, however large the log is.
_FEWEST_RESAMPLES = 20
# The number of resamples is chosen so that they have about this many transitions in total.
_EFFORT = 2e7
_OVERHEAD = 20_000  # The fixed cost of evaluating one resample, measured in transitions.
_QUANTILE = 0.98  # The level of Student's t quantile for each end of the interval.
# This discount replaces a gamma of 1, so that the behaviour's values are finite.
_BARELY_DISCOUNTED = 1 - 1e-6


def estimate_in_table(
    log: Log, rewards: Floats, policies: list[Floats], gamma: float, longest: float, burn_in: int
) -> OffPolicyEstimate:
    """Estimate the first policy's value, and its gain over the second or the logged behaviour.

    Args:
        log: A log whose states repeat.
        rewards: (rows, 1 + budgets) Each step's reward, and then each of its costs.
        policies: One or two (S, A) policies.
        gamma: The discount factor.
        longest: The maximum number of steps in an episode, or infinity.
        burn_in: The number of initial steps that are not counted.
    """
    log, terminal = log.for_table()
    by_clock = clocked_endings(log)
    if longest < math.inf and by_clock is None:
        cut = log.successor == UNKNOWN
        if cut.any():
            log = _with_last_steps(log, cut)
    heads = [Head(log, x, terminal, by_clock, gamma, longest, burn_in) for x in rewards.T]
    found = [head.estimates(policies if head is heads[0] else policies[:1]) for head in heads]
    supports = [support_of(policy, heads[0].whole) for policy in policies]
    size = min(x[0] for x in supports)
    unsupported = max(x[1] for x in supports)
    gain, gain_interval = found[0][1]
    obstacle = obstacle_of(size, unsupported)
    if math.isinf(gain_interval[0]):
        obstacle = f"it has fewer than {FEWEST_UNITS} {units_in_words(log).split()[-1]}"
    estimate = OffPolicyEstimate(
        np.array([x[0][0] for x in found]),
        [x[0][1] for x in found],
        gain,
        gain_interval,
        size,
        unsupported,
        f"the log's empirical model, with resamples of {units_in_words(log)}",
        obstacle,
    )
    return heads[0].misfit().applied(estimate)


def _with_last_steps(log: Log, cut: Bools) -> Log:
    """Give a next state to each logged step in the mask ``cut``, so that its reward is counted.

    These steps lack a next state because their episodes were truncated. The next state is copied
    from a random step with the same state and action. If there is no such step, the episode
    terminates.
    """
    pairs = log.state.astype(np.int64) * len(log.actions) + log.action
    like = np.full(len(log.states) * len(log.actions), ENDED)
    order = np.random.default_rng(0).permutation(np.flatnonzero(~cut))
    like[pairs[order]] = log.successor[order]
    return replace(log, successor=np.where(cut, like[pairs], log.successor))


class Head:
    """The empirical model of one quantity that each step has: the reward, or one cost."""

    def __init__(
        self,
        log: Log,
        values: Floats,
        terminal: Bools,
        by_clock: Bools | None,
        gamma: float,
        longest: float = math.inf,
        burn_in: int = 0,
    ) -> None:
        self.log = log = replace(log, reward=np.ascontiguousarray(values), costs=[])
        self.burn_in = burn_in
        self.bootstrap = Bootstrap(log, terminal, by_clock)
        self.gamma = gamma
        # A discount just below 1 keeps the values finite, so no artificial ending has to be added.
        gamma_here = min(gamma, _BARELY_DISCOUNTED)
        self.whole = model_of(self.bootstrap, terminal, gamma_here)
        self.longest = longest = min(longest, self.whole.length)
        ends = (log.successor[np.roll(log.starts, -1)] == ENDED).all()
        horizon = min(longest, self.bootstrap.longest_episode if ends or gamma == 1 else math.inf)
        horizon = min(horizon, 1 / (1 - gamma)) if gamma < 1 else horizon
        extremes = np.where(log.successor == ENDED, 1, horizon) * log.reward
        self._range = extremes.min(), extremes.max()

    def estimates(self, policies: list[Floats]) -> list[tuple[float, tuple[float, float]]]:
        """Return the first policy's value and its gain, each with its confidence interval."""
        whole = self.whole
        bootstrap = self.bootstrap
        rng = np.random.default_rng(0)
        own = self._value_and_gain(whole, policies)
        if bootstrap.informative < FEWEST_UNITS:
            return [(float(x), (-math.inf, math.inf)) for x in own]
        size = len(bootstrap.whole.keys) + policies[0].size + _OVERHEAD
        size *= 1 + int(self.longest) // 20 if self.longest < math.inf else 1
        count = int(np.clip(_EFFORT / size, _FEWEST_RESAMPLES, _MOST_RESAMPLES))
        parts = (bootstrap.resampled(rng)[0] for _ in range(count))
        others = [self._value_and_gain(whole.like(x), policies) for x in parts if len(x.keys)]
        spreads = np.std(others, axis=0, ddof=1) * stdtrit(
            min(count, bootstrap.units) - 1, _QUANTILE
        )
        # After an action that has no data, the return may be anything that the log's rewards allow.
        chances = [self._total(whole, x, None) for x in policies]
        middle = float(np.clip(own[0] - own[1] * (len(policies) == 1), *self._range))
        room = np.array([middle - self._range[0], self._range[1] - middle])
        widths = [chances[0] * room, chances[0] * room + sum(chances[1:]) * room[::-1]]
        if self.longest < math.inf and whole.clock[: int(self.longest)].any():
            doubts = [whole.last_doubt(policy) for policy in policies]
            widths = [
                widths[0] + doubts[0],
                widths[1] + doubts[0] + sum(x[::-1] for x in doubts[1:]),
            ]
        return [
            (float(x), (float(x - spread - below), float(x + spread + above)))
            for x, spread, (below, above) in zip(own, spreads, widths, strict=True)
        ]

    def _value_and_gain(self, model: LogModel, policies: list[Floats]) -> Floats:
        value = self._total(model, policies[0], model.rewards)
        if len(policies) > 1:
            baseline = self._total(model, policies[1], model.rewards)
        else:
            baseline = self._total(model.as_logged, None, model.as_logged.rewards)
        return np.array([value, value - baseline])

    def misfit(self) -> Misfit:
        logged = self.whole.as_logged
        value = self._total(logged, None, logged.rewards)
        return misfit_of(self.log, value, logged.v, self.gamma, self.longest, self.burn_in)

    def _total(self, model: LogModel, policy: Floats | None, rewards: Floats | None) -> float:
        """Return the policy's expected sum of ``rewards`` from the start distribution.

        A ``policy`` of None stands for the logged behaviour. Where the policy takes an action that
        the log never shows in that state, the logged behaviour acts instead.

        If ``rewards`` is None, the result is the discounted probability that the policy takes an
        action that has no data.
        """
        kept = (model.behaviour if policy is None else policy) * model.model.tried
        rest = np.maximum(1 - kept.sum(axis=1), 0.0) * ~model.terminal
        if rewards is not None:
            kept = kept + rest[:, None] * model.behaviour
            rest = average(kept, rewards)
        initial = model.model.initial
        if self.longest == math.inf:
            if rewards is not None:  # A state with no data gets the mean value of the start states.
                rest = rest + model.unseen * (initial @ model.v)
            return float(initial @ policy_values(model.dynamics, kept, rest, model.gamma))
        v = np.zeros(len(rest))
        zero = np.zeros(kept.shape)
        final = model.last_values(policy) * (rewards is not None)
        for t in reversed(range(int(self.longest))):
            counts = rewards is None or t >= self.burn_in
            v = counts * rest + average(kept, lookahead(model.dynamics, zero, v, self.gamma))
            if len(model.clock):
                v += model.clock[t] * (final - v)
        return float(initial @ v)
