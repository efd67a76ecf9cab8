"""The undiscounted long run of one policy: total reward, average reward and visits."""

from functools import cached_property

import numpy as np

from gpmd_envs.models.graph import closed_classes
from gpmd_envs.numerics.arrays import Array, Bools, Floats
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.dynamics import Dynamics
from gpmd_envs.numerics.linear import policy_values

# The number of power-iteration steps that find an often visited state in each recurrent class.
_SETTLING = 30
# If the chain stays in a set of states for more than this many steps on average, the set is treated
# as a closed (recurrent) class.
_LONGEST_STAY = 1e10
# The mean horizon of the discounting in ``NearlyClosed``. The relative rounding error is about
# 1e-16 times this horizon.
_HORIZON = 1e9


class LongRun:
    """The long run of a policy's Markov chain.

    The chain may have several closed (recurrent) classes, and they may be periodic.
    """

    def __init__(self, dynamics: Dynamics, policy: Floats) -> None:
        self.dynamics = dynamics._replace(endless=False)
        self.policy = policy
        self.classes = closed_classes(dynamics, policy)
        self.recurrent = self.classes >= 0
        self._transient_policy = policy * ~self.recurrent[:, None]

    def total(self, r_pi: Floats, at_rest: Array | float = 0.0) -> Floats:
        """Return each state's expected total of ``r_pi`` until a closed class is entered.

        On entering a closed (recurrent) class at state s, the chain collects the terminal value
        ``at_rest[s]`` once. ``at_rest`` may also be one number for all states.
        """
        return policy_values(
            self.dynamics, self._transient_policy, np.where(self.recurrent, at_rest, r_pi), 1.0
        )

    def total_or_endless(self, r_pi: Floats) -> Floats:
        """Return each state's expected total reward.

        The total is ±∞ if a closed class with nonzero rewards may be reached. It is NaN if both
        signs are possible, or if such a class has an average reward of zero.
        """
        v = self.total(r_pi)
        if r_pi[self.recurrent].any():
            gain = np.bincount(self.classes + 1, self.stationary * r_pi)[self.classes + 1]
            busy = np.bincount(self.classes + 1, np.abs(r_pi))[self.classes + 1] > 0
            for sign in (-1, 1):
                reached = self.total(np.zeros(len(v)), 1.0 * (busy & (sign * gain >= 0))) > 1e-14
                # If both +∞ and −∞ are possible, the total is NaN.
                with np.errstate(invalid="ignore"):
                    v = v + np.where(reached, sign * np.inf, 0.0)
        return v

    def limit(self, x: Floats) -> Floats:
        """The long-run mean of x(s), from each state."""
        means = np.bincount(self.classes + 1, self.stationary * x)[self.classes + 1]
        return self.total(np.zeros(len(x)), means)

    def visits(self, initial: Floats) -> tuple[Floats, Floats]:
        """Return each state's expected number of visits, and its long-run fraction of the time.

        The first array is zero for recurrent states, and the second is zero for transient states.
        """
        visits = Chain.of(self.dynamics, self._transient_policy, 1.0).visits(initial)
        entered = np.bincount(self.classes + 1, visits)[self.classes + 1]
        return visits * ~self.recurrent, entered * self.stationary

    def bias(self, surplus: Floats) -> Floats:
        """Return the bias: the expected total of ``surplus``, whose long-run mean must be zero."""
        away = self.policy * ~self._reference_states[:, None]
        v = policy_values(self.dynamics, away, surplus * ~self._reference_states, 1.0)
        return v - self.limit(v)

    @cached_property
    def stationary(self) -> Floats:
        """The stationary distribution of each closed class, with zero in transient states.

        It is proportional to the expected visits between two visits to the class's reference state.
        """
        away = self.policy * (self.recurrent & ~self._reference_states)[:, None]
        visits = Chain.of(self.dynamics, away, 1.0).visits(
            self._chain.propagate(1.0 * self._reference_states)
        )
        totals = np.bincount(self.classes + 1, visits)[self.classes + 1]
        return np.where(self.recurrent, visits / np.maximum(totals, 1e-300), 0.0)

    @cached_property
    def _chain(self) -> Chain:
        return Chain.of(self.dynamics, self.policy * self.recurrent[:, None], 1.0)

    def is_well_posed(self) -> bool:
        """Whether the long-run equations can be solved accurately in floating point.

        That requires every state to reach one of the ``_reference_states`` (one state in each
        closed class) within ``_LONGEST_STAY`` steps on average.
        """
        away = ~self._reference_states
        gamma = 1 - 0.01 / _LONGEST_STAY
        steps = policy_values(
            self.dynamics, self.policy * away[:, None], away.astype(float), gamma, tolerance=0.1
        )
        return bool(np.abs(steps).max() < _LONGEST_STAY)

    def refer_to_likeliest(self, mass: Floats) -> None:
        """In each closed class, make the state with the most ``mass`` the reference state."""
        self._reference_states = self._likeliest(mass)

    @cached_property
    def _reference_states(self) -> Bools:
        """A mask of one often visited state in each closed class, called its reference state.

        The linear equations for the stationary distribution and the bias sum over the steps until
        the chain reaches that state. A rarely visited reference state would make them
        ill-conditioned.
        """
        mass = self.recurrent.astype(float)
        for _ in range(_SETTLING):
            mass = (mass + self._chain.propagate(mass)) / 2
        return self._likeliest(mass)

    def _likeliest(self, mass: Floats) -> Bools:
        order = np.lexsort((-mass, self.classes))
        references = order[np.unique(self.classes[order], return_index=True)[1]]
        return np.isin(np.arange(len(mass)), references) & self.recurrent


class NearlyClosed(LongRun):
    """The long run of a policy that leaves some set of states too rarely for floating point.

    This can happen without any small probability: for example, a full inventory may empty only
    after very many days of high demand in a row. Long-run means are replaced by discounted means
    over about ``_HORIZON`` steps, so such sets of states count as closed.
    """

    def limit(self, x: Floats) -> Floats:
        return self.bias(x) / _HORIZON

    def visits(self, initial: Floats) -> tuple[Floats, Floats]:
        visits = Chain.of(self.dynamics, self.policy, 1 - 1 / _HORIZON).visits(initial)
        return visits, visits / _HORIZON

    def bias(self, surplus: Floats) -> Floats:
        return policy_values(self.dynamics, self.policy, surplus, 1 - 1 / _HORIZON)


def long_run_for_means(dynamics: Dynamics, policy: Floats) -> LongRun:
    """Return a ``LongRun`` whose ``limit``, ``visits`` and ``bias`` are numerically reliable."""
    long_run = LongRun(dynamics, policy)
    if long_run.is_well_posed():
        return long_run
    nearly_closed = NearlyClosed(dynamics, policy)
    long_run.refer_to_likeliest(nearly_closed.visits(long_run.recurrent.astype(float))[0])
    return long_run if long_run.is_well_posed() else nearly_closed
