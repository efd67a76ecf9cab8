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

    @cached_property
    def _reference_states(self) -> Bools:
        """One state in each class. A rarely visited one would leave the equations ill-posed."""
        mass = self.recurrent.astype(float)
        for _ in range(_SETTLING):
            mass = (mass + self._chain.propagate(mass)) / 2
        order = np.lexsort((-mass, self.classes))
        references = order[np.unique(self.classes[order], return_index=True)[1]]
        return np.isin(np.arange(len(mass)), references) & self.recurrent
