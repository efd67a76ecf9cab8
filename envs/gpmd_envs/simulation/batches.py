"""Batches of states, and the interface of a simulation that steps them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.batches import Values, concatenate, distinct_rows, select, size_of


@dataclass(frozen=True)
class StateBatch:
    values: Values  # The observations.
    # (n, A) flags of the allowed actions. If the actions are vectors of d amounts (``Amounts``),
    # this holds the (n, 6, d) tables of their limits instead. See ``numerics.projection``.
    masks: Any = None
    # The full state behind each observation: either a copy of the environment, or the hidden state
    # of a simulator that has ``observe``. None if the observations are the states.
    envs: Values = None

    def __len__(self) -> int:
        return size_of(self.values)

    def __getitem__(self, rows: Any) -> "StateBatch":
        return StateBatch(
            select(self.values, rows), select(self.masks, rows), select(self.envs, rows)
        )

    @staticmethod
    def joined(parts: Sequence["StateBatch"]) -> "StateBatch":
        if len(parts) == 1:
            return parts[0]
        masks = [part.masks for part in parts]
        shown = [each for each in masks if each is not None]
        if shown:
            allowing_all = (np.ones((len(part), shown[0].shape[1]), bool) for part in parts)
            masks = [y if x is None else x for x, y in zip(masks, allowing_all, strict=True)]
        fields = [(x.values, mask, x.envs) for x, mask in zip(parts, masks, strict=True)]
        return StateBatch(*concatenate(fields))


class Outcome(NamedTuple):
    states: StateBatch
    rewards: Floats
    terminated: Bools
    truncated: Bools  # Set by the environment itself. A wrapper's time limit does not apply.
    costs: Floats  # (n, costs) The values in ``info`` for the simulation's cost keys.


class Simulation(ABC):
    """Steps batches of states. Its results depend on its arguments alone, in any process."""

    # The ``Actions`` object that converts between the environment's actions and the form that a
    # learner stores, such as indices.
    actions: Any
    # If true, a state's random numbers depend on its position in the batch. Two batches then share
    # common random numbers only between states at the same position.
    draws_by_position: ClassVar[bool] = False
    # Whether the state is fully observed, so that equal observations mean equal states.
    shows_its_state = False
    # The arrays of the latest step's ``info``, if the simulation has them.
    info: Mapping[str, Any] = MappingProxyType({})
    most_rollouts: ClassVar[int]  # The largest number of rollouts to run at once.

    @contextmanager
    def running(self) -> Iterator[None]:
        """A context that must be active during calls to ``start``, ``step`` and ``branch``."""
        yield

    @abstractmethod
    def start(self, n: int, seed: int) -> StateBatch: ...

    @abstractmethod
    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        """Take one step from each state.

        ``actions`` has the form that a learner stores, such as indices, and not the values that the
        environment takes. The step may modify ``states`` in place, so call ``branch`` first to keep
        a copy.
        """

    def step_values(self, states: StateBatch, actions: Values, seed: int) -> Outcome:
        """Like ``step``, but ``actions`` holds the values that the environment takes."""
        return self.step(states, self.actions.numbers(actions), seed)

    def branch(self, states: StateBatch, seed: int | None = None) -> StateBatch:
        """Return copies of ``states`` that can be stepped without affecting the originals.

        If ``seed`` is None, each copy draws the same random numbers as its original.
        """
        return states


def distinct(states: StateBatch) -> tuple[StateBatch, Ints]:
    """Remove the duplicate observations from a batch.

    Returns the distinct observations in order of first appearance, and each original row's index
    among them. Duplicates are frequent, because rollouts with common random numbers often reach the
    same discrete states.
    """
    firsts, rows = distinct_rows(states.values, states.masks)
    return StateBatch(states.values, states.masks)[firsts], rows


def derived_seed(*parts: int) -> int:
    """Return a seed for the random stream that the integers ``parts`` identify."""
    return int(np.random.SeedSequence(parts).generate_state(1)[0] >> 1)
