"""Problems whose states are found by playing."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_agent.oracle import Oracle
from gpmd_agent.problems.base import Offer, Stance
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal
from gpmd_agent.problems.unlisted import UNNAMED, UnlistedProblem
from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State, padded


class OnlineProblem(UnlistedProblem):
    """A problem whose states and masks are learned by meeting them. Rows are in order of meeting.

    Working on the states met, not on the whole space, makes the cost of an iteration independent
    of how much of the space is unreachable.
    """

    max_states: float = math.inf

    def __init__(self, frame: Frame, goal: Goal) -> None:
        super().__init__(frame, goal)
        self.rows: dict[Hashable, int] = {}
        self.masks: list[bytes] = []
        self.final: set[Hashable] = set()  # Observations that came with an ending.
        self._numbers: list[int] = []
        self._unmasked = b"\1" * len(self.axes.actions)
        self._defaults: dict[tuple[int, bytes], Floats] = {}

    @classmethod
    def of(cls, env: Any, goal: Goal) -> "OnlineProblem":
        return cls(Frame.of_env(env), goal)

    @classmethod
    def restored(cls, content: State, goal: Goal) -> "OnlineProblem":
        problem = cls(Frame.restored(content, listed=False), goal)
        problem.final.update(content.get("final", ()))
        for key, mask in zip(content["states"], content["masks"], strict=True):
            problem.meet(key, mask)
        return problem

    def state(self) -> State:
        return {
            **self.frame.state(),
            "states": list(self.rows),
            "masks": self.masks,
            "final": list(self.final),
        }

    @property
    def oracle(self) -> Oracle:
        if self._oracle is None:
            self.states = np.array(self._numbers, np.int64)
            flags = np.frombuffer(bytearray().join(self.masks), bool)
            self.available = flags.reshape(-1, len(self.axes.actions))
        return super().oracle

    @property
    def all_met(self) -> bool:
        """An observation that only ever came with an ending is taken to be one."""
        return not self.observations.open and len(self.rows.keys() | self.final) == len(
            self.observations
        )

    def meet(self, key: Hashable, mask: bytes | None) -> int:
        """Return the row of a state, and note its mask.

        If a state's mask varies, the actions that were always allowed are kept. Should those not
        fit the rules, the newest mask takes their place.
        """
        row = self.rows.get(key)
        if row is None:
            if len(self.rows) >= self.max_states:
                raise ValueError(
                    f"the environment showed more than {self.max_states:,} different observations; "
                    "raise the evaluator's max_states, or use a coarser observation"
                )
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
        alike = state if self.functions else min(state, self.terms.rows - 1), mask
        if alike not in self._defaults:
            oracle = self.oracle_for(np.array([state]), np.frombuffer(mask, bool)[None])
            self._defaults[alike] = _without_custom(oracle).least_penalized().policy[0]
        return self._defaults[alike]

    def bad_reward(self, row: int, action: int, reward: float) -> ValueError:
        return ValueError(
            f"the reward of {self.axes.state(self._numbers[row])}, action "
            f"{self.axes.actions[action]!r} is {reward}; rewards must be finite"
        )

    def defaults(self) -> dict[bytes, Floats]:
        """For each mask seen, what to do in any new state. Empty if the rules differ by state."""
        alike = self.terms.rows == 1 and not self.functions
        return {mask: p for (_, mask), p in self._defaults.items() if alike}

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

    def whole(self, table: Any) -> Any:
        shape = len(self.observations), len(self.axes.actions)
        require_memory(16.0 * math.prod(shape), "a table of the whole space")
        whole = np.zeros(shape, table.dtype)
        whole[self.oracle.states] = table
        return whole

    def whole_policy(self, policy: Floats) -> Floats:
        whole = self.whole(policy)
        unmet = np.flatnonzero(~whole.any(axis=1))
        whole[unmet] = self._unmet_policy(unmet)
        return whole

    def offer(self, stance: Stance, key: Hashable, allowed: Bools) -> Offer:
        if (row := self.rows.get(key)) is not None:
            return self._offer_in(row, stance, allowed)
        index = self.observations
        index.digits(key)  # Refuses an observation outside the space.
        state = index.met.get(key, UNNAMED) if index.open else index.number(key)
        if self.terms.blank[min(state, len(self.terms.blank) - 1), 0]:  # It can only be terminal.
            oracle, p = self.unmasked_oracle, self._unmet_policy(np.array([state]))[0]
            return self._offered(p, oracle, min(state, oracle.shape[0] - 1))
        oracle = self.oracle_for(np.array([state]), allowed[None], None, [index.value_of(key)])
        return self._offered(_without_custom(oracle).least_penalized().policy[0], oracle, 0)

    def _narrowed(self, row: int, allowed: Bools) -> Bools:
        """An environment whose masks vary may now allow only what it once ruled out."""
        both = super()._narrowed(row, allowed)
        return allowed if self.oracle.upper[row] @ both < 1 else both

    def _unmet_policy(self, states: Ints) -> Floats:
        """``default`` for many unmasked states at once."""
        if self.functions:  # They may never occur, so rules that nothing fits are lifted there.
            oracle = self.oracle_for(states, terminal=states >= 0)
            return _without_custom(oracle).least_penalized().policy
        table = _without_custom(self.unmasked_oracle).least_penalized().policy
        return table[np.minimum(states, len(table) - 1)]

    def unmet_penalty(self) -> tuple[float, float]:
        """Bounds on h over the states not met: of any policy from below, of ours from above."""
        if self.terms.custom or (self.functions and self.functions.has_penalty):
            return -math.inf, math.inf
        oracle = self.unmasked_oracle
        least = oracle.least_penalized()
        highest = float(least.penalty.max())
        if not self.available.all():  # An unknown mask may force any corner of the simplex.
            highest = math.inf if self.terms.barriers else float(self.terms.cost.max())
        return float(least.penalty.min()) - least.gap, highest


def _without_custom(oracle: Oracle) -> Oracle:
    return oracle.with_terms(replace(oracle.terms, custom=())) if oracle.terms.custom else oracle
