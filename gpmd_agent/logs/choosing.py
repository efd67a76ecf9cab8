"""Chooses whether Q is a table over the log's states, or a function of the state's columns."""

from collections.abc import Sequence
from warnings import warn

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.problems.budget import Budget
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.values import leaves, numbers_and_words
from gpmd_agent.regularizers import Regularizer, Rules
from gpmd_agent.regularizers.avoid import Shield
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.warnings import MethodWarning

# A state with fewer logged steps than this has too little data for a reliable tabular estimate.
# Such a state is called thin.
THIN = 30
# A log of episodes with fewer distinct states than this uses a table by default.
_FEWEST_STATES = 200
# A log needs at least this many rows for a network to be fitted on it.
_FEWEST_ROWS = 20
# A network is used if at least this share of the rows have a state that occurs only once.
_SINGLE = 0.15
# If the state is a single column of integers, they are treated as category labels. The exception is
# when at least this share of the rows have a value that occurs only once, which suggests a measured
# quantity.
_MEASURED = 0.8
# If the state has at least this many components, and most of the log's rows are in states with
# fewer than ``THIN`` logged steps, a network is used.
_WIDE = 6
_BATCHES = 200  # By default, the batch size splits a large log into this many batches.
# If the state is a single numeric column with more distinct values than this, regression models are
# tried in addition to a table.
_FEW_NUMBERS = 10


def network_for(
    log: Log, network: object, regularizer: Regularizer | None, budgets: Sequence[Budget]
) -> Network | None:
    """Return the settings of the network, or None if a table is to be used.

    ``network`` is the argument that the user passed to ``fit`` or ``evaluate``.
    """
    if not isinstance(network, bool | Network | None):
        raise TypeError(f"network must be True, False or a Network(...), got {network!r}")
    obstacle = _obstacle(log, regularizer, budgets)
    reason = table_fails(log) if network is None else None
    if network:
        if obstacle:
            raise ValueError(f"a network cannot be used, since {obstacle}")
    elif not reason:
        return None
    elif obstacle:
        remedy = f"however, a network cannot be used, since {obstacle}"
        if not any(log.layout.edges):
            warn(
                f"{reason}, so a network would do better than this table; {remedy}",
                MethodWarning,
                stacklevel=3,
            )
        return None
    else:
        unless = ", unless other models do better" * log.single_decisions
        warn(
            f"{reason}, so a network is used{unless}; to fit a table of states instead, pass "
            "network=False (--table)",
            MethodWarning,
            stacklevel=3,
        )
    if not isinstance(network, Network):
        size = int(np.clip(log.rows // _BATCHES, 128, 1024))
        return Network(hidden=(64, 64), learning_rate=3e-3, batch_size=size)
    if network.features is not None:
        raise ValueError(
            "a network that is fitted on a log reads the log's columns directly, so it takes no "
            "features module; leave features= out"
        )
    return network


def _obstacle(log: Log, regularizer: Regularizer | None, budgets: Sequence[Budget]) -> str | None:
    if any(edges is not None for edges in log.layout.edges):
        return "a network reads numbers without binning them, but the state has bins"
    if log.rows < _FEWEST_ROWS:
        return f"the log has fewer than {_FEWEST_ROWS} rows"
    parts = [x for _, x in regularizer.parts if not isinstance(x, Shield)] if regularizer else []
    tables = [x for part in parts for x in getattr(part, "arguments", {}).values()]
    tables = [x for x in tables if all(x is not getattr(part, "table", None) for part in parts)]
    if any(isinstance(x, Rules) and x.names_states for x in parts) or any(
        isinstance(x, dict) or (np.ndim(x) == 2 and len(x) > 1)
        for x in (*tables, *(budget.cost for budget in budgets))
    ):
        return (
            "a rule or a cost names states; give the rule or cost for all states, or as a function "
            "of the row"
        )
    return None


def is_regression(log: Log) -> bool:
    """Return whether each row is a whole episode, and there are enough rows for cross-fitting."""
    return log.single_decisions and log.rows >= _FEWEST_ROWS


def table_fails(log: Log) -> str | None:
    """Return the reason why a table would not suit the log, or None if a table suits it."""
    visits = np.bincount(log.state)
    count = np.count_nonzero(visits)
    if count < (_FEWEST_ROWS if log.single_decisions else _FEWEST_STATES):
        return None
    single = np.sum(visits == 1) / log.rows
    entries = _entries(log)
    # A regression cannot generalize between labels, or between integers that may be labels.
    if entries == 1:
        numbers = _numbers(log)
        if not len(numbers) or (not (numbers > np.floor(numbers)).any() and single < _MEASURED):
            return None
    if single >= _SINGLE or (entries >= _WIDE and np.median(visits[log.state]) < THIN):
        return f"the log's {log.rows:,} rows have {count:,} different states"
    return None


def has_columns(log: Log) -> bool:
    """Return whether a model could generalize from one state to another.

    That is possible if a state has several entries, or if it is a number with many values.
    """
    return _entries(log) > 1 or len(_numbers(log)) > _FEW_NUMBERS


def _entries(log: Log) -> int:
    return len(leaves(log.states[log.state[0]]))


def _numbers(log: Log) -> Floats:
    """Return up to 1,000 values of a one-column state as numbers, or none if they are labels."""
    (cells, _), *_ = log.states.seen.columns.values()
    numbers = numbers_and_words([leaves(as_label(x))[0] for x in cells[:1000]])[0]
    named = log.states.categories or np.isnan(numbers).mean() > 0.5
    return numbers[:0] if named else numbers
