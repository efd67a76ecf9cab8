"""Problems whose observation has one row of features for each item, such as each shop."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.encoding import Codes
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import Bools, Ints, State
from gpmd_envs.spaces.actions.masks import MASK
from gpmd_envs.spaces.index import Index


class ResizableProblem(FeatureProblem):
    """A problem whose policy can act on more or fewer items than it was trained with.

    The observation has one row of features for each item, such as a candidate or a shop.

    A subclass calls ``_find_rows`` if its observations have rows. Its actions must then have the
    method ``with_rows``.

    Attributes:
        rows_key: The key of the rows in a ``Dict`` observation.
        row_inputs: (rows, features) The positions of each row's features among the network's
            inputs, or None if the observation has no rows.
        context_inputs: The positions of the rest of the observation among the inputs, or None if
            the observation has no rows.
    """

    rows_key: ClassVar[str]
    row_inputs: Ints | None = None
    context_inputs: Ints | None = None
    _resized: dict[int, tuple[Spaces, "ResizableProblem"]]

    def sized_for(self, observation: object) -> "ResizableProblem":
        if self.row_inputs is None:
            return self
        own, features = self.row_inputs.shape
        shape = self._shape_of_rows(observation)
        # An unexpected shape is not an error here. ``Reader`` raises that error when it reads the
        # observation.
        rows = shape[-2] if len(shape) in (2, 3) and shape[-1] == features else 0
        if rows in (0, own):
            return self
        if rows not in self._resized or self._resized[rows][0] is not self.spaces:
            self._resized[rows] = self.spaces, self._with_rows(rows)
        return self._resized[rows][1]

    @property
    def codable(self) -> Bools:
        """For each network input, whether ``add_codes`` may add a one-hot encoding of its values.

        If the observation has a row of features for each item, those features never qualify.
        """
        if self.context_inputs is None:
            return super().codable
        flags = np.zeros(self.width, bool)
        flags[self.context_inputs] = super().codable[self.context_inputs]
        return flags

    def add_codes(self, codes: Codes) -> None:
        super().add_codes(codes)
        if self.context_inputs is not None:
            added = np.arange(self.width)[self.encoder.coded]
            self.context_inputs = np.append(self.context_inputs, added)
            self._resized = {}

    @property
    def context_codes(self) -> Codes:
        """The one-hot encodings that were added for some inputs, indexed within ``context_inputs``.

        ``context_inputs`` are the inputs that belong to no item. An index into them stays the same
        if the number of items changes.
        """
        assert self.context_inputs is not None
        codes = self.encoder.codes
        return codes._replace(columns=self.context_inputs.searchsorted(codes.columns))

    def __getstate__(self) -> State:
        return super().__getstate__() | {"_resized": {}}

    def _find_rows(self, rows: int, actions: str) -> None:
        """Set ``row_inputs`` and ``context_inputs``, for an observation with ``rows`` rows.

        If the observation space has no such rows, an error is raised. ``actions`` describes the
        action space for that error's message.
        """
        space, key = self.observations.space, self.rows_key
        box = space.spaces.get(key) if isinstance(space, gym.spaces.Dict) else space
        if not (isinstance(box, gym.spaces.Box) and len(box.shape) == 2 and box.shape[0] == rows):
            raise ValueError(
                f"{actions} need a Box of shape ({rows}, features) as the observation, or a Dict "
                f"with that under {key!r}; got {space}"
            )
        parts = self.encoder.parts or {key: self.encoder}
        owners = np.repeat(list(parts), [part.width for part in parts.values()])
        self.row_inputs = np.flatnonzero(owners == key).reshape(box.shape)
        self.context_inputs = np.flatnonzero((owners != key) & (owners != MASK))
        self._resized = {}

    def _shape_of_rows(self, observation: Any) -> tuple[int, ...]:
        key = self.rows_key
        if isinstance(observation, list) and observation and isinstance(observation[0], Mapping):
            observation = [each.get(key) for each in observation]
        elif isinstance(observation, Mapping):
            observation = observation.get(key)
        try:
            return np.shape(observation) or ()  # A Tuple space has the shape None.
        except ValueError:
            raise ValueError(
                f"the observations of a batch must have equally many {key}, each with the same "
                "features; call predict for each observation, or pad the shorter ones and forbid "
                "the actions of the added rows"
            ) from None

    def _with_rows(self, rows: int) -> Any:
        """Return a copy of this problem for ``rows`` items, for acting but not for learning."""
        actions = self.spaces.actions.with_rows(rows)
        observations = Index(self._observed_with(rows), "observation")
        spaces = Spaces(observations, actions, methods=self.spaces.methods)
        if self.spaces.masks:
            simulation = self.spaces.masks.__self__  # type: ignore[attr-defined]
            spaces = replace(spaces, masks=simulation.for_actions(actions).masks)
        # To act, a policy needs only to know how many budgets there are. Their cost tables are
        # dropped, since the tables may fit only the old number of rows.
        budgets = [replace(budget, cost="", _axes=None) for budget in self.objective.budgets]
        problem = type(self)(spaces, replace(self.objective, budgets=budgets), ordinal=True)
        problem.masked = self.masked
        assert problem.context_inputs is not None
        codes = self.context_codes
        problem.add_codes(codes._replace(columns=problem.context_inputs[codes.columns]))
        return problem

    def _observed_with(self, rows: int) -> gym.Space:
        def resized(name: str, part: Any) -> gym.Space:
            if name == MASK:
                return gym.spaces.MultiBinary(rows)
            if name != self.rows_key:
                return part
            low, high = (
                np.tile(x, (rows, 1)) for x in (part.low.min(axis=0), part.high.max(axis=0))
            )
            return gym.spaces.Box(low, high, dtype=part.dtype)

        space = self.observations.space
        if isinstance(space, gym.spaces.Dict):
            return gym.spaces.Dict([(name, resized(name, part)) for name, part in space.items()])
        return resized(self.rows_key, space)
