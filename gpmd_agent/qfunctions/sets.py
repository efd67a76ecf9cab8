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

EMBEDDING = 16  # The entries of a row's embedding.
# The sum of the embeddings is multiplied by this, to be about as large as one of a few rows.
POOLING = 0.5


class _Rows(NamedTuple):
    present: Bools  # (n, rows)
    context: Array  # (n, its width)
    own: Array  # (m, features and context) For the m rows that are present, state by state.
    owners: Ints  # (m,) The state of each.
    counts: Ints  # (n,)

    def summed(self, values: Array) -> Array:
        """From (m, k) to (n, k)."""
        return np.add.reduceat(values, self.counts.cumsum() - self.counts)


class SetNetwork:
    """It takes the inputs of a ``CandidateProblem``, which says where their parts are."""

    rescalable = False  # The weights cannot be converted to another normalization.

    def __init__(
        self, rows: Ints, context: Ints, hidden: Sequence[int], heads: int, value_scale: float
    ) -> None:
        self.rows = rows
        self.context = context
        self.value_scale = value_scale
        width = rows.shape[1] + len(context)
        # Each row is a pass of its own, so the layers are narrower than a plain network's.
        narrow = [min(size, 64) for size in hidden]
        self.networks = (
            PlainNetwork(width, narrow[:1], EMBEDDING, 1, 1.0),
            PlainNetwork(width + EMBEDDING, narrow, heads, 1, 1.0),
            PlainNetwork(len(context) + EMBEDDING, narrow, heads, 1, value_scale),
        )
        self._ends = np.cumsum([network.size for network in self.networks])
        self._split: tuple[Any, list[Any]] = None, []

    def initial_weights(self, rng: np.random.Generator) -> Singles:
        """Their outputs are zero, but the embeddings are not."""
        parts = [network.initial_weights(rng) for network in self.networks]
        matrix = self.networks[0].parts(parts[0])[-2]
        matrix[:] = rng.normal(0, matrix.shape[1] ** -0.5, matrix.shape)
        return np.concatenate(parts)

    def parts(self, weights: Array) -> list[Any]:
        """Those of the embedding, the scorer and the value."""
        if len(weights) != self._ends[-1]:
            raise ValueError(WRONG_SIZE)
        return np.split(weights, self._ends[:-1])

    def predict(self, weights: Singles, inputs: Array) -> Array:
        """(n, heads, rows) for standardized ``inputs``. An absent row has the state's value."""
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
        """As for ``PlainNetwork``. Each network's backward pass is inside the one before's."""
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
    """(n, heads, rows) from the present rows' (m, heads) scores and the (n, heads) values."""
    q = np.repeat(values[:, None], rows.present.shape[1], axis=1)
    q[rows.present] += _centred(rows, scores)
    return np.ascontiguousarray(q.transpose(0, 2, 1))
