"""Problems whose action picks one of the observation's rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gpmd_agent.problems.features import FeatureProblem, NetworkProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.resizable import ResizableProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.actions.listed import CandidateActions
from gpmd_envs.spaces.candidates import CANDIDATES


class CandidateProblem(ResizableProblem):
    """A problem whose action picks one row of the observation.

    The network's inputs are the encoded observation, followed by a flag for each row that says
    whether the row is present.
    """

    tag = "candidates"
    rows_key = CANDIDATES
    row_inputs: Ints
    context_inputs: Ints

    def __init__(
        self, spaces: Spaces, objective: Objective, ordinal: bool = True, image: bool = False
    ) -> None:
        super().__init__(spaces, objective, ordinal=True)
        rows = len(spaces.actions)
        self._find_rows(rows, f"Candidates({rows})")
        self.width += rows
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
        mean[self.row_inputs], std[self.row_inputs] = NetworkProblem.input_scales(self, rows)
        mean[flags] = 0.0
        std[flags] = 1.0
        return mean, std


def network_problem(spaces: Spaces, objective: Objective, features: object) -> FeatureProblem:
    """Choose the problem for a network's estimator. ``features`` is the ``Network``'s argument."""
    if not isinstance(spaces.actions, CandidateActions):
        return FeatureProblem.of(spaces, objective, features)
    if features is not None:
        raise ValueError(
            "the network for Candidates takes no features; leave features= out, and compute the "
            "features in each candidate's row of the observation"
        )
    return CandidateProblem(spaces, objective)
