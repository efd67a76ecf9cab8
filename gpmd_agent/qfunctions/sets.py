"""Networks for an observation that is a set of rows (Deep Sets; Zaheer et al., 2017).

Each row gets an embedding, and the pooled embeddings stand for the set. One small network reads
each row together with that summary, and another network reads the summary alone. Both also get the
*context*, which is the part of the observation that the rows share. No weight belongs to a
position, so the same weights serve any number of rows, in any order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.qfunctions.inference import WRONG_SIZE, PlainNetwork
from gpmd_agent.qfunctions.trend import TrendNetwork
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, Singles

# The length of the embedding of one candidate, where the action is to choose among ``Candidates``.
EMBEDDING = 16
# The sum of the candidates' embeddings is multiplied by this, so that a sum over a few rows is
# about as large as a single embedding.
POOLING = 0.5
# The length of the embedding of one row of the observation, where the action has a quantity for
# each row (``Quantities(per_row=True)``).
ROW_EMBEDDING = 8
# The most rows that go through the networks at once, so that their arrays stay in the CPU cache.
_MOST_ROWS = 2048


class _Rows(NamedTuple):
    # (n, rows) Whether each row of each observation holds an item, and is not masked out.
    present: Bools
    context: Array  # (n, context width) The inputs that all rows of an observation share.
    # (m, features + context width) The inputs of the m rows that are present, in order of their
    # state.
    own: Array
    counts: Ints  # (n,) The number of rows that are present in each observation.
    # The factor by which the sum of an observation's row embeddings is multiplied, to give the
    # pooled embedding.
    pooling: float

    def summed(self, values: Array) -> Array:
        """Sum the (m, k) values of the present rows within each state, which gives (n, k)."""
        return np.add.reduceat(values, self.counts.cumsum() - self.counts)

    def spread(self, values: Array) -> Array:
        """Repeat each observation's ``values`` for each of its present rows: (n, k) to (m, k)."""
        return values.repeat(self.counts, axis=0)


class DeepSets(ABC):
    """The forward and backward passes that all networks for a set of rows share.

    Args:
        rows: (rows, features) The positions of each row's features among the inputs.
        context: The positions of the inputs that the rows share.
        networks: The networks for the embedding, for each row, and for the whole state.
    """

    def __init__(self, rows: Ints, context: Ints, networks: Sequence[Any]) -> None:
        self.rows = rows
        self.context = context
        self.networks = networks
        self._ends = np.cumsum([network.size for network in networks])
        self._split: tuple[Any, list[Any]] = None, []

    @abstractmethod
    def _rows_of(self, inputs: Array) -> _Rows: ...

    @abstractmethod
    def _joined(self, rows: _Rows, by_row: Array, by_state: Array) -> Array:
        """Make the outputs from the (m, k) outputs for the rows and the (n, g) for the states."""

    @abstractmethod
    def _parted(self, rows: _Rows, derivatives: Array) -> tuple[Array, Array]:
        """Backpropagate ``derivatives`` through ``_joined``, to ``by_row`` and ``by_state``."""

    def initial_weights(self, rng: np.random.Generator) -> Singles:
        """Return random weights whose outputs are zero, but whose embeddings are not."""
        parts = [network.initial_weights(rng) for network in self.networks]
        matrix = self.networks[0].parts(parts[0])[-2]
        matrix[:] = rng.normal(0, matrix.shape[1] ** -0.5, matrix.shape)
        return np.concatenate(parts)

    def parts(self, weights: Array) -> list[Any]:
        """Split the weights into those of each of the ``networks``."""
        if len(weights) != self._ends[-1]:
            raise ValueError(WRONG_SIZE)
        return np.split(weights, self._ends[:-1])

    def predict(self, weights: Singles, inputs: Array) -> Array:
        """Return the outputs for standardized ``inputs``, in the same precision."""
        pieces = min(math.ceil(len(inputs) * len(self.rows) / _MOST_ROWS), len(inputs))
        if pieces > 1:
            return np.concatenate(
                [self._predict(weights, x) for x in np.array_split(inputs, pieces)]
            )
        return self._predict(weights, inputs)

    def differentiator(self, weights: Singles, gradient: Singles) -> Callable[[Any, Any], None]:
        """Return a function that backpropagates a loss, as ``PlainNetwork.differentiator`` does.

        Each of the three networks makes its forward pass, gets the loss's derivatives by its
        outputs from a callback, and then makes its backward pass. So the passes are nested: the
        embedding network's callback runs the row network, whose callback runs the state network.
        """
        embed, for_rows, for_state = (
            network.differentiator(own, slots, by_inputs=network is not self.networks[0])
            for network, own, slots in zip(
                self.networks, self.parts(weights), self.parts(gradient), strict=True
            )
        )

        def differentiate(inputs: Singles, slope: Callable[[Any], Any]) -> None:
            rows = self._rows_of(inputs)
            # The derivatives that the callbacks below compute for the callbacks that enclose them.
            found = {}

            def by_state(by_row: Array, outputs: Array) -> Array:
                derivatives = slope(self._joined(rows, by_row, outputs[..., 0]))
                found["rows"], own = self._parted(rows, derivatives)
                return own

            def by_rows(pooled: Array, outputs: Array) -> Array:
                state = np.hstack([rows.context, pooled])
                found["state"] = for_state(state, lambda own: by_state(outputs[..., 0], own))
                return found["rows"]

            def by_embeddings(embeddings: Array) -> Array:
                pooled = rows.pooling * rows.summed(embeddings[..., 0])
                each = np.hstack([rows.own, rows.spread(pooled)])
                last = slice(-pooled.shape[1], None)
                by_each = for_rows(each, lambda outputs: by_rows(pooled, outputs))
                return rows.spread(
                    rows.pooling * (rows.summed(by_each[:, last]) + found["state"][:, last])
                )

            embed(rows.own, by_embeddings)

        return differentiate

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_split": (None, [])}

    def _predict(self, weights: Singles, inputs: Array) -> Array:
        if weights is not self._split[0]:
            self._split = weights, self.parts(weights)
        embed, for_rows, for_state = (
            lambda x, network=network, own=own: network.predict(own, x)[..., 0]
            for network, own in zip(self.networks, self._split[1], strict=True)
        )
        rows = self._rows_of(inputs)
        pooled = rows.pooling * rows.summed(embed(rows.own))
        by_row = for_rows(np.hstack([rows.own, rows.spread(pooled)]))
        return self._joined(rows, by_row, for_state(np.hstack([rows.context, pooled])))


class SetNetwork(DeepSets):
    """The Q-network for ``Candidates``, whose observation has a row for each candidate action.

    Q is the state's value plus the row's advantage. The outputs are (n, heads, rows), with one head
    for the reward and one for each cost. The inputs end with a flag for each row that says whether
    it is present. The output for an absent row is the state's value.
    """

    # The weights cannot be adjusted to make up for a change in the normalization of the inputs or
    # outputs.
    rescalable = False

    def __init__(
        self, rows: Ints, context: Ints, hidden: Sequence[int], heads: int, value_scale: float
    ) -> None:
        width = rows.shape[1] + len(context)
        # Each row needs its own forward pass, so the layers are narrower than a plain network's.
        narrow = [min(size, 64) for size in hidden]
        networks = (
            PlainNetwork(width, narrow[:1], EMBEDDING, 1, 1.0),
            PlainNetwork(width + EMBEDDING, narrow, heads, 1, 1.0),
            PlainNetwork(len(context) + EMBEDDING, narrow, heads, 1, value_scale),
        )
        super().__init__(rows, context, networks)

    def _rows_of(self, inputs: Array) -> _Rows:
        present = inputs[:, -len(self.rows) :] > 0.5
        owners, places = np.nonzero(present)
        context = inputs[:, self.context]
        own = np.hstack([inputs[owners[:, None], self.rows[places]], context[owners]])
        return _Rows(present, context, own, present.sum(axis=1), POOLING)

    def _joined(self, rows: _Rows, by_row: Array, by_state: Array) -> Array:
        q = np.repeat(by_state[:, None], rows.present.shape[1], axis=1)
        q[rows.present] += _centred(rows, by_row)
        return np.ascontiguousarray(q.transpose(0, 2, 1))

    def _parted(self, rows: _Rows, derivatives: Array) -> tuple[Array, Array]:
        by_row = _centred(rows, derivatives.transpose(0, 2, 1)[rows.present])
        return by_row, derivatives.sum(axis=2)


class _RowNetwork(DeepSets):
    """The networks for ``Quantities(per_row=True)``: a quantity for each row of the observation.

    No row is ever masked out. The rows' embeddings are pooled by their mean, so that the pooled
    embedding keeps its magnitude with any number of rows. The mean of the rows' own features is
    added to the inputs that all rows share, since an inventory rule such as "order up to a level"
    is linear in that mean.
    """

    def __init__(
        self, rows: Ints, context: Ints, hidden: Sequence[int], for_row: int, for_state: int
    ) -> None:
        features = rows.shape[1]
        shared = len(context) + features
        narrow = [math.ceil(size / 2) for size in hidden]
        networks = (
            PlainNetwork(features + shared, [2 * ROW_EMBEDDING], ROW_EMBEDDING, 1, 1.0),
            TrendNetwork(features + shared + ROW_EMBEDDING, narrow, for_row),
            TrendNetwork(shared + ROW_EMBEDDING, hidden, max(for_state, 1)),
        )
        super().__init__(rows, context, networks)

    @abstractmethod
    def _factors(self, factors: Floats) -> tuple[Floats, Floats]:
        """Split the outputs' scale factors between the row network and the state network."""

    def rescaled(
        self, weights: Singles, gain: Floats, shift: Floats, factors: Floats
    ) -> tuple[Singles, Floats]:
        """Adjust the weights to a new normalization, as ``TrendNetwork.rescaled`` does.

        All rows of the observation have the same normalization, so the first row's is used.
        """
        shared = np.append(self.context, self.rows[0])
        own = np.append(self.rows[0], shared)
        ones = np.ones(ROW_EMBEDDING)
        embed, *others = zip(self.networks, self.parts(weights), strict=True)
        parts = [embed[0].rescaled(embed[1], gain[own], shift[own], ones)[0]]
        constants = []
        for (network, old), read, by in zip(
            others, (own, shared), self._factors(factors), strict=True
        ):
            scales = np.append(gain[read], ones), np.append(shift[read], 0 * ones)
            new, constant = network.rescaled(old, *scales, by)
            parts.append(new)
            constants.append(constant[None])
        rows = self._rows_of(np.zeros((1, len(gain))))
        outputs = self._joined(rows, rows.spread(constants[0]), constants[1])
        return np.concatenate(parts), outputs.ravel()

    def _rows_of(self, inputs: Array) -> _Rows:
        n, (count, width) = len(inputs), self.rows.shape
        first = self.rows[0, 0]
        features = inputs[:, first : first + self.rows.size].reshape(n, count, width)
        means = np.full(count, 1 / count, inputs.dtype) @ features
        context = np.hstack([inputs[:, self.context], means])
        own = np.empty((n, count, width + context.shape[1]), inputs.dtype)
        own[..., :width] = features
        own[..., width:] = context[:, None]
        present = np.broadcast_to(True, (n, count))
        return _Rows(present, context, own.reshape(n * count, -1), np.full(n, count), 1 / count)


class RowOutputs(_RowNetwork):
    """A network with some outputs for each row, and some for the whole state: (n, outputs, 1).

    Args:
        rows: See ``DeepSets``.
        context: See ``DeepSets``.
        hidden: The sizes of the state network's hidden layers. The row network's layers are half as
            wide.
        row_outputs: (rows, k) The positions of each row's outputs.
        state_outputs: The positions of all other outputs.
    """

    def __init__(
        self,
        rows: Ints,
        context: Ints,
        hidden: Sequence[int],
        row_outputs: Ints,
        state_outputs: Ints,
    ) -> None:
        super().__init__(rows, context, hidden, row_outputs.shape[1], len(state_outputs))
        self.row_outputs = row_outputs
        self.state_outputs = state_outputs
        self._order = np.argsort(np.append(row_outputs, state_outputs))

    def _joined(self, rows: _Rows, by_row: Array, by_state: Array) -> Array:
        outputs = np.hstack([by_row.reshape(len(by_state), -1), by_state])
        return outputs.take(self._order, axis=1)[..., None]

    def _parted(self, rows: _Rows, derivatives: Array) -> tuple[Array, Array]:
        flat = derivatives.reshape(len(derivatives), -1).astype(np.float32)
        by_state = flat[:, self.state_outputs] if len(self.state_outputs) else 0 * flat[:, :1]
        return flat[:, self.row_outputs].reshape(len(rows.own), -1), by_state

    def _factors(self, factors: Floats) -> tuple[Floats, Floats]:
        for_state = factors[self.state_outputs] if len(self.state_outputs) else np.ones(1)
        return factors[self.row_outputs[0]], for_state


class RowSums(_RowNetwork):
    """A value network that adds the mean of a term for each row to a term for the whole state.

    A row holds the features of one item in the observation, such as a shop. The outputs are (n,
    heads, 1), with one head for the reward and one for each cost.
    """

    def __init__(self, rows: Ints, context: Ints, hidden: Sequence[int], heads: int) -> None:
        super().__init__(rows, context, hidden, heads, heads)
        # The values grow in proportion to the number of rows, and so does the scale by which the
        # outputs are normalized. The rows' terms are therefore averaged and not summed, so that
        # each term has the same size for any number of rows.
        self._weight = 1 / len(rows)

    def _joined(self, rows: _Rows, by_row: Array, by_state: Array) -> Array:
        return (by_state + self._weight * rows.summed(by_row))[..., None]

    def _parted(self, rows: _Rows, derivatives: Array) -> tuple[Array, Array]:
        flat = derivatives.reshape(len(derivatives), -1).astype(np.float32)
        return rows.spread(self._weight * flat), flat

    def _factors(self, factors: Floats) -> tuple[Floats, Floats]:
        return factors, factors


def _centred(rows: _Rows, scores: Array) -> Array:
    return scores - rows.spread(rows.summed(scores) / rows.counts[:, None].astype(scores.dtype))
