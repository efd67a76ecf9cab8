"""Problems whose action space is ``Quantities``, or has a part that is ``Quantities``."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.oracle.projection import ProjectionOracle
from gpmd_agent.problems.base import missing_masks
from gpmd_agent.problems.encoding import Codes
from gpmd_agent.problems.features import Batch, FeatureProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.resizable import ResizableProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import Array, Ints, State
from gpmd_envs.numerics.projection import GROUP
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.copies import silenced
from gpmd_envs.play.randomness import Generators, random_state_kept
from gpmd_envs.play.step_results import reset_of
from gpmd_envs.simulation.simulator import is_simulator
from gpmd_envs.spaces.actions.amounts import Amounts
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.masks import LIMITS_METHOD, MASK, MASKS_METHOD
from gpmd_envs.spaces.limit_tables import Sum
from gpmd_envs.spaces.limits import Limits
from gpmd_envs.spaces.naming import state_in_words
from gpmd_envs.spaces.quantities import ROWS


class QuantityProblem(FeatureProblem):
    """A problem whose actions are ``Quantities``.

    This class is used directly if the amounts are whole numbers, and few enough to list as actions.
    Otherwise the subclass ``AmountProblem`` is used.

    Attributes:
        groups: (d,) For each column of the action's vector, the number of the group that the column
            belongs to in an initial state, or −1 if it is in no group. A group is a discrete part
            of the action, or a sum of amounts that a ``Limit`` bounds.
        sums: Every sum of amounts that a ``Limit`` has bounded in some state so far.
        needs: Which of "action_limits" and "action_masks" the environment gave in training.
    """

    tag = "quantities"
    groups: Ints
    sums: list[Sum]
    needs: list[str]

    @staticmethod
    def of_env(env: gym.Env, spaces: Spaces, objective: Objective) -> "QuantityProblem":
        if not all(isinstance(budget.cost, str) for budget in objective.budgets):
            spaces.actions.require(Use.COST_TABLE)
        problem = _kind(spaces)(spaces, objective, ordinal=True)
        limits, masks_in_info = _first_restrictions(env, spaces)
        problem.groups = limits.tables[0, GROUP].astype(np.int64)
        problem.sums = list(limits.sums)
        problem._note_needs(masks_in_info)
        return problem

    @classmethod
    def restored(cls, content: State, objective: Objective) -> "QuantityProblem":
        spaces = Spaces.restored(content, listed=False)
        problem = _kind(spaces)(spaces, objective, ordinal=True)
        problem.clock.restore(content["clock"])
        problem.add_codes(Codes(*content["codes"]))
        problem.groups = content["groups"]
        problem.sums = [Sum(tuple(columns), weighted) for columns, weighted in content["sums"]]
        problem.needs = list(content["needs"])
        problem.masked = content["masked"]
        return problem

    def state(self) -> State:
        sums = list(map(tuple, self.sums))
        return super().state() | {"groups": self.groups, "sums": sums, "needs": self.needs}

    def attached(self, env: Any, replaced: bool = False) -> "QuantityProblem":
        super().attached(env, replaced)
        masks_in_info = MASKS_METHOD in self.needs and not is_simulator(env)
        if replaced:
            new, masks_in_info = _first_restrictions(env, self.spaces)
            same = {each.columns for each in new.sums}
            taken = {column for columns in same for column in columns}
            self.sums = [x for x in self.sums if x.columns in same or taken.isdisjoint(x.columns)]
            self.note_sums(new.sums)
        self._note_needs(masks_in_info)
        return self

    @property
    def mask_arguments(self) -> Sequence[str]:
        return self.needs

    def given_mask(self, masks: object, limits: object) -> Any:
        """Combine the ``action_masks`` and ``action_limits`` of ``predict`` into one argument.

        If the policy needs both, and no simulator can supply the missing one, a call that gives
        only one of them is refused.
        """
        given = super().given_mask(masks, limits)
        arguments = {MASKS_METHOD: masks, LIMITS_METHOD: limits}
        missing = [name for name in self.needs if arguments[name] is None]
        if given is not None and missing and not self.spaces.masks:
            raise missing_masks("a state", missing)
        return given

    def note(self, values: object, masks: Array | None) -> None:
        """Do nothing, unlike the base class, which infers from a mask that actions are restricted.

        Amounts always come with a mask, because the mask also holds the bounds of their space. So a
        mask does not show that the environment sets any limits.
        """

    def note_sums(self, sums: Iterable[Sum]) -> None:
        self.sums = list(dict.fromkeys([*self.sums, *sums]))

    def _note_needs(self, masks_in_info: bool) -> None:
        self.needs = sorted({*self.spaces.methods, *[MASKS_METHOD] * masks_in_info})
        self.masked = bool(self.needs)


class AmountProblem(QuantityProblem, ResizableProblem):
    """A problem whose action is a vector of amounts, chosen from the convex set of the limits.

    The possible actions are not enumerated, so they have no probabilities.
    """

    rows_key = ROWS

    def __init__(self, spaces: Spaces, objective: Objective, ordinal: bool) -> None:
        super().__init__(spaces, objective, ordinal)
        for key, columns, per_row in spaces.actions.amount_parts:
            if per_row:
                rows = columns.stop - columns.start
                name = "Quantities" if key is None else f"the Quantities {key!r}"
                self._find_rows(rows, f"with per_row=True and {rows} amount(s), {name}")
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

    def _with_rows(self, rows: int) -> "AmountProblem":
        problem: AmountProblem = super()._with_rows(rows)
        problem.needs = self.needs
        return problem


def _first_restrictions(env: gym.Env, spaces: Spaces) -> tuple[Limits, bool]:
    """Reset ``env`` if it may restrict its actions, and return the restrictions at the start.

    The result is the limits in the initial state, and whether the ``info`` of ``reset`` holds a
    mask that applies to these actions.
    """
    given: Any = []
    info: Any = {}
    has_limits = env.has_wrapper_attr(LIMITS_METHOD)
    takes_masks = MASKS_METHOD in spaces.actions.asked_through
    if has_limits or takes_masks:
        with silenced(env), random_state_kept(Generators().of(env)):
            first, info = reset_of(env, 0)
            given = env.get_wrapper_attr(LIMITS_METHOD)() if has_limits else []
    limits = Limits.of(given, spaces.actions.layout, 1, lambda _: state_in_words(first))
    return limits, takes_masks and MASK in info


def _kind(spaces: Spaces) -> type[QuantityProblem]:
    return AmountProblem if isinstance(spaces.actions, Amounts) else QuantityProblem
