"""Problems whose actions are ``Quantities``."""

from collections.abc import Sequence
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
from gpmd_envs.spaces.limits import Limits, state_in_words


class QuantityProblem(FeatureProblem):
    """By itself, one whose few whole amounts are listed.

    Attributes:
        groups: (d,) The sum of several that each amount is in at the start, or −1.
        usual_limits: The mask that stands for the limits, if all states so far had the same.
    """

    tag = "quantities"
    groups: Ints
    usual_limits: Array | None = None

    @staticmethod
    def of_env(env: gym.Env, spaces: Spaces, objective: Objective) -> "QuantityProblem":
        if not all(isinstance(budget.cost, str) for budget in objective.budgets):
            spaces.actions.require(Use.COST_TABLE)
        problem = _kind(spaces)(spaces, objective, ordinal=True)
        given = []
        if env.has_wrapper_attr("action_limits"):
            with silenced(env), random_state_kept(Generators().of(env)):
                first = env.reset(seed=0)[0]
                given = env.get_wrapper_attr("action_limits")()
        limits = Limits.of(given, spaces.actions.space, 1, lambda _: state_in_words(first))
        problem.groups = limits.tables[0, GROUP].astype(np.int64)
        problem.usual_limits = spaces.actions.masks_of(given, 1)
        return problem

    @classmethod
    def restored(cls, content: State, objective: Objective) -> "QuantityProblem":
        spaces = Spaces.restored(content, listed=False)
        problem = _kind(spaces)(spaces, objective, ordinal=True)
        problem.clock.restore(content["clock"])
        problem.groups = content["groups"]
        problem.usual_limits = content["usual_limits"]
        return problem

    def state(self) -> State:
        return super().state() | {"groups": self.groups, "usual_limits": self.usual_limits}

    def note(self, values: object, masks: Array | None) -> None:
        if self.usual_limits is not None and np.any(masks != self.usual_limits):
            self.usual_limits = None

    def assumed_mask(self) -> Array | None:
        if self.spaces.masks:  # The simulator is there to be asked.
            return None
        if self.usual_limits is None:
            raise ValueError(
                "this policy's limits depend on the state, so it needs action_limits=, or else "
                "to be loaded with its Simulator"
            )
        return self.usual_limits[0]


class AmountProblem(QuantityProblem):
    """The amounts are chosen as a point of a convex set."""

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


def _kind(spaces: Spaces) -> type[QuantityProblem]:
    return AmountProblem if isinstance(spaces.actions, Amounts) else QuantityProblem
