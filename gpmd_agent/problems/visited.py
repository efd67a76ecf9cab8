"""Problems whose states are found by visiting them."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_agent.oracle import Oracle
from gpmd_agent.problems.base import Distribution
from gpmd_agent.problems.lazy_rules import UNNUMBERED, LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State, padded
from gpmd_envs.play.adapters import Observation
from gpmd_envs.simulation.simulator import is_simulator


class VisitedProblem(TabularProblem):
    """A state gets its row, and shows its mask, when it is first visited.

    Working on the visited states, not on the whole space, makes the cost of an iteration
    independent of how much of the space is unreachable.

    Attributes:
        unshown: The rows whose mask the present environment has not shown yet.
        stale: The rows whose state only an earlier environment has shown.
        varying: The rows that have shown different masks.
    """

    tag = "visited"
    max_states: float = math.inf
    batched = False  # Whether its environment is a ``Simulator``, whose batch functions are used.

    def __init__(self, spaces: Spaces, objective: Objective) -> None:
        self.rules = LazyRules(spaces.axes, objective)
        self.observations = spaces.observations
        super().__init__(spaces, objective, np.ones((0, len(spaces.axes.actions)), bool), None)
        self.rows: dict[Hashable, int] = {}
        self.masks: list[bytes] = []
        self.masked = bool(spaces.declared)
        self.unshown: set[int] = set()
        self.varying: set[int] = set()
        self.final: set[Hashable] = set()  # Observations that came with an ending.
        self.stale: set[int] = set()
        # While it learns from a baseline: that one's row of the policy, for an observation.
        self.starting: Callable[[Observation], Floats] | None = None
        self._keys: list[Hashable] = []
        self._numbers: list[int] = []
        self._unmasked = b"\1" * len(self.axes.actions)
        self._defaults: dict[tuple[int, bytes], Floats] = {}

    @classmethod
    def of(cls, env: object, objective: Objective) -> "VisitedProblem":
        return cls(Spaces.of_env(env, levels=objective.action_levels), objective)

    @classmethod
    def restored(cls, content: State, objective: Objective) -> "VisitedProblem":
        problem = cls(Spaces.restored(content, listed=False), objective)
        problem.final.update(content["final"])
        problem.batched = content["batched"]
        for key, mask in zip(content["states"], content["masks"], strict=True):
            problem.visit(key, mask)
        problem.masked = content["masked"]
        problem.unshown.update(content["unshown"])
        problem.varying.update(content["varying"])
        problem.stale.update(content["stale"])
        return problem

    def state(self) -> State:
        return {
            **self.spaces.state(),
            "states": list(self.rows),
            "masks": self.masks,
            "final": list(self.final),
            "stale": sorted(self.stale),
            "batched": self.batched,
            "masked": self.masked,
            "unshown": sorted(self.unshown),
            "varying": sorted(self.varying),
        }

    def attached(self, env: object, replaced: bool = False) -> "VisitedProblem":
        super().attached(env, replaced)
        if not replaced:
            return self
        self.varying.clear()
        self.final.clear()
        self.stale.update(self.rows.values())
        self.unshown.update(self.rows.values())
        if self.rows and (self.spaces.masks or is_simulator(env)):  # It can be asked at once.
            values = self.observations.checked_batch(self._keys)
            masks = self.spaces.masks and self.spaces.masks(values)
            for row in self.rows.values():
                self._note_again(row, self._unmasked if masks is None else masks[row].tobytes())
        return self

    @property
    def oracle(self) -> Oracle:
        if self._oracle is None:
            self.states = np.array(self._numbers, np.int64)
            flags = np.frombuffer(bytearray().join(self.masks), bool)
            masks = flags.reshape(-1, len(self.axes.actions))
            self._oracle = self.oracle_for(self.states, masks)
            self.available = masks | ~masks.any(axis=1, keepdims=True)  # Lifted at a dead end.
        return super().oracle

    def oracle_for(
        self, states: Ints, available: Bools | None = None, terminal: Bools | None = None
    ) -> Oracle:
        return self.rules.oracle(states, available, terminal)

    @property
    def all_visited(self) -> bool:
        """An observation that only ever came with an ending is taken to be one."""
        seen = {key for key, row in self.rows.items() if row not in self.stale} | self.final
        return not self.observations.open and len(seen) == len(self.observations)

    @property
    def current(self) -> Bools:
        """For each row, whether the present environment has shown its state."""
        return ~np.isin(np.arange(len(self.rows)), list(self.stale))

    def visit(self, key: Hashable, mask: bytes | None) -> int:
        """Return the row of a state, and note its mask.

        If a state's mask varies, the actions that were always allowed are kept. Should those not
        fit the rules, the newest mask takes their place.
        """
        if mask:
            self.note_mask(mask)
        row = self.rows.get(key)
        if row is None:
            if len(self.rows) >= self.max_states:
                raise ValueError(
                    f"the environment showed more than {self.max_states:,} different observations; "
                    "raise the evaluator's max_states, or use a coarser observation"
                )
            if self.rules.named:
                self.rules.named.check(self.observations.value_of(key))
            number = self.observations.number(key)
            self.default(number, mask or self._unmasked)  # Refuses rules that the mask breaks.
            self._keys.append(key)
            self._numbers.append(number)
            self.masks.append(mask or self._unmasked)
            self.rows[key] = row = len(self.rows)
            self._oracle = None
            self.revision = self.revision + 1
            # A vector environment's method is not asked at the end of a truncated episode.
            if not mask and self.spaces.declared:
                self.unshown.add(row)
        elif mask and any(mask):
            self._note_again(row, mask)
        elif mask:  # It is a dead end.
            self.unshown.discard(row)
        elif row in self.unshown and not self.spaces.declared:  # It has no mask any more.
            self._note_again(row, self._unmasked)
        self.stale.discard(row)
        return row

    def _note_again(self, row: int, mask: bytes) -> None:
        old = self.masks[row]
        kept = mask
        if mask != old and row not in self.unshown:
            # A row may be unmasked only because it came without its mask, or was a dead end.
            if old != self._unmasked and any(old):
                self.varying.add(row)
            both = bytes(before and now for before, now in zip(old, mask, strict=True))
            if any(both):
                with suppress(ValueError):
                    self.default(self._numbers[row], both)
                    kept = both
        if kept != old:
            self.default(self._numbers[row], kept)  # Refuses rules that the mask breaks.
            self.masks[row] = kept
            self._oracle = None
            self.revision = self.revision + 1
        self.unshown.discard(row)

    def shown_mask(self, row: int) -> bytes | None:
        """The mask that the environment gave for a row, or None if it gave none."""
        return self.masks[row] if self.masked and row not in self.unshown else None

    def end_in(self, key: Hashable) -> int:
        """Note an observation that came with a termination. Returns ``ENDED``, as its row."""
        if key not in self.final:
            self.observations.digits(key)  # Refuses one that is outside its space.
            if len(self.final) < self.max_states:
                self.final.add(key)
        return ENDED

    def default(self, state: int, mask: bytes) -> Floats:
        """The policy for a state that nothing is known about: the least penalized one."""
        alike = state if self.rules.functions else min(state, self.terms.rows - 1), mask
        if alike not in self._defaults:
            oracle = self.oracle_for(np.array([state]), np.frombuffer(mask, bool)[None])
            self._defaults[alike] = _without_custom(oracle).least_penalized().policy[0]
        return self._defaults[alike]

    def defaults(self) -> dict[bytes, Floats]:
        """For each mask seen, what to do in any new state. Empty if the rules differ by state."""
        alike = self.terms.rows == 1 and not (self.rules.functions or self.starting)
        return {mask: p for (_, mask), p in self._defaults.items() if alike}

    def oracle_at(self, observations: Sequence[Observation]) -> Oracle:
        """The rules at any observations, within their own masks or else those seen there."""
        keys = [key for key, _ in observations]
        masks = [
            mask or (self.masks[self.rows[key]] if key in self.rows else self._unmasked)
            for key, mask in observations
        ]
        allowed = np.frombuffer(b"".join(masks), bool).reshape(len(keys), -1)
        states = np.array([self.observations.find(key, UNNUMBERED) for key in keys])
        unvisited = np.array([key not in self.rows for key in keys])  # They may be terminal.
        values = list(map(self.observations.value_of, keys))
        return self.rules.oracle(states, allowed, unvisited, values)

    def default_row(self, row: int) -> Floats:
        if self.starting:
            return self.starting((self._keys[row], self.masks[row]))
        return self.default(self._numbers[row], self.masks[row])

    def extended(self, policy: Floats, q: Floats | None = None) -> Floats:
        oracle = self.oracle
        if len(policy) < len(self.rows):
            policy = np.vstack([policy, *map(self.default_row, range(len(policy), len(self.rows)))])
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
        unvisited = np.flatnonzero(~whole.any(axis=1))
        whole[unvisited] = self._unvisited_policy(unvisited)
        return whole

    def look_up(self, policy: Floats, q: Floats, key: Hashable, allowed: Bools) -> Distribution:
        row = self.rows.get(key)
        if row is not None:
            return self._masked_row(row, policy, q, allowed)
        state = self.observations.find(key, UNNUMBERED)
        if self.terms.blank[min(state, len(self.terms.blank) - 1), 0]:  # It can only be terminal.
            oracle = self.rules.unmasked_oracle
            row = min(state, oracle.shape[0] - 1)
            p = self._unvisited_policy(np.array([state]))[0]
            return Distribution(p, oracle.lower[row], oracle.upper[row])
        value = self.observations.value_of(key)
        self.rules.named.check(value)
        oracle = self.rules.oracle(np.array([state]), allowed[None], None, [value])
        p = _without_custom(oracle).least_penalized().policy[0]
        return Distribution(p, oracle.lower[0], oracle.upper[0])

    def row_of(self, key: Hashable) -> int | None:
        return self.rows.get(key)

    def lacks_mask(self, key: Hashable) -> bool:
        row = self.rows.get(key)
        if row is None:
            return self.masked and key not in self.final
        return self.masked and (row in self.unshown or row in self.varying)

    def _terms(self) -> Terms:
        return self.rules.terms

    def _narrowed(self, row: int, allowed: Bools) -> Bools:
        """An environment whose masks vary may now allow only what it once ruled out."""
        both = super()._narrowed(row, allowed)
        return allowed if self.oracle.upper[row] @ both < 1 else both

    def _unvisited_policy(self, states: Ints) -> Floats:
        """``default`` for many unmasked states at once."""
        if (
            self.rules.functions
        ):  # They may never occur, so rules that nothing fits are lifted there.
            oracle = self.oracle_for(states, terminal=states >= 0)
            return _without_custom(oracle).least_penalized().policy
        table = _without_custom(self.rules.unmasked_oracle).least_penalized().policy
        return table[np.minimum(states, len(table) - 1)]

    def unvisited_penalty(self) -> tuple[float, float]:
        """Bounds on h over the unvisited states: of any policy from below, of ours from above."""
        if self.terms.custom or (self.rules.functions and self.rules.functions.has_penalty):
            return -math.inf, math.inf
        oracle = self.rules.unmasked_oracle
        least = oracle.least_penalized()
        highest = float(least.penalty.max())
        if not self.available.all():  # An unknown mask may force any corner of the simplex.
            highest = math.inf if self.terms.barriers else float(self.terms.cost.max())
        return float(least.penalty.min()) - least.gap, highest


def _without_custom(oracle: Oracle) -> Oracle:
    return oracle.with_terms(replace(oracle.terms, custom=())) if oracle.terms.custom else oracle
