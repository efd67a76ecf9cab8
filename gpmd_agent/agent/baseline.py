"""Asks the user's baseline what it would do in the states of a learner's problem."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from gpmd_agent.actors.base import Query, Stage
from gpmd_agent.actors.choosing import actor_of
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.spaces import Spaces, axes_to_match
from gpmd_agent.regularizers.tables import Absent
from gpmd_envs.numerics.arrays import Array, Floats, State
from gpmd_envs.spaces.batches import Rows, Values, each_array, select
from gpmd_envs.spaces.descriptions import same_values
from gpmd_envs.spaces.windows import length_of, newest

# The most bytes that the remembered answers may take.
_MOST_BYTES = 2e8
# What Python needs for each remembered answer, beyond the bytes of its observation and its row.
_BYTES_OF_AN_ENTRY = 200
# A baseline that draws at random is asked about a small table's states repeated to this many rows,
# which takes far fewer calls.
_DRAWN_AT_ONCE = 1000
# Stands for the baseline in an agent that was loaded without it.
ABSENT_BASELINE = Absent("the baseline, which this agent keeps to", "baseline=")


class Baseline:
    """Anything that ``evaluate`` takes as a policy, as an ``Adviser`` for one problem.

    Args:
        policy: The user's argument.
        spaces: The problem's.

    Raises:
        ValueError: The policy depends on the step, or has another memory than the agent.
    """

    def __init__(self, policy: object, spaces: Spaces) -> None:
        self.policy = policy
        self.spaces = spaces
        self.actor = actor = actor_of(policy, None, "baseline")
        if actor.horizon:
            raise ValueError("a plan that depends on the step cannot be a baseline")
        shown = spaces.observations.space
        if actor.memory and actor.memory != length_of(shown):
            raise ValueError(
                f"the baseline has a memory of {actor.memory}, so the agent needs the same"
            )
        space = spaces.actions.space
        actor.enter(Stage(axes_to_match(spaces.labels, space), shown, space))
        self._answers: dict[bytes, Floats] | None = None

    def __getstate__(self) -> State:
        """A worker is sent no remembered answers."""
        return vars(self) | {"_answers": self._answers and {}}

    def remembering(self) -> "Baseline":
        """A copy that asks a slow function only once about each state.

        A function that draws at random then has one draw for each state. That will do as a policy
        to start learning from, but not for a comparison or for ``predict``.
        """
        other = copy(self)
        other._answers = None if self.actor.takes_batches else {}
        return other

    def on(self, spaces: Spaces) -> "Baseline":
        return Baseline(self.policy, spaces)

    def distribution(self, observations: Values, masks: Array) -> Floats:
        count = len(masks)
        copies = max(_DRAWN_AT_ONCE // count, 1) if self.actor.draws_at_random else 1
        repeated = select((observations, masks), np.tile(np.arange(count), copies))
        rows = self.actor.distribution(self._query(*repeated))
        return rows.reshape(copies, count, -1).mean(axis=0)

    def sample(self, observations: Values, masks: Array) -> Floats:
        answers = self._answers
        if answers is None:
            return self.actor.sample(self._query(observations, masks))
        keys = _keys((newest(observations), masks))
        entry = len(keys[0]) + 8 * len(self.spaces.actions) + _BYTES_OF_AN_ENTRY
        if len(answers) * entry > _MOST_BYTES:
            answers.clear()
        new = {key: row for row, key in enumerate(keys) if key not in answers}
        if new:
            some = select((observations, masks), np.array(list(new.values())))
            answers.update(zip(new, self.actor.sample(self._query(*some)), strict=True))
        return np.array([answers[key] for key in keys])

    def _query(self, observations: Values, masks: Array) -> Query:
        shown = observations if self.actor.memory else newest(observations)
        return _ProblemQuery(self.spaces, shown, masks)


class _ProblemQuery(Query):
    """Some states of a learner's problem. An action that is off the grid goes to the nearest."""

    masks: Array
    name = "a baseline"
    remedy_for_memory = "give a function of the observation"

    def __init__(self, spaces: Spaces, values: Values, masks: Array) -> None:
        self.actions = spaces.actions
        self.values = values
        self.observations = Rows(values)
        self.masks = masks

    def batch(self) -> Values:
        return self.values

    def read(self, reader: Reader) -> Observations:
        own = reader.spaces.actions.space
        if own is not None and not same_values(own, self.actions.space):
            raise ValueError(f"the baseline acts in {own}, and this agent in {self.actions.space}")
        # Masks that allow everything are left out, since the two may have different grids.
        unmasked = self.masks.dtype == bool and self.masks.all()
        masks = None if unmasked and not reader.spaces.masks else self.masks
        return reader.read_each(list(self.observations), self.actions.unambiguous_masks(masks))

    def rows_for(self, actions: Sequence[Any], whose: str) -> Floats:
        return self.actions.rows_for(actions, self.masks, whose)

    def rows_from(self, table: Floats, reader: Reader) -> Floats:
        rows = super().rows_from(table, reader)
        if rows.shape[1] != len(self.actions):
            raise ValueError(
                f"the baseline has {rows.shape[1]:,} actions, and this agent "
                f"{len(self.actions):,}; give both the same action_levels"
            )
        return rows


def _keys(batch: Values) -> list[bytes]:
    """The bytes of each row. Floats count in single precision, as a replay buffer holds them."""
    parts: list[Any] = []

    def add(array: Any) -> None:
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        parts.append(np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8))

    each_array(add, batch)
    table = np.hstack(parts)
    return table.view(f"V{table.shape[1]}").ravel().tolist()
