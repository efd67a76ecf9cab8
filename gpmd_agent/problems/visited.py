"""Problems whose states are found by visiting them."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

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
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State, padded
from gpmd_envs.play.adapters import Observation
from gpmd_envs.simulation.simulator import is_simulator


class VisitedProblem(TabularProblem):
    """A tabular problem in which a state gets its row and its mask when it is first visited.

    The tables hold only the visited states. So the cost of an iteration does not depend on how much
    of the space is unreachable.

    Attributes:
        unshown: The table rows of the states for which the current environment has not given an
            action mask yet.
        stale: The table rows of the states that were visited only before the environment was
            replaced.
        varying: The table rows of the states whose action mask has differed between visits.
    """

    tag = "visited"
    max_states: float = math.inf
    batched = False  # Whether the environment is a ``Simulator`` that is stepped in batches.

    def __init__(self, spaces: Spaces, objective: Objective) -> None:
        self.rules = LazyRules(spaces.axes, objective)
        self.observations = spaces.observations
        super().__init__(spaces, objective, np.ones((0, len(spaces.axes.actions)), bool), None)
        self.rows: dict[Hashable, int] = {}
        self.masks: list[bytes] = []
        self.masked = bool(spaces.declared)
        self.unshown: set[int] = set()
        self.varying: set[int] = set()
        self.final: set[Hashable] = set()  # Observations that came with a termination.
        self.stale: set[int] = set()
        # While the agent learns from a baseline, this gives the baseline's action probabilities for
        # an observation. They are the first policy of a new state.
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
        # If the action masks can be computed from the observations, or the environment is a
        # ``Simulator``, the masks of all known states are updated now, without visiting the states
        # again.
        if self.rows and (self.spaces.masks or is_simulator(env)):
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
            # A dead end has no allowed action, so its mask is ignored.
            self.available = masks | ~masks.any(axis=1, keepdims=True)
        return super().oracle

    def oracle_for(
        self, states: Ints, available: Bools | None = None, terminal: Bools | None = None
    ) -> Oracle:
        return self.rules.oracle(states, available, terminal)

    @property
    def all_visited(self) -> bool:
        """Whether every state of the space was seen in the present environment.

        An observation that only ever came with a termination counts as a terminal state that was
        seen.
        """
        seen = {key for key, row in self.rows.items() if row not in self.stale} | self.final
        return not self.observations.open and len(seen) == len(self.observations)

    @property
    def current(self) -> Bools:
        """For each state in the table, whether it was visited in the current environment."""
        return ~np.isin(np.arange(len(self.rows)), list(self.stale))

    def visit(self, key: Hashable, mask: bytes | None) -> int:
        """Return a state's index in the table, and record its action mask.

        If a state's mask varies, only the actions that were always allowed are kept. If no policy
        on those actions satisfies the rules, the newest mask is used instead.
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
            # This raises an error if no policy can satisfy the rules under this action mask.
            self.default(number, mask or self._unmasked)
            self._keys.append(key)
            self._numbers.append(number)
            self.masks.append(mask or self._unmasked)
            self.rows[key] = row = len(self.rows)
            self._oracle = None
            self.revision = self.revision + 1
            # The mask may be missing because a vector environment's mask method is not called at
            # the end of a truncated episode.
            if not mask and self.spaces.declared:
                self.unshown.add(row)
        elif mask and any(mask):
            self._note_again(row, mask)
        elif mask:  # The mask allows nothing, so the state is a dead end.
            self.unshown.discard(row)
        elif row in self.unshown and not self.spaces.declared:  # The new environment has no masks.
            self._note_again(row, self._unmasked)
        self.stale.discard(row)
        return row

    def _note_again(self, row: int, mask: bytes) -> None:
        old = self.masks[row]
        kept = mask
        if mask != old and row not in self.unshown:
            # The old mask may allow everything only because the state came without its mask, or
            # allow nothing because the state was a dead end. Neither case shows that the mask
            # varies.
            if old != self._unmasked and any(old):
                self.varying.add(row)
            both = bytes(before and now for before, now in zip(old, mask, strict=True))
            if any(both):
                with suppress(ValueError):
                    self.default(self._numbers[row], both)
                    kept = both
        if kept != old:
            # This raises an error if no policy can satisfy the rules under this action mask.
            self.default(self._numbers[row], kept)
            self.masks[row] = kept
            self._oracle = None
            self.revision = self.revision + 1
        self.unshown.discard(row)

    def shown_mask(self, row: int) -> bytes | None:
        """The action mask given for the state with the index ``row``, or None if none was."""
        return self.masks[row] if self.masked and row not in self.unshown else None

    def end_in(self, key: Hashable) -> int:
        """Record a terminal observation, and return ``ENDED`` in place of a state index."""
        if key not in self.final:
            self.observations.digits(key)  # Refuses an observation that is outside its space.
            if len(self.final) < self.max_states:
                self.final.add(key)
        return ENDED

    def default(self, state: int, mask: bytes) -> Floats:
        """Return the least penalized policy, for use in a state that nothing is known about."""
        alike = state if self.rules.functions else min(state, self.terms.rows - 1), mask
        if alike not in self._defaults:
            oracle = self.oracle_for(np.array([state]), np.frombuffer(mask, bool)[None])
            self._defaults[alike] = _without_custom(oracle).least_penalized().policy[0]
        return self._defaults[alike]

    def defaults(self) -> dict[bytes, Floats]:
        """Return the policy for a state that has not been visited, for each known action mask.

        The result is empty if that policy depends on the state, through the rules or a baseline.
        """
        alike = self.terms.rows == 1 and not (self.rules.functions or self.starting)
        return {mask: p for (_, mask), p in self._defaults.items() if alike}

    def oracle_at(self, observations: Sequence[Observation]) -> Oracle:
        """Return an oracle with the rules at any observations, visited or not.

        An observation without a mask gets the mask that was recorded for its state, if any.
        """
        keys = [key for key, _ in observations]
        masks = [
            mask or (self.masks[self.rows[key]] if key in self.rows else self._unmasked)
            for key, mask in observations
        ]
        allowed = np.frombuffer(b"".join(masks), bool).reshape(len(keys), -1)
        states = np.array([self.observations.find(key, UNNUMBERED) for key in keys])
        # An unvisited state may turn out to be terminal, and then needs no action. So it is not an
        # error if no policy can satisfy the rules there.
        unvisited = np.array([key not in self.rows for key in keys])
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

    def whole(self, table: Array) -> Array:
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
        # If a KL penalty's reference policy gives no action any probability in this state, the
        # state must be terminal, so its mask does not matter.
        if self.terms.blank[min(state, len(self.terms.blank) - 1), 0]:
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
        """Return the actions that both ``allowed`` and the recorded mask allow.

        If masks vary, the environment may now allow only actions that it once ruled out. The rules'
        upper bounds on the probabilities of the common actions may then add up to less than 1, so
        that no policy exists on them. In that case, ``allowed`` alone is used.
        """
        both = super()._narrowed(row, allowed)
        return allowed if self.oracle.upper[row] @ both < 1 else both

    def _unvisited_policy(self, states: Ints) -> Floats:
        """Return the ``default`` policy for many unmasked states at once."""
        if self.rules.functions:
            # These states may never occur, so they are marked as terminal, where infeasible rules
            # are not an error.
            oracle = self.oracle_for(states, terminal=states >= 0)
            return _without_custom(oracle).least_penalized().policy
        table = _without_custom(self.rules.unmasked_oracle).least_penalized().policy
        return table[np.minimum(states, len(table) - 1)]

    def unvisited_penalty(self) -> tuple[float, float]:
        """Return two bounds on the penalty h in the unvisited states.

        The first is a lower bound for any policy. The second is an upper bound for the default
        policy.
        """
        if self.terms.custom or (self.rules.functions and self.rules.functions.has_penalty):
            return -math.inf, math.inf
        oracle = self.rules.unmasked_oracle
        least = oracle.least_penalized()
        highest = float(least.penalty.max())
        # A mask that is not yet known may allow only one action, so the bound must hold for every
        # deterministic choice.
        if not self.available.all():
            highest = math.inf if self.terms.barriers else float(self.terms.cost.max())
        return float(least.penalty.min()) - least.gap, highest


def _without_custom(oracle: Oracle) -> Oracle:
    return oracle.with_terms(replace(oracle.terms, custom=())) if oracle.terms.custom else oracle
