"""The data of a cross-fitted regression on a log's states, and the models that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpmd_agent.logs.steps import FOLDS
from gpmd_agent.problems.columns import EncodedRows
from gpmd_agent.qfunctions.additive import Additive
from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_envs.numerics.arrays import Array, Floats, Ints, pieces

# Linear models and boosted trees are trained on at most this many places. A place is the group of
# logged rows that have the same fold and the same state.
_MOST_PLACES = 200_000
# The maximum number of entries in a training matrix. Such a matrix has a row for each place, and a
# column for each input or for each action.
_MOST_CELLS = 2e7


@dataclass(frozen=True)
class Regressor:
    """A model whose prediction is the sum of up to three parts.

    The parts are an additive model, a table with a row for each of the log's states, and networks.
    Each network is stored as its coefficient in the sum, its architecture and its weights.
    """

    additive: Additive
    table: Floats | None = None
    networks: Sequence[tuple[float, QNetwork, Weights]] = ()

    @classmethod
    def weighted_sum(cls, parts: Sequence[tuple[float, "Regressor"]]) -> "Regressor":
        tables = [share * part.table for share, part in parts if part.table is not None]
        return cls(
            Additive.weighted_sum([(share, part.additive) for share, part in parts]),
            np.sum(tables, axis=0) if tables else None,
            [(share * own, *network) for share, part in parts for own, *network in part.networks],  # type: ignore[misc]
        )


# One regressor for each fold of the log. Each regressor was trained on the other folds.
CrossFit = list[Regressor]


def mean_of_folds(members: CrossFit) -> Regressor:
    return Regressor.weighted_sum([(1 / len(members), member) for member in members])


@dataclass(frozen=True)
class Design:
    """The data of a cross-fitted regression, in which the rows are pooled into places.

    A place holds all the rows of one state in one fold. Least squares gives the same result on the
    mean of those rows with their summed weight. So a log whose states repeat has few places,
    however many rows it has.

    Attributes:
        folds: The fold of each place.
        states: The state of each place.
        rows: How many rows each place has.
        n_states: The number of states in the log.
        n_actions: The number of actions in the log.
        inputs: The encoded inputs of each state, or None if only a table is to be learned.
        seed: The seed for drawing the ``sample`` and for training networks.
    """

    folds: Ints
    states: Ints
    rows: Floats
    n_states: int
    n_actions: int
    inputs: EncodedRows | None
    seed: int

    @cached_property
    def sample(self) -> Ints:
        """The indices of the (state, fold) groups of rows on which models are compared.

        These are all the groups, or a random subset if there are very many.
        """
        width = max(self.inputs.width if self.inputs else 1, self.n_actions)
        most = int(min(_MOST_PLACES, _MOST_CELLS / width))
        return np.sort(np.random.default_rng(self.seed).permutation(len(self.states))[:most])

    @cached_property
    def x(self) -> Array:
        """(len(sample), inputs) The encoded state of each (state, fold) group in ``sample``."""
        assert self.inputs is not None
        return self.inputs.at(self.states[self.sample])

    def predicted(self, regressor: Regressor, states: Ints) -> Floats:
        """(n, outputs) Return the regressor's predictions in the given states of the log."""
        outputs = np.tile(regressor.additive.bias, (len(states), 1))
        if regressor.networks or not regressor.additive.is_constant:
            assert self.inputs is not None
            for some in pieces(len(states)):
                inputs = self.inputs.at(states[some])
                outputs[some] = regressor.additive(inputs)
                for share, network, weights in regressor.networks:
                    outputs[some] += share * network.outputs(weights, inputs)[:, 0]
        return outputs if regressor.table is None else outputs + regressor.table[states]

    def held_out(self, members: CrossFit, places: Ints | slice = slice(None)) -> Floats:
        """(places, outputs) Return the out-of-fold predictions.

        Each place (the rows of one state in one fold) is predicted by the model in ``members`` that
        was not trained on its fold.
        """
        folds = self.folds[places]
        states = self.states[places]
        outputs = np.empty((len(states), len(members[0].additive.bias)))
        for k, member in enumerate(members):
            outputs[folds == k] = self.predicted(member, states[folds == k])
        return outputs

    def totals_by_state(self, values: Floats) -> Floats:
        """(FOLDS, S, outputs) For each fold, the sum of the other folds' ``values``."""
        totals = np.zeros((FOLDS, self.n_states, values.shape[1]))
        totals[self.folds, self.states] = values
        return np.array([np.delete(totals, k, axis=0).sum(axis=0) for k in range(FOLDS)])
