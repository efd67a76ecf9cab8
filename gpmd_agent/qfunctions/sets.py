"""A network for a set of candidates (Deep Sets; Zaheer et al., 2017).

Each row that is present gets an embedding, and their sum stands for the set. One scorer gives each
row's advantage from the row and that sum, and another network gives the state's value. No weight
belongs to a position, so the same weights serve any number of rows, in any order.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.qfunctions.inference import WRONG_SIZE, PlainNetwork
from gpmd_envs.numerics.arrays import Array, Bools, Ints, Singles

EMBEDDING = 16  # The length of a row's embedding.
# The sum of the embeddings is multiplied by this, so that a sum over a few rows is about as large
# as a single embedding.
POOLING = 0.5


class _Rows(NamedTuple):
    present: Bools  # (n, rows)
    context: Array  # (n, context width)
    # (m, features + context width) The inputs of the m rows that are present, in order of their
    # state.
    own: Array
    owners: Ints  # (m,) The state that each present row belongs to.
    counts: Ints  # (n,)

    def summed(self, values: Array) -> Array:
        """Sum the (m, k) values of the present rows within each state, which gives (n, k)."""
        return np.add.reduceat(values, self.counts.cumsum() - self.counts)


class SetNetwork:
    """A Deep Sets network on the inputs of a ``CandidateProblem``.

    ``rows`` and ``context`` are that problem's ``row_inputs`` and ``context_inputs``.
    """

    rescalable = False  # The weights cannot be converted to another normalization.

    def __init__(
        self, rows: Ints, context: Ints, hidden: Sequence[int], heads: int, value_scale: float
    ) -> None:
        self.rows = rows
        self.context = context
        self.value_scale = value_scale
        width = rows.shape[1] + len(context)
        # Each row needs its own forward pass, so the layers are narrower than a plain network's.
        narrow = [min(size, 64) for size in hidden]
        self.networks = (
            PlainNetwork(width, narrow[:1], EMBEDDING, 1, 1.0),
            PlainNetwork(width + EMBEDDING, narrow, heads, 1, 1.0),
            PlainNetwork(len(context) + EMBEDDING, narrow, heads, 1, value_scale),
        )
        self._ends = np.cumsum([network.size for network in self.networks])
        self._split: tuple[Any, list[Any]] = None, []

    def initial_weights(self, rng: np.random.Generator) -> Singles:
        """Return random weights that give Q = 0, but embeddings that are not zero."""
        parts = [network.initial_weights(rng) for network in self.networks]
        matrix = self.networks[0].parts(parts[0])[-2]
        matrix[:] = rng.normal(0, matrix.shape[1] ** -0.5, matrix.shape)
        return np.concatenate(parts)

    def parts(self, weights: Array) -> list[Any]:
        """Split the weights into those of the embedding, the scorer and the value network."""
        if len(weights) != self._ends[-1]:
            raise ValueError(WRONG_SIZE)
        return np.split(weights, self._ends[:-1])

    def predict(self, weights: Singles, inputs: Array) -> Array:
        """Return the (n, heads, rows) outputs for standardized ``inputs``.

        The output for an absent row is the state's value.
        """
        if weights is not self._split[0]:
            self._split = weights, self.parts(weights)
        embed, score, value = (
            lambda x, network=network, own=own: network.predict(own, x)[..., 0]
            for network, own in zip(self.networks, self._split[1], strict=True)
        )
        rows = self._rows_of(inputs)
        pooled = POOLING * rows.summed(embed(rows.own))
        scores = score(np.hstack([rows.own, pooled[rows.owners]]))
        return _joined(rows, scores, value(np.hstack([rows.context, pooled])))

    def differentiator(self, weights: Singles, gradient: Singles) -> Callable[[Any, Any], None]:
        """Return a function that backpropagates a loss, as ``PlainNetwork.differentiator`` does.

        The three passes are nested. The embedding's ``slope`` callback runs the scorer's pass, and
        the scorer's callback runs the value network's pass.
        """
        embed, score, value = (
            network.differentiator(own, slots, by_inputs=network is not self.networks[0])
            for network, own, slots in zip(
                self.networks, self.parts(weights), self.parts(gradient), strict=True
            )
        )

        def differentiate(inputs: Singles, slope: Callable[[Any], Any]) -> None:
            rows = self._rows_of(inputs)
            found = {}  # The derivatives that an inner pass hands to an outer one.

            def by_values(scores: Array, values: Array) -> Array:
                found["q"] = slope(_joined(rows, scores, values[..., 0]))
                return found["q"].sum(axis=2)

            def by_scores(pooled: Array, scores: Array) -> Array:
                state = np.hstack([rows.context, pooled])
                found["state"] = value(state, lambda values: by_values(scores[..., 0], values))
                return _centred(rows, found["q"].transpose(0, 2, 1)[rows.present])

            def by_embeddings(embeddings: Array) -> Array:
                pooled = POOLING * rows.summed(embeddings[..., 0])
                each = np.hstack([rows.own, pooled[rows.owners]])
                by_rows = score(each, lambda scores: by_scores(pooled, scores))
                by_pooled = rows.summed(by_rows[:, -EMBEDDING:]) + found["state"][:, -EMBEDDING:]
                return POOLING * by_pooled[rows.owners]

            embed(rows.own, by_embeddings)

        return differentiate

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_split": (None, [])}

    def _rows_of(self, inputs: Array) -> _Rows:
        present = inputs[:, -len(self.rows) :] > 0.5
        owners, places = np.nonzero(present)
        context = inputs[:, self.context]
        own = np.hstack([inputs[owners[:, None], self.rows[places]], context[owners]])
        return _Rows(present, context, own, owners, present.sum(axis=1))


def _centred(rows: _Rows, scores: Array) -> Array:
    return scores - (rows.summed(scores) / rows.counts[:, None].astype(scores.dtype))[rows.owners]


def _joined(rows: _Rows, scores: Array, values: Array) -> Array:
    """Make the (n, heads, rows) Q from (m, heads) row scores and (n, heads) state values."""
    q = np.repeat(values[:, None], rows.present.shape[1], axis=1)
    q[rows.present] += _centred(rows, scores)
    return np.ascontiguousarray(q.transpose(0, 2, 1))
