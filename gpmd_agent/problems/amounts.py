"""Problems whose actions are ``Quantities``."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.oracle.projection import ProjectionOracle
from gpmd_agent.problems.features import Batch, FeatureProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import Array, Ints, State
from gpmd_envs.numerics.projection import GROUP
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.copies import silenced
from gpmd_envs.play.randomness import Generators, random_state_kept
from gpmd_envs.spaces.actions.amounts import Amounts
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.limits import Limits, state_in_words, sums_in


class QuantityProblem(FeatureProblem):
    """A problem whose actions are ``Quantities``.

    This class is used directly if the amounts are whole numbers, and few enough to list as actions.
    Otherwise the subclass ``AmountProblem`` is used.

    Attributes:
        groups: (d,) For each amount, the number of the limited sum of several amounts that contains
            it in a first state, or −1 if no such sum does.
        sums: The columns of each sum that a limit has bounded in any state so far.
    """

    tag = "quantities"
    groups: Ints
    sums: list[tuple[int, ...]]

    @staticmethod
    def of_env(env: gym.Env, spaces: Spaces, objective: Objective) -> "QuantityProblem":
        if not all(isinstance(budget.cost, str) for budget in objective.budgets):
            spaces.actions.require(Use.COST_TABLE)
        problem = _kind(spaces)(spaces, objective, ordinal=True)
        problem.groups = _first_groups(env, spaces)
        problem.sums = sums_in(problem.groups.tolist())
        return problem

    @classmethod
    def restored(cls, content: State, objective: Objective) -> "QuantityProblem":
        spaces = Spaces.restored(content, listed=False)
        problem = _kind(spaces)(spaces, objective, ordinal=True)
        problem.clock.restore(content["clock"])
        problem.groups = content["groups"]
        problem.sums = list(map(tuple, content["sums"]))
        problem.masked = content["masked"]
        return problem

    def state(self) -> State:
        return super().state() | {"groups": self.groups, "sums": self.sums}

    def attached(self, env: Any, replaced: bool = False) -> "QuantityProblem":
        super().attached(env, replaced)
        self.masked = bool(self.spaces.declared)  # Limits only come from action_limits().
        if replaced:
            new = sums_in(_first_groups(env, self.spaces).tolist())
            taken = {column for columns in new for column in columns}
            self.sums = [x for x in self.sums if x in new or taken.isdisjoint(x)]
            self.note_sums(new)
        return self

    def note(self, values: object, masks: Array | None) -> None:
        """Do nothing. Amounts always have a mask for their bounds, so it is no sign of limits."""

    def note_sums(self, sums: Iterable[tuple[int, ...]]) -> None:
        self.sums = list(dict.fromkeys([*self.sums, *sums]))


class AmountProblem(QuantityProblem):
    """A problem whose amounts are not listed, but chosen as a point of a convex set."""

    def __init__(self, spaces: Spaces, objective: Objective, ordinal: bool) -> None:
        super().__init__(spaces, objective, ordinal)
        self.recent = self._batch(np.zeros((0, self.width)), None)

    def batch(self, observations: Sequence[Observation]) -> Batch:
        if not observations:
            return self._batch(np.zeros((0, self.width)), None)
        keys, masks = zip(*observations, strict=True)
        values = self.observations.checked_batch(keys)
        return self.batch_of_values(values, self.spaces.actions.stacked_masks(masks))

    def batch_of_values(self, values: object, masks: Array | None) -> Batch:
        return self._batch(self.encoder.encode(values), masks)

    def _batch(self, inputs: Array, masks: Array | None) -> Batch:
        oracle: Any = ProjectionOracle(self.spaces.actions.limits(masks, len(inputs)))
        return Batch(inputs, oracle)


def _first_groups(env: gym.Env, spaces: Spaces) -> Ints:
    """Return the (d,) number of each amount's limited sum, or −1, in a first state of ``env``."""
    given = []
    if env.has_wrapper_attr("action_limits"):
        with silenced(env), random_state_kept(Generators().of(env)):
            first = env.reset(seed=0)[0]
            given = env.get_wrapper_attr("action_limits")()
    limits = Limits.of(given, spaces.actions.space, 1, lambda _: state_in_words(first))
    return limits.tables[0, GROUP].astype(np.int64)


def _kind(spaces: Spaces) -> type[QuantityProblem]:
    return AmountProblem if isinstance(spaces.actions, Amounts) else QuantityProblem
