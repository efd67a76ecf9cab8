"""The user's own function as an actor."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpmd_agent.actors.base import Actor, Query, Seen, Stage
from gpmd_agent.actors.distributions import read_distributions
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.batches import Rows, Values, listed

# If the function returns one of these types, the checked action is cached. These types are
# hashable, and are never probabilities.
_WHOLE = {int, bool, np.int64, np.int32, np.bool_}
# The cache of checked actions is cleared once it has this many entries.
_MOST_REMEMBERED = 10_000


class FunctionActor(Actor):
    """A function from one observation to an action, or to a probability for each action.

    The function does not see the masks, so a forbidden action is replaced by an allowed action.
    """

    def __init__(self, function: Callable[[Any], Any], role: str = "policy") -> None:
        super().__init__(role)
        self.function = function
        self.takes_batches = isinstance(function, Batched)
        self._axes: Axes | None = None
        # A cache of the action for each pair of an integer answer and a mask. Checking an answer
        # takes longer than the step of a simple environment, and the same few answers recur.
        self._remembered: dict[tuple[Any, bytes | None], int] = {}

    def enter(self, stage: Stage) -> None:
        super().enter(stage)
        self._axes = stage.axes
        self._remembered = {}

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        answers = self._answers([observation for observation, _ in seen])
        mask = seen[0][1]
        is_plain = len(seen) == 1 and type(answers[0]) in _WHOLE
        if is_plain and (mask is None or (type(mask) is np.ndarray and mask.itemsize == 1)):
            key = answers[0], None if mask is None else mask.tobytes()
            return [self._remembered[key]] if key in self._remembered else self._new(key, seen)
        mixed = self._axes and read_distributions(answers, self._axes)
        if not mixed:
            return self._allowed(answers, seen)
        each = self.actions.each_mask_bytes([mask for _, mask in seen], len(seen))
        return list(map(self.actions.value, self._drawn(*mixed, self.actions.stacked_masks(each))))

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        answers = self._answers(Rows(states.values))
        mixed = self._axes and read_distributions(answers, self._axes)
        if not mixed:
            return self._allowed_batch(answers, states)
        return self.actions.stack(self._drawn(*mixed, states.masks))

    def sample(self, query: Query, t: int = 0) -> Floats:
        answers = self._answers(query.observations)
        mixed = self._axes and read_distributions(answers, self._axes)
        if not mixed:
            return query.rows_for(answers, self.whose)
        actions, probabilities = mixed
        used = np.flatnonzero(probabilities.any(axis=0))
        return probabilities[:, used] @ query.rows_for([actions[i] for i in used], self.whose)

    def _new(self, key: tuple[Any, bytes | None], seen: Sequence[Seen]) -> list[Any]:
        """Check the function's answer ``key[0]``, and return its action in a list.

        The action is cached only if it is an int, since the caller could modify a mutable action.
        """
        actions = self._allowed([key[0]], seen)
        if len(self._remembered) >= _MOST_REMEMBERED:
            self._remembered.clear()
        if isinstance(actions[0], int):
            self._remembered[key] = actions[0]
        return actions

    def _answers(self, observations: Sequence[Any]) -> Sequence[Any]:
        if isinstance(self.function, Batched):
            return listed(self.function.of_each(observations))
        return list(map(self.function, observations))

    def _drawn(self, named: list[Any], probabilities: Floats, masks: Array | None) -> Array:
        """Draw one action from each row of ``probabilities``, and return the actions' indices.

        ``named`` has the action that each column of ``probabilities`` stands for.
        """
        actions = self.actions
        used = np.flatnonzero(probabilities.any(axis=0))
        columns = actions.numbers(actions.checked([named[i] for i in used], None, None, self.whose))
        table = np.zeros((len(probabilities), len(actions)))
        np.add.at(table.T, columns, probabilities[:, used].T)
        if masks is not None:
            table = actions.nearest_allowed(table, masks)
        return actions.drawn(table, self.rng.random)
