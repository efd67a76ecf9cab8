"""The user's own function as an actor."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpmd_agent.actors.base import Actor, Query, Seen, Stage
from gpmd_agent.actors.distributions import read_distributions
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.batches import Rows, Values, drawn, listed


class FunctionActor(Actor):
    """A function from one observation to an action, or to a probability for each action."""

    def __init__(self, function: Callable[[Any], Any], role: str = "policy") -> None:
        super().__init__(role)
        self.function = function
        self.takes_batches = isinstance(function, Batched)
        self._axes: Axes | None = None

    def enter(self, stage: Stage) -> None:
        super().enter(stage)
        self._axes = stage.axes

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        answers = self._answers([observation for observation, _ in seen])
        return self._checked(self._drawn(answers), seen)

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        actions = self._drawn(self._answers(Rows(states.values)))
        return self.actions.checked(actions, states.masks, states.values, self.whose)

    def sample(self, query: Query, t: int = 0) -> Floats:
        answers = self._answers(query.observations)
        mixed = self._axes and read_distributions(answers, self._axes)
        if not mixed:
            return query.rows_for(answers, self.whose)
        actions, probabilities = mixed
        used = np.flatnonzero(probabilities.any(axis=0))
        return probabilities[:, used] @ query.rows_for([actions[i] for i in used], self.whose)

    def _answers(self, observations: Sequence[Any]) -> Sequence[Any]:
        if isinstance(self.function, Batched):
            return listed(self.function.of_each(observations))
        return list(map(self.function, observations))

    def _drawn(self, answers: Sequence[Any]) -> Sequence[Any]:
        """An action for each answer: the answer itself, or a draw from its probabilities."""
        mixed = self._axes and read_distributions(answers, self._axes)
        if not mixed:
            return answers
        actions, probabilities = mixed
        count = len(probabilities)
        return [actions[i] for i in drawn(probabilities, np.arange(count), self.rng.random(count))]
