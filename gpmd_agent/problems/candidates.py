"""Problems whose observation has one row for each candidate, and whose action picks one."""

from collections.abc import Hashable

import numpy as np

from gpmd_agent.problems.features import FeatureProblem, NetworkProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.resizable import ResizableProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.actions.listed import CandidateActions
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.candidates import CANDIDATES


class CandidateProblem(ResizableProblem):
    """A problem whose action picks a candidate. The observation has one row for each candidate.

    The network's inputs are the encoded observation, followed by a flag for each candidate that
    says whether the candidate is present, which means that the action mask allows it.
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

    def encoded(self, values: Values, masks: Bools | None) -> Floats:
        inputs = self.encoder.encode(values)
        present = np.ones((len(inputs), len(self.row_inputs)), bool) if masks is None else masks
        return np.hstack([inputs, present | ~present.any(axis=1, keepdims=True)])

    def inputs(self, key: Hashable, mask: bytes | None) -> Floats:
        masks = None if mask is None else np.frombuffer(mask, bool)[None]
        return self.encoded(self.observations.checked_batch([key]), masks)[0]

    def observations_of(self, inputs: Floats) -> Values:
        return super().observations_of(inputs[:, : self.encoder.width])

    def input_scales(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the spread of each input, for the network's normalization.

        All candidates share the same mean and spread for a feature, computed from the candidates
        that are present. The flags that mark the present candidates are left unscaled.
        """
        mean, std = super().input_scales(inputs)
        flags = slice(self.encoder.width, None)
        rows = inputs[:, self.row_inputs][inputs[:, flags] > 0]
        mean[self.row_inputs], std[self.row_inputs] = NetworkProblem.input_scales(self, rows)
        mean[flags] = 0.0
        std[flags] = 1.0
        return mean, std


def network_problem(spaces: Spaces, objective: Objective, features: object) -> FeatureProblem:
    """Make the problem for a ``Network`` evaluator, given that evaluator's ``features``."""
    if not isinstance(spaces.actions, CandidateActions):
        return FeatureProblem.of(spaces, objective, features)
    if features is not None:
        raise ValueError(
            "the network for Candidates takes no features; leave features= out, and compute the "
            "features in each candidate's row of the observation"
        )
    return CandidateProblem(spaces, objective)
