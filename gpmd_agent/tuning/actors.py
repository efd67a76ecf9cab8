"""The user's rule with given parameters, as an actor."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpmd_agent.actors.base import Query, Seen, Stage
from gpmd_agent.actors.distributions import read_distributions
from gpmd_agent.actors.functions import FunctionActor
from gpmd_agent.problems.matching import Matching
from gpmd_agent.readers.label_index import LabelActions
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.actions.masks import LIMITS_METHOD, MASKS_METHOD, Restrictions
from gpmd_envs.spaces.batches import Rows, Values

Rule = Callable[..., Any]


class RuleActor(FunctionActor):
    """A user's parametric policy function (a *rule*), with its parameters filled in.

    A search tries parameters that the rule's author never had in mind. So amounts that break a
    limit are moved to the nearest allowed amounts, whereas ``FunctionActor`` raises an error.

    Args:
        rule: The user's function, which may be batched.
        parameters: The rule's keyword arguments.
        own: The state and action labels of the environment or model that the rule was written for,
            or None if it has no labels. If the rule acts where the labels differ, or are in another
            order, its observations and actions are translated.
        role: The name of the user's argument, for error messages.

    Attributes:
        given: Which of ``action_masks`` and ``action_limits`` an environment has given the actor.
    """

    def __init__(
        self, rule: Rule, parameters: Mapping[str, Any], own: Axes | None = None, role: str = "rule"
    ) -> None:
        is_batched = isinstance(rule, Batched)
        function = partial(rule.function if isinstance(rule, Batched) else rule, **parameters)
        super().__init__(Batched(function) if is_batched else function, role)
        self.whose = f"with {in_words(parameters):.200}, {self.whose}"
        self.given = set[str]()
        self._own = own
        self._matching: Matching | None = None

    def enter(self, stage: Stage) -> None:
        super().enter(stage)
        matching = self._own and stage.axes and Matching(self._own, stage.axes)
        self._matching = matching if matching and not matching.same else None

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        mask = seen[0][1]
        if mask is not None:
            limits, mask = mask if type(mask) is Restrictions else (None, mask)
            self.given.update([LIMITS_METHOD] * bool(limits) + [MASKS_METHOD] * (mask is not None))
        if self._matching is None:
            return super().act(seen, ages)
        observations, masks = zip(*seen, strict=True)
        flags = self.actions.stacked_masks(self.actions.each_mask_bytes(masks, len(seen)))
        table = self._translated(self._matching, observations, flags)
        return list(map(self.actions.value, self.actions.drawn(table, self.rng.random)))

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        if self._matching is None:
            return super().act_on_batch(states, ages)
        table = self._translated(self._matching, list(Rows(states.values)), states.masks)
        return self.actions.stack(self.actions.drawn(table, self.rng.random))

    def sample(self, query: Query, t: int = 0) -> Floats:
        if self._matching is None:
            return super().sample(query, t)
        return self._translated(self._matching, query.observations, query.masks)

    def own_table(self, observations: Sequence[Any], masks: Array | None) -> Floats:
        """Return the rule's (n, actions) probabilities, without translating any labels.

        The observations, the masks and the result all use the state and action labels that the rule
        was written for.
        """
        own = self._own
        assert own is not None
        by_position = own.naming is Naming.POSITIONS
        actions = LabelActions(range(len(own.actions)) if by_position else own.actions)
        answers = self._answers(observations)
        table = np.zeros((len(answers), len(actions)))
        mixed = read_distributions(answers, own)
        if mixed:
            np.add.at(table.T, list(map(actions.number_of, mixed[0])), mixed[1].T)
        else:
            table[np.arange(len(table)), list(map(actions.number_of, answers))] = 1.0
        return table if masks is None else actions.nearest_allowed(table, masks)

    def _translated(self, matching: Matching, shown: Sequence[Any], masks: Array | None) -> Floats:
        """Return the rule's (n, actions) probabilities where states or actions have other labels.

        The observations ``shown`` and the ``masks`` come from an environment, a model or a log
        whose labels differ from those that the rule was written for. The result has a column for
        each of the actions there.
        """
        observations = list(map(matching.observation, shown))
        table = self.own_table(observations, None if masks is None else matching.own_masks(masks))
        for number in np.flatnonzero(table.any(axis=0)).tolist():
            if matching.source.naming is not Naming.LOGGED:
                # This raises an error if the environment or model does not have the action.
                matching.action(number)
        return matching.in_source_columns(table)

    def _allowed(self, actions: Sequence[Any], seen: Sequence[Seen]) -> list[Any]:
        kind = self.actions

        def masks() -> Array | None:
            return kind.stacked_masks([None if x is None else kind.mask_bytes(x) for _, x in seen])

        return super()._allowed(kind.within_limits(actions, masks, self.whose), seen)

    def _allowed_batch(self, actions: Sequence[Any], states: StateBatch) -> Values:
        moved = self.actions.within_limits(actions, lambda: states.masks, self.whose)
        return super()._allowed_batch(moved, states)


def require_takes(rule: object, parameters: Mapping[str, Any]) -> None:
    """Raise ``TypeError`` unless ``rule`` can be called with an observation and ``parameters``."""
    if not callable(rule):
        raise TypeError(
            f"rule must be a function of an observation and its parameters, got {rule!r:.80}"
        )
    try:
        signature = inspect.signature(rule.function if isinstance(rule, Batched) else rule)
    except ValueError:  # A compiled function may have no signature.
        return
    try:
        signature.bind(None, **parameters)
    except TypeError as error:
        raise TypeError(
            f"the rule takes {signature}, and cannot be called with an observation and the "
            f"parameters {', '.join(parameters)}: {error}"
        ) from None


def in_words(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value_in_words(value)}" for name, value in parameters.items())


def value_in_words(value: Any) -> str:
    if np.ndim(value):
        return f"[{', '.join(map(value_in_words, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
