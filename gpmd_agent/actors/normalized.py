"""Gives normalized observations to a policy that was trained under a ``VecNormalize``."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from gpmd_agent.actors.base import Actor, ActorWrapper, Query, Seen, Stage
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.batches import Rows, Values


class NormalizingActor(ActorWrapper):
    """Normalizes raw observations before it passes them to the actor ``inner``.

    Args:
        inner: An actor that takes normalized observations.
        own: The ``VecNormalize`` wrappers that the policy was trained under, from the outside in. A
            policy that was loaded without its environment has none, and then uses the wrappers of
            the environment that it acts in.
    """

    def __init__(self, inner: Actor, own: Sequence[Any]) -> None:
        super().__init__(inner)
        # A deep copy of a VecNormalize keeps the normalization statistics but not the environment,
        # so later steps do not change the copy's statistics.
        self._own = deepcopy(own)
        self._normalizers: Sequence[Any] = ()

    def enter(self, stage: Stage) -> None:
        super().enter(replace(stage, is_normalized=False))
        self._normalizers = () if stage.is_normalized else self._own or deepcopy(stage.normalizers)

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        return super().act([(self._normalized(each), mask) for each, mask in seen], ages)

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        return super().act_on_batch(StateBatch(self._normalized(states.values), states.masks), ages)

    def sample(self, query: Query, t: int = 0) -> Floats:
        return super().sample(self._query(query), t)

    def distribution(self, query: Query, t: int = 0) -> Floats:
        return super().distribution(self._query(query), t)

    def _query(self, query: Query) -> Query:
        return _NormalizedQuery(query, self._normalized) if self._normalizers else query

    def _normalized(self, observations: Values) -> Values:
        for normalizer in reversed(self._normalizers):
            observations = normalizer.normalize_obs(observations)
        return observations


class _NormalizedQuery(Query):
    """The states of another query, normalized."""

    def __init__(self, raw: Query, normalized: Callable[[Values], Values]) -> None:
        self.raw = raw
        self.observations = self._rows = Rows(normalized(raw.batch()))
        self.masks = raw.masks
        self.name = raw.name
        self.remedy_for_memory = raw.remedy_for_memory

    def batch(self) -> Values:
        return self._rows.batch

    def read(self, reader: Reader) -> Observations:
        return reader.read_each(list(self._rows), self.masks)

    def rows_for(self, actions: Sequence[Any], whose: str) -> Floats:
        return self.raw.rows_for(actions, whose)

    def rows_for_predicted(self, actions: Values, whose: str) -> Floats:
        return self.raw.rows_for_predicted(actions, whose)

    def rows_from(self, table: Floats, reader: Reader) -> Floats:
        return self.raw.rows_from(table, reader)
