"""The architectures of the two networks that learn actions made of numeric amounts.

One network gives the dual variable ξ, and the other gives the state values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.qfunctions.scaled import Normalization, ScaledNetwork
from gpmd_agent.qfunctions.sets import RowOutputs, RowSums
from gpmd_agent.qfunctions.trend import TrendNetwork
from gpmd_envs.numerics.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class AmountNetworks:
    """Builds the policy's network and the state-value network, for actions of numeric amounts.

    The policy's network gives the dual variable ξ, from which the action follows. Its inputs are
    the problem's inputs, followed by a one-hot code of each discrete part of the action.

    An observation may be a table with a row for each of several similar items, such as shops.
    Inputs or outputs that mean the same for different rows are of one *kind*, and share their
    weights and scales. The kinds are numbered in a way that does not depend on the number of rows.
    """

    problem: AmountProblem
    hidden: Sequence[int]

    @property
    def choice_columns(self) -> Ints:
        """The columns of the action's vector that hold one-hot codes of its discrete parts."""
        columns: Ints = self.problem.spaces.actions.layout.choice_columns
        return columns

    @property
    def input_kinds(self) -> Ints:
        """A label for each input of the policy's network ξ.

        Inputs that share their weights have equal labels. The inputs that encode the observation
        come first, and the one-hot codes of the action's discrete parts follow.
        """
        kinds = np.arange(self.problem.width + len(self.choice_columns))
        rows = self.problem.row_inputs
        if rows is not None:
            kinds[rows] = rows[0]
        return np.unique(kinds, return_inverse=True)[1]

    def output_kinds(self, switched: bool) -> Ints:
        """Return a label for each output of the policy's network ξ.

        Outputs that share their weights have equal labels. If ``switched`` is true, the outputs
        include the scores of the ``Switches``, which turn amounts with a fixed cost on or off.
        """
        kinds = np.arange(self._outputs(switched))
        rows = self._row_outputs(switched)
        kinds[rows] = rows[0]
        return np.unique(kinds, return_inverse=True)[1]

    def xi_backend(self, switched: bool) -> TrendNetwork | RowOutputs:
        problem = self.problem
        width = problem.width + len(self.choice_columns)
        outputs = self._outputs(switched)
        if problem.row_inputs is None or problem.context_inputs is None:
            return TrendNetwork(width, self.hidden, outputs)
        context = np.append(problem.context_inputs, np.arange(problem.width, width))
        rows = self._row_outputs(switched)
        others = np.setdiff1d(np.arange(outputs), rows)
        return RowOutputs(problem.row_inputs, context, self.hidden, rows, others)

    def value_backend(self) -> TrendNetwork | RowSums:
        """Build the state-value network, with an output for the reward and for each cost."""
        problem = self.problem
        heads = 1 + len(problem.objective.budgets)
        if problem.row_inputs is None or problem.context_inputs is None:
            return TrendNetwork(problem.width, self.hidden, heads)
        return RowSums(problem.row_inputs, problem.context_inputs, self.hidden, heads)

    def _outputs(self, switched: bool) -> int:
        d = len(self.problem.spaces.actions)
        return 2 * d + 1 if switched else d

    def _row_outputs(self, switched: bool) -> Ints:
        """Return the (rows, k) indices of the k network outputs that belong to each row.

        A row is one of several similar items in the observation, such as a shop.
        """
        actions = self.problem.spaces.actions
        columns = np.arange(len(actions))
        parts = [columns[part.columns] for part in actions.amount_parts if part.per_row]
        parts += [len(actions) + each for each in parts if switched]
        return np.column_stack(parts) if parts else np.zeros((1, 0), np.int64)


def constant_network(
    backend: TrendNetwork | RowOutputs | RowSums,
    width: int,
    value: Floats,
    units: Floats,
    seed: int,
) -> ScaledNetwork[Any]:
    """Return an untrained network that outputs ``value`` everywhere, and does not clip inputs."""
    weights = backend.initial_weights(np.random.default_rng(seed))
    normalization = Normalization(np.zeros(width), np.ones(width), units, value, furthest=math.inf)
    return ScaledNetwork(backend, weights, normalization)


def totals_by_kind(values: Array, kinds: Ints) -> Floats:
    """Replace each entry of the last axis by the sum of all entries with its label in ``kinds``."""
    rows = np.reshape(values, (-1, len(kinds)))
    sums = [np.bincount(kinds, row)[kinds] for row in rows]
    return np.reshape(sums, values.shape)


def means_by_kind(values: Array, kinds: Ints) -> Floats:
    return totals_by_kind(values, kinds) / np.bincount(kinds)[kinds]


def for_other_rows(values: Array, kinds: Ints, new_kinds: Ints) -> Any:
    """Adapt a network's scales to an observation with another number of rows, such as shops.

    ``kinds`` labels each entry of the last axis of ``values``, and entries with the same label must
    be equal. The result has an entry for each label in ``new_kinds``, which holds that label's
    value.
    """
    return values[..., np.unique(kinds, return_index=True)[1][new_kinds]]
