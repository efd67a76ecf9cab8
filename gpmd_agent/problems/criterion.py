"""How steps are summed over time: discounted, by episode, or as a mean in the long run.

The reward and each budget's cost have one criterion each. A criterion means the same in a model, in
runs of an environment or a simulator, and in a log:

- A discounted sum goes on past a time limit, since truncation is not termination.
- An episode's sum ends at its termination or its truncation.
- In the long run no time limit applies, and an episode that terminates is followed by another. The
  first steps of a run are a burn-in, which is left out so that the start is forgotten.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_envs.checks import require_memory
from gpmd_envs.models.long_run import LongRun, NearlyClosed, long_run_for_means
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics, dot
from gpmd_envs.numerics.linear import average, lookahead, policy_values
from gpmd_envs.warnings import EstimateWarning

# The discount factor that is used if neither the user nor the model gives one.
DEFAULT_GAMMA = 0.99
# A discount this close to 1 keeps a model's equations well posed where an episode may never end.
UNDISCOUNTED = 1 - 1e-10
# This share of the initial distribution is spread over all states, so that states that the policy
# does not reach get a gradient too.
_EVERYWHERE = 1e-9
# A long-run mean counts as converged if doubling the horizon changes it by less than this share of
# the largest reward.
_SETTLED = 1e-6


class Linearized(NamedTuple):
    """The expected sum of a reward or cost in a model, and its gradient by a stationary policy."""

    total: float  # The expected sum from the initial distribution.
    v: Floats  # (S,) The expected sum from each state. It is zero for a long-run mean.
    # (S,) The occupancy measure: the weight that each state's reward has in ``total``.
    visits: Floats
    gradient: Floats  # (S, A)


@dataclass(frozen=True)
class Criterion:
    """How a reward or a cost is summed over time. The default is an episode's undiscounted sum.

    Attributes:
        gamma: The discount factor.
        average: Whether the criterion is the long-run mean in place of a sum.
        max_steps: The most steps of a run, if the user sets a limit or the policy has a finite
            horizon.
        survival: For an episode's sum in a model, the probability that the episode has not been
            truncated before each step. None if episodes are never truncated.
        duration: The key of ``info`` with each step's length in time, if the discount and the mean
            are per unit of time. In a model, any name selects the model's own durations.
    """

    gamma: float = 1.0
    average: bool = False
    max_steps: int | None = None
    survival: Floats | None = field(default=None, compare=False)
    duration: str | None = None

    def of_cost(self, per: str | None, survival: Floats | None = None) -> "Criterion":
        """Return the criterion for a budget's cost, given that ``self`` is the reward's criterion.

        ``per`` is the budget's ``per``. With None, the cost is summed as the reward is. With "step"
        or "time" it is a long-run mean, and with "episode" it is an episode's undiscounted sum.
        """
        if per is None:
            return self
        if per in ("step", "time"):
            duration = self.duration if per == "time" else None
            return Criterion(average=True, max_steps=self.max_steps, duration=duration)
        return Criterion(max_steps=self.max_steps, survival=survival)

    @property
    def by_episode(self) -> bool:
        """Whether this is an episode's undiscounted sum.

        Only that sum stops at a time limit. A discounted sum and a long-run mean go on past it.
        """
        return self.gamma == 1 and not self.average

    def __str__(self) -> str:
        if self.average:
            return "reward a unit of time" if self.duration else "reward a step"
        if self.gamma == 1:
            return "episode return"
        return f"return discounted by {self.gamma:g}" + " a unit of time" * bool(self.duration)

    def total_weight(self, length: float) -> float:
        """What a cost of 1 at each step adds up to, in episodes of this ``length``."""
        if self.average:
            return 1.0
        return length if self.by_episode else (1 - self.gamma**length) / (1 - self.gamma)

    # The methods below compute with a known model.

    def exact_value(self, mdp: Model, policies: Sequence[Floats], rewards: Floats) -> float:
        """Return the expected sum of the (S, A) ``rewards`` from the initial distribution.

        The result is infinite if the sum diverges. Step t is played by ``policies[t]``, and all
        steps beyond the list by the last policy.
        """
        if self.duration and not self.by_episode:
            assert mdp.durations is not None
            if self.average:
                by_step = replace(self, duration=None)
                time = by_step.exact_value(mdp, policies, mdp.durations)
                return by_step.exact_value(mdp, policies, rewards) / float(require_time(time))
            timed, gamma = mdp.discounted_by_time(self.gamma)
            return replace(self, gamma=gamma, duration=None).exact_value(timed, policies, rewards)
        rewards = np.ascontiguousarray(rewards)
        policy = policies[-1]
        r_pi = average(policy, rewards)
        if self.average:
            v = _long_run_means(mdp, policy, r_pi)
        elif self.max_steps:
            v = np.zeros(mdp.n_states)
            for t in reversed(range(self.max_steps)):
                q = lookahead(mdp.dynamics, rewards, v, self.gamma)
                v = average(policies[min(t, len(policies) - 1)], q)
        elif self.gamma < 1:
            v = policy_values(mdp.dynamics, policy, r_pi, self.gamma)
        else:
            v = LongRun(mdp.dynamics, policy).total_or_endless(r_pi)
        starts = mdp.initial > 0
        return float(mdp.initial[starts] @ v[starts])

    def visits(self, mdp: Model, policy: Floats, initial: Floats | None = None) -> Floats:
        """Return the (S,) weight of each state in the sum, which is the policy's occupancy measure.

        Runs start from ``initial``, which defaults to the model's initial distribution.
        """
        initial = mdp.initial if initial is None else initial
        if self.survival is not None:
            return self.survival @ self._masses(mdp, policy, initial)
        chain = Chain.of(mdp.dynamics, policy, min(self.gamma, UNDISCOUNTED))
        visits = chain.visits(initial) * ~mdp.terminal
        return visits / visits.sum() if self.average else visits

    def linearized(self, mdp: Model, policy: Floats, table: Floats) -> Linearized:
        """Return the expected sum of an (S, A) ``table``, with its gradient by the policy.

        The gradient comes from the policy gradient theorem (Sutton et al., 2000).
        """
        initial = mdp.initial + _EVERYWHERE / mdp.n_states
        if self.survival is not None:
            masses = self._masses(mdp, policy, initial)
            table = np.ascontiguousarray(table)
            v, gradient = _backwards(mdp.dynamics, policy, table, self.survival, masses)
            return Linearized(float(mdp.initial @ v), v, self.survival @ masses, gradient)
        gamma = min(self.gamma, UNDISCOUNTED)
        mean = float(self.visits(mdp, policy) @ average(policy, table)) if self.average else 0.0
        table = table - mean * ~mdp.terminal[:, None]
        v = policy_values(mdp.dynamics, policy, average(policy, table), gamma)
        visits = self.visits(mdp, policy, initial)
        gradient = visits[:, None] * (lookahead(mdp.dynamics, table, v, gamma) - v[:, None])
        if self.average:
            return Linearized(mean, 0 * v, visits, gradient)
        return Linearized(float(mdp.initial @ v), v, visits, gradient)

    def _masses(self, mdp: Model, policy: Floats, initial: Floats) -> Floats:
        assert self.survival is not None
        steps = len(self.survival)
        require_memory(8.0 * steps * len(initial), f"a budget over episodes of {steps:,} steps")
        return _forwards(mdp.dynamics, np.ascontiguousarray(policy), initial, steps)


def require_time(spans: Any) -> Any:
    """Return ``spans``, the time that runs take, or raise an error if it is not positive."""
    if np.any(spans <= 0):
        raise ValueError("no time passes in the long run, since every step has a duration of 0")
    return spans


def _long_run_means(mdp: Model, policy: Floats, r_pi: Floats) -> Floats:
    """Return state values whose mean under the initial distribution is the long-run mean reward.

    Each episode that terminates is followed by a new episode from the initial distribution.
    """
    long_run = long_run_for_means(mdp.dynamics, policy)
    if isinstance(long_run, NearlyClosed):
        playing = long_run.limit((~mdp.terminal).astype(float))
        means = long_run.limit(r_pi)
        mean = (mdp.initial @ means) / (mdp.initial @ playing)
        later = (mdp.initial @ long_run.limit(means)) / (mdp.initial @ long_run.limit(playing))
        if abs(later - mean) > _SETTLED * np.abs(r_pi).max():
            warn(
                "the long-run mean is in doubt: this policy leaves some states so rarely that the "
                f"mean has not converged after a billion steps, where it is {mean:.6g}",
                EstimateWarning,
                stacklevel=2,
            )
        return means / (mdp.initial @ playing)
    endless = long_run.recurrent & ~mdp.terminal
    chance_of_no_end = mdp.initial @ long_run.total(np.zeros(len(r_pi)), 1.0 * endless)
    if chance_of_no_end > 1e-12:
        return long_run.limit(r_pi) / chance_of_no_end
    length = mdp.initial @ long_run.total((~mdp.terminal).astype(float))
    return long_run.total(r_pi) / length


def survival_of(time_limit: float, endings: Mapping[tuple[int, bool], int]) -> Floats | None:
    """Return the probability that an episode has not been truncated before each step.

    The result is None if episodes are never truncated. ``endings`` counts the observed episodes by
    their length and by whether they were truncated. This is the Kaplan-Meier estimate, in which the
    episodes that terminated are censored.
    """
    longest = max((length for length, _ in endings), default=0)
    if (longest, True) not in endings:
        return np.ones(int(time_limit)) if time_limit < math.inf else None
    counts = np.zeros((2, longest + 1))
    for (length, truncated), count in endings.items():
        counts[int(truncated), length] = count
    at_risk = counts.sum(axis=0)[::-1].cumsum()[::-1] - counts[0]
    return np.cumprod(1 - counts[1] / at_risk)[:-1]


@kernel
def _forwards(dynamics: Dynamics, policy: Floats, initial: Floats, steps: int) -> Floats:
    """Return the (steps, S) probability of being in each state at each step."""
    indptr, targets, probabilities, _ = dynamics
    states, actions = policy.shape
    masses = np.zeros((steps + 1, states + 1))
    masses[0, :states] = initial
    for t in range(steps):
        for s in range(states):
            for a in range(actions if masses[t, s] > 1e-200 else 0):
                mass = masses[t, s] * policy[s, a]
                for k in range(indptr[s * actions + a], indptr[s * actions + a + 1]):
                    masses[t + 1, targets[k]] += mass * probabilities[k]
    return masses[:steps, :states]


@kernel
def _backwards(
    dynamics: Dynamics, policy: Floats, table: Floats, survival: Floats, masses: Floats
) -> tuple[Floats, Floats]:
    """Return V at the first step, and the policy gradient, by backward induction.

    The gradient is the sum over the steps of each state's probability, from ``masses``, times the
    advantages at that step.
    """
    indptr, targets, probabilities, _ = dynamics
    states, actions = policy.shape
    later = np.zeros(states + 1)
    v = np.zeros(states + 1)
    q = np.empty(actions)
    gradient = np.zeros((states, actions))
    for t in range(len(survival) - 1, -1, -1):
        for s in range(states):
            v[s] = 0.0
            for a in range(actions):
                first = indptr[s * actions + a]
                last = indptr[s * actions + a + 1]
                q[a] = survival[t] * table[s, a] + dot(targets, probabilities, later, first, last)
                v[s] += policy[s, a] * q[a]
            for a in range(actions):
                gradient[s, a] += masses[t, s] * (q[a] - v[s])
        later, v = v, later
    return later[:states].copy(), gradient
