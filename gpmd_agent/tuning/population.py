"""Simulates many candidate settings of a rule's parameters in one batch of a ``Simulator``.

Each candidate has its own block of consecutive rows in the batch, with one row for each run.

A candidate gets only a few dozen runs. With batches that small, the checks and the sums around each
step would take several times as long as the user's own functions. So the candidates share one
batch, and only the user's functions are called block by block. Every block gets the same random
numbers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_agent.actors.base import Stage
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.tuning.actors import RuleActor
from gpmd_envs.numerics.arrays import Array, Bools, Ints
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.simulation.simulator import FunctionSimulation
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.batches import Rows, Values, concatenate, each_array, listed, select, size_of


class Population(RuleActor):
    """Splits a batch into equal blocks of rows, and lets the i-th of ``members`` act in block i."""

    def __init__(self, members: Sequence[RuleActor]) -> None:
        super().__init__(members[0].function, {})
        self.members = members

    def enter(self, stage: Stage) -> None:
        for actor in self.members:
            actor.enter(stage)
        super().enter(stage)

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        try:
            return super().act_on_batch(states, ages)
        except ValueError:
            # Repeat the step member by member, so that the error names the faulty parameters.
            for actor, rows in zip(
                self.members, _blocks(len(ages), len(self.members)), strict=True
            ):
                actor.act_on_batch(states[rows], ages[rows])
            raise

    def _answers(self, observations: Sequence[Any]) -> Sequence[Any]:
        assert isinstance(observations, Rows)
        blocks = _blocks(len(observations), len(self.members))
        if not self.takes_batches:
            each = list(observations)
            pairs = zip(self.members, blocks, strict=True)
            return [answer for actor, rows in pairs for answer in actor._answers(each[rows])]

        def function(batch: Values) -> Values:
            pairs = zip(self.members, blocks, strict=True)
            return concatenate([_copied(x.function(select(batch, rows))) for x, rows in pairs])

        return listed(Batched(function).of_batch(observations.batch))


class BlockSimulation(FunctionSimulation):
    """A simulation that gives the same random numbers to ``blocks`` equal blocks of rows."""

    def __init__(self, env: AnyEnv, actions: Actions, costs: Sequence[str], blocks: int) -> None:
        super().__init__(env, actions, costs)
        self._blocks = blocks
        self._own = own = self.functions
        self._is_restricted = bool(own.mask_function or own.limit_function)
        self._unrestricted: Array | None = None
        self.functions = replace(
            own, start_function=self.start_blocks, step_function=self.step_blocks
        )

    def with_masks(self, values: Values, terminated: Bools | None = None) -> StateBatch:
        """Return the states with their action masks.

        If the simulator has no mask function and no limit function, the masks are the same at every
        step. The previous masks are then reused, because they are slow to build.
        """
        masks = self._unrestricted
        if self._is_restricted or masks is None or len(masks) != size_of(values):
            self._unrestricted = masks = super().with_masks(values, terminated).masks
        return StateBatch(values, masks)

    def start_blocks(self, n: int, rng: np.random.Generator) -> Values:
        return concatenate([self._own.start(n // self._blocks, rng)] * self._blocks)

    def step_blocks(
        self, states: Values, actions: Values, rng: np.random.Generator
    ) -> tuple[Any, ...]:
        function, generator = self._own.step_function, rng.bit_generator
        began = generator.state
        following, rewards, ends, infos = [], [], [], []
        for rows in _blocks(size_of(states), self._blocks):
            generator.state = began
            result = function(select(states, rows), select(actions, rows), rng)
            following.append(_copied(result[0]))
            rewards.append(np.array(result[1]))
            if len(result) > 2:
                flags = False if result[2] is None else np.ravel(result[2])
                ends.append(np.full(len(rewards[0]), flags))
            if len(result) > 3:
                infos.append({key: np.array(each) for key, each in result[3].items()})
        shared = [key for key in infos[0] if all(key in x for x in infos)] if infos else []
        info = {key: np.concatenate([x[key] for x in infos]) for key in shared}
        terminated = np.concatenate(ends) if ends else None
        return concatenate(following), np.concatenate(rewards), terminated, info


def _copied(batch: Values) -> Values:
    """Copy a result of the user's function, which may reuse its arrays for the next block."""
    return batch.copy() if type(batch) is np.ndarray else each_array(np.array, batch)


def _blocks(rows: int, count: int) -> Iterator[slice]:
    size = rows // count
    return (slice(first, first + size) for first in range(0, rows, size))
