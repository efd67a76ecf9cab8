"""Problems whose action picks one of the observation's rows."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State
from gpmd_envs.spaces.actions.listed import CandidateActions
from gpmd_envs.spaces.actions.masks import MASK
from gpmd_envs.spaces.candidates import CANDIDATES, Candidates
from gpmd_envs.spaces.index import Index


class CandidateProblem(FeatureProblem):
    """A problem whose action picks one row of the observation.

    The network's inputs are the encoded observation, followed by a flag for each row that says
    whether the row is present.

    Attributes:
        row_inputs: (rows, features) The positions of each candidate's features among the inputs.
        context_inputs: The positions of the rest of the observation among the inputs.
    """

    tag = "candidates"

    def __init__(
        self, spaces: Spaces, objective: Objective, ordinal: bool = True, image: bool = False
    ) -> None:
        super().__init__(spaces, objective, ordinal=True)
        space = self.observations.space
        rows = len(spaces.actions)
        box = space.spaces.get(CANDIDATES) if isinstance(space, gym.spaces.Dict) else space
        if not (isinstance(box, gym.spaces.Box) and len(box.shape) == 2 and box.shape[0] == rows):
            raise ValueError(
                f"Candidates({rows}) need a Box of shape ({rows}, features) as the observation, or "
                f"a Dict with that under {CANDIDATES!r}; got {space}"
            )
        parts = self.encoder.parts or {CANDIDATES: self.encoder}
        owners = np.repeat(list(parts), [part.width for part in parts.values()])
        self.row_inputs: Ints = np.flatnonzero(owners == CANDIDATES).reshape(box.shape)
        self.context_inputs: Ints = np.flatnonzero((owners != CANDIDATES) & (owners != MASK))
        self.width += rows
        self._resized: dict[int, tuple[Spaces, CandidateProblem]] = {}
        self.recent = self.recent._replace(inputs=np.zeros((0, self.width)))

    def encoded(self, values: Any, masks: Bools | None) -> Floats:
        inputs = self.encoder.encode(values)
        present = np.ones((len(inputs), len(self.row_inputs)), bool) if masks is None else masks
        return np.hstack([inputs, present | ~present.any(axis=1, keepdims=True)])

    def inputs(self, key: Hashable, mask: bytes | None) -> Floats:
        masks = None if mask is None else np.frombuffer(mask, bool)[None]
        return self.encoded(self.observations.checked_batch([key]), masks)[0]

    def observations_of(self, inputs: Floats) -> Any:
        return super().observations_of(inputs[:, : self.encoder.width])

    def input_scales(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Give all candidate rows the same scales, computed from the rows that are present."""
        mean, std = super().input_scales(inputs)
        flags = slice(self.encoder.width, None)
        rows = inputs[:, self.row_inputs][inputs[:, flags] > 0]
        mean[self.row_inputs], std[self.row_inputs] = super().input_scales(rows)
        mean[flags] = 0.0
        std[flags] = 1.0
        return mean, std

    def sized_for(self, observation: object) -> "CandidateProblem":
        rows = self._rows_in(observation)
        if rows == len(self.row_inputs):
            return self
        if rows not in self._resized or self._resized[rows][0] is not self.spaces:
            self._resized[rows] = self.spaces, self._with_rows(rows)
        return self._resized[rows][1]

    def __getstate__(self) -> State:
        return super().__getstate__() | {"_resized": {}}

    def _rows_in(self, observation: Any) -> int:
        """Return the number of candidate rows in an observation or a batch.

        If the observation has an unexpected shape, return this problem's own number of rows.
        """
        if isinstance(observation, list) and observation and isinstance(observation[0], Mapping):
            observation = [each.get(CANDIDATES) for each in observation]
        elif isinstance(observation, Mapping):
            observation = observation.get(CANDIDATES)
        try:
            shape = np.shape(observation)
        except ValueError:
            raise ValueError(
                "the observations of a batch must have equally many candidates, each with the same "
                "features; call predict for each observation, or pad and mask the shorter ones"
            ) from None
        fits = len(shape) in (2, 3) and shape[-1] == self.row_inputs.shape[1] and shape[-2]
        return shape[-2] if fits else len(self.row_inputs)

    def _with_rows(self, rows: int) -> "CandidateProblem":
        """The same problem with another number of candidates."""
        space = self.observations.space

        def resized(name: str, part: Any) -> gym.Space:
            if name == MASK:
                return gym.spaces.MultiBinary(rows)
            if name != CANDIDATES:
                return part
            low, high = (
                np.tile(x, (rows, 1)) for x in (part.low.min(axis=0), part.high.max(axis=0))
            )
            return gym.spaces.Box(low, high, dtype=part.dtype)

        if isinstance(space, gym.spaces.Dict):
            space = gym.spaces.Dict([(name, resized(name, part)) for name, part in space.items()])
        else:
            space = resized(CANDIDATES, space)
        spaces = Spaces(Index(space, "observation"), CandidateActions(Candidates(rows)))
        if self.spaces.masks:
            functions = self.spaces.masks.__self__.functions  # type: ignore[attr-defined]
            spaces = replace(spaces, masks=replace(functions, actions=spaces.actions).masks)
        # A policy needs only the number of the budgets, and their tables may be for the old rows.
        budgets = [replace(budget, cost="", _axes=None) for budget in self.objective.budgets]
        problem = CandidateProblem(spaces, replace(self.objective, budgets=budgets))
        problem.masked = self.masked
        return problem


def network_problem(spaces: Spaces, objective: Objective, features: object) -> FeatureProblem:
    """Choose the problem for a network's estimator. ``features`` is the ``Network``'s argument."""
    if not isinstance(spaces.actions, CandidateActions):
        return FeatureProblem.of(spaces, objective, features)
    if features is not None:
        raise ValueError("the network for Candidates takes no features; compute them in the rows")
    return CandidateProblem(spaces, objective)
