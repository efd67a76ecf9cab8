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
from gpmd_envs.play.windows import length_of, newest
from gpmd_envs.spaces.batches import Rows, Values, each_array, select
from gpmd_envs.spaces.descriptions import same_values

# The size in bytes at which the cache of a baseline's answers is cleared.
_MOST_BYTES = 2e8
# Python's overhead in bytes for each cached answer, on top of its key and its row of probabilities.
_BYTES_OF_AN_ENTRY = 200
# The probabilities of a baseline that draws at random are estimated from its draws. A small batch
# of states is repeated to about this many rows, so that one call gives many draws for each state.
_DRAWN_AT_ONCE = 1000
# The placeholder for the baseline in an agent that was loaded without ``baseline=``.
ABSENT_BASELINE = Absent("the baseline, which this agent keeps to", "baseline=")


class Baseline:
    """Adapts anything that ``evaluate`` takes as a policy to the ``Adviser`` interface.

    Through that interface, a learner gets the baseline's action probabilities for a batch of
    states.

    Args:
        policy: What the user passed as ``baseline``.
        spaces: The observation and action spaces of the learner's problem.

    Raises:
        ValueError: The policy depends on the time step, or its memory differs from the agent's.
    """

    def __init__(self, policy: object, spaces: Spaces) -> None:
        self.policy = policy
        self.spaces = spaces
        self.actor = actor = actor_of(policy, None, "baseline")
        if actor.horizon:
            raise ValueError(
                "a finite-horizon plan that depends on the step cannot be a baseline; solve "
                "without a horizon, or give a function of the observation"
            )
        shown = spaces.observations.space
        if actor.memory and actor.memory != length_of(shown):
            raise ValueError(
                f"the baseline has a memory of {actor.memory}, so the agent needs the same; create "
                f"the agent with memory={actor.memory}"
            )
        space = spaces.actions.space
        actor.enter(Stage(axes_to_match(spaces.labels, space), shown, space))
        self._answers: dict[bytes, Floats] | None = None

    @property
    def parts(self) -> int | None:
        """How many parts of an action the baseline chooses separately, or 1 if it chooses jointly.

        The result is None unless the baseline is an agent, a solution, a fit or a tree.
        """
        predictor = self.actor.predictor
        if predictor is None:
            return None
        return len(predictor._policy_at(0).problem.spaces.actions.part_sizes)

    def __getstate__(self) -> State:
        """Leave out the cached answers when the baseline is pickled for a worker process."""
        return vars(self) | {"_answers": self._answers and {}}

    def remembering(self) -> "Baseline":
        """Return a copy that caches the answers of a baseline that does not take batches.

        Such a function is slow, and the copy calls it only once for each state. If the function
        draws at random, each state therefore keeps a single draw. That is good enough for a policy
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
    """A batch of a learner's states, for which the baseline is asked to act.

    The agent may discretize a continuous action space into a grid. If the baseline picks an action
    that is not on that grid, the nearest action on the grid is used.
    """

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
            raise ValueError(
                f"the baseline acts in {own}, but this agent acts in {self.actions.space}; both "
                "must have the same action space"
            )
        # Masks that allow every action are left out, since the baseline and the agent may
        # discretize continuous actions differently, and so have masks of different widths.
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
                f"{len(self.actions):,}; give both the same action_levels and by_part"
            )
        return rows


def _keys(batch: Values) -> list[bytes]:
    """Return the bytes of each row of ``batch``, for use as cache keys.

    Floats are rounded to single precision first, since a replay buffer stores them that way.
    """
    parts: list[Array] = []

    def add(array: Array) -> None:
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        parts.append(np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8))

    each_array(add, batch)
    table = np.hstack(parts)
    return table.view(f"V{table.shape[1]}").ravel().tolist()
