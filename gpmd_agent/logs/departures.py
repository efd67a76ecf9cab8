"""Measures which columns make a fitted network's policy differ from the logged behaviour."""

from collections.abc import Hashable
from typing import Any, NamedTuple
from warnings import catch_warnings, simplefilter

import numpy as np

from gpmd_agent.logs.fitted import NetworkFit
from gpmd_agent.problems.columns import Entry
from gpmd_agent.problems.features import Batch
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.readers.states import Columns, labels_at
from gpmd_agent.readers.values import entries_of
from gpmd_envs.numerics.arrays import Floats

# The number of rows that are sampled from the log.
_ROWS = 3000
# In a column of vectors, at most this many entries are tested for their effect on the difference
# between the policy and the logged behaviour.
_MOST_ENTRIES = 300


class Departures(NamedTuple):
    """How the fitted policy differs from the logged behaviour, on rows sampled from the log.

    ``policy`` and ``behaviour`` are the action probabilities in those rows. A state column's
    ``importance`` says how much the difference between the two depends on that column. It is the
    mean change of that difference, in total variation, when the column's values are shuffled among
    the rows.

    Each entry of a column of vectors counts as a separate column.
    """

    policy: Floats
    behaviour: Floats
    entries: Columns
    # How each column, or each entry of a vector, is encoded as an input of the network.
    readings: dict[Hashable, Entry]
    importance: dict[
        Hashable, float
    ]  # Permutation importance (Breiman, 2001), in descending order.


def departures(result: NetworkFit) -> Departures:
    policy = result._policy
    rng = np.random.default_rng(0)
    problem: Any = policy.problem
    drawn = rng.choice(len(result.visits), _ROWS, p=result.visits / result.visits.sum())
    columns = problem.spaces.observations.of_rows(labels_at(result.states, drawn))
    parts = {name: entries_of(cells) for name, cells in columns.items()}

    def both(columns: Columns) -> tuple[Floats, Floats]:
        with catch_warnings():
            simplefilter("ignore")
            inputs, oracle = problem.batch(RowBatch(columns))
        return policy.at(Batch(inputs, oracle)).policy, problem.behaviour(inputs)

    found = Departures(*both(columns), {}, {}, {})
    order = rng.permutation(_ROWS)
    importance = {}
    for name, entries in parts.items():
        for k, cells in enumerate(entries[:_MOST_ENTRIES]):
            shuffled = [cells[i] for i in order]
            if len(entries) > 1:
                shuffled = list(zip(*entries[:k], shuffled, *entries[k + 1 :], strict=True))
            key = f"{name}[{k}]" if len(entries) > 1 else name
            found.entries[key] = cells
            found.readings[key] = problem.encoder.columns[name][k]
            moved = np.subtract(*both(columns | {name: shuffled})) - (
                found.policy - found.behaviour
            )
            importance[key] = float(np.abs(moved).sum(axis=1).mean() / 2)
    return found._replace(importance=dict(sorted(importance.items(), key=lambda x: -x[1])))
