"""Batches of states, and the interface of a simulation that steps them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.batches import Values, concatenate, distinct_rows, select, size_of


@dataclass(frozen=True)
class StateBatch:
    values: Any  # The observations.
    masks: Any = None  # (n, A) flags; or for amounts that are not listed, their limits' tables.
    # What the observations hide: a copy of an environment for each, or a simulator's own states.
    envs: Any = None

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
    truncated: Bools  # By the environment itself. A wrapper's time limit does not apply.
    costs: Floats  # (n, costs) The entries of ``info`` that were asked for.


class Simulation(ABC):
    """Steps batches of states. Its results depend on its arguments alone, in any process."""

    actions: Any  # The class of ``Actions`` that numbers them.
    # Whether two batches only get common random numbers if their rows line up.
    draws_by_position: ClassVar[bool] = False
    # Whether equal observations are equal states, with nothing hidden.
    shows_its_state = False
    most_rollouts: ClassVar[int]  # To have under way at once.

    @contextmanager
    def running(self) -> Iterator[None]:
        """Surrounds the calls below."""
        yield

    @abstractmethod
    def start(self, n: int, seed: int) -> StateBatch: ...

    @abstractmethod
    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        """``actions`` are numbers. It may use ``states`` up, so ``branch`` off any to keep."""

    def step_values(self, states: StateBatch, actions: Values, seed: int) -> Outcome:
        """As ``step``, with the actions as the environment takes them."""
        return self.step(states, self.actions.numbers(actions), seed)

    def branch(self, states: StateBatch, seed: int | None = None) -> StateBatch:
        """The same states, to go on apart. With no ``seed``, they draw the same random numbers."""
        return states


def distinct(states: StateBatch) -> tuple[StateBatch, Ints]:
    """The observations without repeats, in the order that they first come, and the row of each.

    Rollouts on common random numbers meet the same discrete states again and again.
    """
    firsts, rows = distinct_rows(states.values, states.masks)
    return StateBatch(states.values, states.masks)[firsts], rows


def derived_seed(*parts: int) -> int:
    """A seed for the stream that ``parts`` name."""
    return int(np.random.SeedSequence(parts).generate_state(1)[0] >> 1)
