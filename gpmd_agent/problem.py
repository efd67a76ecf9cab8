"""What is being optimized: the states, the rules in each of them, and the discount."""

import math
from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from gpmd_agent.horizon import longest_episode
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import ENTROPY, Terms
from gpmd_envs.arrays import Bools, Floats, Ints, require_memory
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.spaces import Index


def checked_number(name: str, value: Any, low: float, high: float, closed: str = "[)") -> float:
    """Return ``value`` as a float if it lies in the interval, whose ends ``closed`` describes."""
    valid = isinstance(value, Real) and not isinstance(value, bool)
    if valid:
        above = low <= value if closed[0] == "[" else low < value
        valid = above and (value <= high if closed[1] == "]" else value < high)
    if not valid:
        interval = f"{closed[0]}{low:g}, {high:g}{closed[1]}"
        raise ValueError(f"{name} must be a number in {interval}, got {value!r}")
    return float(value)


def checked_tau(regularizer: Regularizer | None, tau: float | None) -> float:
    """The weight of the penalty, which is 0 where there are only hard rules."""
    if not isinstance(regularizer, Regularizer | None):
        raise TypeError(
            f"regularizer must be an instance such as Entropy(), or None; got {regularizer!r}"
        )
    weight = None if tau is None else checked_number("tau", tau, 0, math.inf)
    if regularizer is None or not regularizer.has_penalty:
        return 0.0
    if weight is None:
        raise ValueError(
            f"{regularizer} is a penalty, so it needs tau, its weight in reward units; "
            "try a small one such as 0.001"
        )
    return weight


def normal_form(regularizer: Regularizer | None, axes: Axes) -> Terms:
    """With no penalty, entropy is the mirror map, at τ = 0: that is natural policy gradient."""
    terms = Terms() if regularizer is None else regularizer.terms(axes)
    return terms if regularizer is not None and regularizer.has_penalty else terms + ENTROPY


class Problem:
    """A problem whose states are all known in advance. Row s of a table is for state s."""

    def __init__(
        self,
        terms: Terms,
        axes: Axes,
        gamma: float,
        available: Bools,
        terminal: Bools | None,
        oracle_type: type[Oracle] = Oracle,
    ) -> None:
        self.terms, self.axes, self.gamma = terms, axes, checked_number("gamma", gamma, 0, 1, "[]")
        self.available, self.terminal = available, terminal
        self.states = np.arange(len(available))
        self._oracle: Oracle | None = None
        self._oracle_type = oracle_type
        self.revision = 0  # Counts the changes to the states and their masks.

    @property
    def oracle(self) -> Oracle:
        if self._oracle is None:
            self._oracle = self.oracle_for(self.states, self.available, self.terminal)
        return self._oracle

    @property
    def horizon(self) -> float:
        """An upper bound on the expected discounted length of an episode."""
        return 1 / (1 - self.gamma) if self.gamma < 1 else math.inf

    def oracle_for(
        self, states: Ints, available: Bools | None = None, terminal: Bools | None = None
    ) -> Oracle:
        return self._oracle_type.checked(self.terms, self.axes, states, available, terminal)

    def conform(self, policy: Floats, q: Floats | None) -> Floats:
        """``policy``, brought up to date with what has been learned of the states since."""
        return policy

    def tidy(self, q: Floats) -> Floats:
        """A copy of ``q`` for users: an unavailable action gets its state's lowest value."""
        if self.available.all():
            return q.copy()
        return np.where(self.available, q, q.min(1, where=self.available, initial=np.inf)[:, None])


class ModelProblem(Problem):
    """A problem with a known model."""

    def __init__(
        self,
        mdp: TabularMDP,
        regularizer: Regularizer | None,
        gamma: float,
        oracle_type: type[Oracle] = Oracle,
    ) -> None:
        require_memory(100.0 * mdp.rewards.size, f"solving {mdp}")
        axes = Axes(mdp.states, mdp.actions)
        terms = normal_form(regularizer, axes)
        super().__init__(terms, axes, gamma, mdp.available, mdp.terminal, oracle_type)
        self.mdp, self.rewards = mdp, mdp.rewards
        _ = self.oracle, self.horizon  # Either may refuse, which must happen before any work.

    @cached_property
    def horizon(self) -> float:
        return super().horizon if self.gamma < 1 else longest_episode(self.mdp, self.oracle)

    def variant(self, rewards: Floats, terms: Terms) -> "ModelProblem":
        """Another objective on the same dynamics. ``terms`` must keep the oracle's hard rules."""
        other = copy(self)
        other.rewards, other._oracle = rewards, self.oracle.with_terms(terms)
        return other


class OnlineProblem(Problem):
    """A problem whose states and masks are learned by meeting them. Rows are in order of meeting.

    Working on the states met, not on the whole space, makes the cost of an iteration independent
    of how much of the space is unreachable.
    """

    def __init__(
        self,
        terms: Terms,
        axes: Axes,
        gamma: float,
        observations: Index,
        oracle_type: type[Oracle] = Oracle,
    ) -> None:
        no_states = np.ones((0, len(axes.actions)), bool)
        super().__init__(terms, axes, gamma, no_states, None, oracle_type)
        self.observations = observations
        self.rows: dict[Hashable, int] = {}
        self.masks: list[bytes] = []
        self._numbers: list[int] = []
        self._unmasked = b"\1" * len(axes.actions)
        self._defaults: dict[tuple[int, bytes], Floats] = {}
        self.unmasked_oracle = self._oracle_for_any_state()

    @property
    def oracle(self) -> Oracle:
        if self._oracle is None:
            self.states = np.array(self._numbers, np.int64)
            flags = np.frombuffer(bytearray().join(self.masks), bool)
            self.available = flags.reshape(-1, len(self.axes.actions))
        return super().oracle

    @property
    def all_met(self) -> bool:
        return not self.observations.open and len(self.rows) == len(self.observations)

    def meet(self, key: Hashable, mask: bytes | None) -> int:
        """Return the row of a state, and note its mask.

        If a state's mask varies, the actions that were always allowed are kept. Should those not
        fit the rules, the newest mask takes their place.
        """
        row = self.rows.get(key)
        if row is None:
            number = self.observations.number(key)
            self.default(number, mask or self._unmasked)  # Refuses rules that the mask breaks.
            self._numbers.append(number)
            self.masks.append(mask or self._unmasked)
            self.rows[key] = row = len(self.rows)
            self._oracle, self.revision = None, self.revision + 1
        elif mask and mask != self.masks[row]:
            kept = bytes(old and new for old, new in zip(self.masks[row], mask, strict=True))
            try:
                self.default(self._numbers[row], kept)
            except ValueError:
                self.default(self._numbers[row], kept := mask)
            if kept != self.masks[row]:
                self.masks[row] = kept
                self._oracle, self.revision = None, self.revision + 1
        return row

    def default(self, state: int, mask: bytes) -> Floats:
        """The policy for a state that nothing is known about: the least penalized one."""
        alike = min(state, self.terms.rows - 1), mask
        if alike not in self._defaults:
            oracle = self.oracle_for(np.array([state]), np.frombuffer(mask, bool)[None])
            self._defaults[alike] = _without_custom(oracle).least_penalized().policy[0]
        return self._defaults[alike]

    def is_blank(self, state: int) -> bool:
        """Whether a reference is all zero in ``state``, so that it can only be a terminal one."""
        return bool(self.terms.blank[min(state, len(self.terms.blank) - 1), 0])

    def fresh_row(self, row: int) -> Floats:
        return self.default(self._numbers[row], self.masks[row])

    def conform(self, policy: Floats, q: Floats | None) -> Floats:
        oracle = self.oracle
        if len(policy) < len(self.rows):
            policy = np.vstack([policy, *map(self.fresh_row, range(len(policy), len(self.rows)))])
        if oracle.breach(policy):
            stale = ((policy > oracle.upper) | (policy < oracle.lower)).any(axis=1, keepdims=True)
            ranking = padded(np.zeros((0, policy.shape[1])) if q is None else q, len(policy))
            policy = np.where(stale, oracle.project(policy, ranking), policy)
        return policy

    def unmet_policy(self, states: Ints) -> Floats:
        """``default`` for many unmasked states at once."""
        table = _without_custom(self.unmasked_oracle).least_penalized().policy
        return table[np.minimum(states, len(table) - 1)]

    def unmet_penalty(self) -> tuple[float, float]:
        """Bounds on h over the states not met: of any policy from below, of ours from above."""
        if self.terms.custom:
            return -math.inf, math.inf
        oracle = self.unmasked_oracle
        least = oracle.least_penalized()
        highest = float(least.penalty.max())
        if not self.available.all():  # An unknown mask may force any corner of the simplex.
            highest = math.inf if self.terms.barriers else float(self.terms.cost.max())
        return float(least.penalty.min()) - least.gap, highest

    def _oracle_for_any_state(self) -> Oracle:
        """One row for each row of the rules' tables, which checks them before the first step."""
        states = np.arange(self.terms.rows)
        return self.oracle_for(states, terminal=self.terms.at(states).blank[:, 0] & (states >= 0))


def padded(table: Floats, rows: int) -> Floats:
    """``table`` with zeros for the states that were met after it was made."""
    if len(table) == rows:
        return table
    return np.concatenate([table, np.zeros((rows - len(table), *table.shape[1:]))])


def _without_custom(oracle: Oracle) -> Oracle:
    return oracle.with_terms(replace(oracle.terms, custom=())) if oracle.terms.custom else oracle
