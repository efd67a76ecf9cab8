"""Where one policy spends its time when nothing is discounted."""

from functools import cached_property
from typing import Any

import numpy as np

from gpmd_envs.models.graph import closed_classes
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.dynamics import Dynamics
from gpmd_envs.numerics.linear import policy_values

_SETTLING = 30  # Steps that show which state of a class is visited often.
# States that take more steps than this to leave, on average, count as closed in the long run.
_LONGEST_STAY = 1e10
# The mean horizon over which the long run is taken then. Rounding costs about 1e-16 of it.
_HORIZON = 1e9


class LongRun:
    """The closed classes of a policy, which may be several, and periodic."""

    def __init__(self, dynamics: Dynamics, policy: Floats) -> None:
        self.dynamics = dynamics._replace(endless=False)
        self.policy = policy
        self.classes = closed_classes(dynamics, policy)
        self.recurrent = self.classes >= 0
        self._transient_policy = policy * ~self.recurrent[:, None]

    def total(self, r_pi: Floats, at_rest: Any = 0.0) -> Floats:
        """The expected reward until a closed class is entered, and then ``at_rest`` once."""
        return policy_values(
            self.dynamics, self._transient_policy, np.where(self.recurrent, at_rest, r_pi), 1.0
        )

    def total_or_endless(self, r_pi: Floats) -> Floats:
        """The expected total reward: ±∞ where a class with rewards that are not zero may be
        reached.
        """
        v = self.total(r_pi)
        if r_pi[self.recurrent].any():
            gain = np.bincount(self.classes + 1, self.stationary * r_pi)[self.classes + 1]
            busy = np.bincount(self.classes + 1, np.abs(r_pi))[self.classes + 1] > 0
            for sign in (-1, 1):
                reached = self.total(np.zeros(len(v)), 1.0 * (busy & (sign * gain >= 0))) > 1e-14
                with np.errstate(invalid="ignore"):  # Where both may happen there is no total.
                    v = v + np.where(reached, sign * np.inf, 0.0)
        return v

    def limit(self, x: Floats) -> Floats:
        """The long-run mean of x(s), from each state."""
        means = np.bincount(self.classes + 1, self.stationary * x)[self.classes + 1]
        return self.total(np.zeros(len(x)), means)

    def visits(self, initial: Floats) -> tuple[Floats, Floats]:
        """The expected visits to each transient state, and the long-run share of each other one."""
        visits = Chain.of(self.dynamics, self._transient_policy, 1.0).visits(initial)
        entered = np.bincount(self.classes + 1, visits)[self.classes + 1]
        return visits * ~self.recurrent, entered * self.stationary

    def bias(self, surplus: Floats) -> Floats:
        """The total of a reward whose long-run mean is zero."""
        away = self.policy * ~self._reference_states[:, None]
        v = policy_values(self.dynamics, away, surplus * ~self._reference_states, 1.0)
        return v - self.limit(v)

    @cached_property
    def stationary(self) -> Floats:
        """Each class's own distribution: the visits between two to its reference state."""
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
        """Whether every state reaches its class's reference soon enough for floating point."""
        away = ~self._reference_states
        gamma = 1 - 0.01 / _LONGEST_STAY
        steps = policy_values(
            self.dynamics, self.policy * away[:, None], away.astype(float), gamma, tolerance=0.1
        )
        return bool(np.abs(steps).max() < _LONGEST_STAY)

    def refer_to_likeliest(self, mass: Floats) -> None:
        """Make each class's reference the state in it with the most ``mass``."""
        self._reference_states = self._likeliest(mass)

    @cached_property
    def _reference_states(self) -> Bools:
        """One state in each class. A rarely visited one would leave the equations ill-posed."""
        mass = self.recurrent.astype(float)
        for _ in range(_SETTLING):
            mass = (mass + self._chain.propagate(mass)) / 2
        return self._likeliest(mass)

    def _likeliest(self, mass: Floats) -> Bools:
        order = np.lexsort((-mass, self.classes))
        references = order[np.unique(self.classes[order], return_index=True)[1]]
        return np.isin(np.arange(len(mass)), references) & self.recurrent


class NearlyClosed(LongRun):
    """The long run of a policy that leaves some states too rarely for floating point to tell.

    No probability need be small for that: a full store may empty only after a long row of busy
    days. Means are discounted ones, over about ``_HORIZON`` steps, so such states count as closed.
    """

    def limit(self, x: Floats) -> Floats:
        return self.bias(x) / _HORIZON

    def visits(self, initial: Floats) -> tuple[Floats, Floats]:
        visits = Chain.of(self.dynamics, self.policy, 1 - 1 / _HORIZON).visits(initial)
        return visits, visits / _HORIZON

    def bias(self, surplus: Floats) -> Floats:
        return policy_values(self.dynamics, self.policy, surplus, 1 - 1 / _HORIZON)


def long_run_for_means(dynamics: Dynamics, policy: Floats) -> LongRun:
    """A ``LongRun`` whose ``limit``, ``visits`` and ``bias`` can be relied on."""
    long_run = LongRun(dynamics, policy)
    if long_run.is_well_posed():
        return long_run
    nearly_closed = NearlyClosed(dynamics, policy)
    long_run.refer_to_likeliest(nearly_closed.visits(long_run.recurrent.astype(float))[0])
    return long_run if long_run.is_well_posed() else nearly_closed
