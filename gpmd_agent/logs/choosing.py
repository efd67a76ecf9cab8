"""Whether Q is kept as a table of the log's states, or as a function of their columns."""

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

THIN = 30  # Logged steps, below which a state is thin.
# A log with fewer states keeps its table.
_FEWEST_STATES = 200
# A network needs at least this many rows.
_FEWEST_ROWS = 20
# A network is used if this share of the rows has a state that no other row has.
_SINGLE = 0.15
# One column of whole numbers is taken for names, unless that share is as high as this.
_MEASURED = 0.8
_WIDE = 6  # Entries of a state.
_BATCHES = 200  # That a large log is split into, by default.
# One column with more different numbers than this is worth a regression.
_FEW_NUMBERS = 10


def network_for(
    log: Log, network: object, regularizer: Regularizer | None, budgets: Sequence[Budget]
) -> Network | None:
    """The settings of the network, or None for a table. ``network`` is the user's wish."""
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
        remedy = f"it cannot be used, since {obstacle}"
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
            f"{reason}, so a network is used{unless}; for a table, network=False (--table)",
            MethodWarning,
            stacklevel=3,
        )
    if not isinstance(network, Network):
        size = int(np.clip(log.rows // _BATCHES, 128, 1024))
        return Network(hidden=(64, 64), learning_rate=3e-3, batch_size=size)
    if network.features is not None:
        raise ValueError("a log's network reads the columns itself, so it takes no features module")
    return network


def _obstacle(log: Log, regularizer: Regularizer | None, budgets: Sequence[Budget]) -> str | None:
    if any(edges is not None for edges in log.layout.edges):
        return "it takes numbers as they are, and the state has bins"
    if log.rows < _FEWEST_ROWS:
        return f"the log has fewer than {_FEWEST_ROWS} rows"
    parts = [x for _, x in regularizer.parts if not isinstance(x, Shield)] if regularizer else []
    tables = [x for part in parts for x in getattr(part, "arguments", {}).values()]
    tables = [x for x in tables if all(x is not getattr(part, "table", None) for part in parts)]
    if any(isinstance(x, Rules) and x.names_states for x in parts) or any(
        isinstance(x, dict) or (np.ndim(x) == 2 and len(x) > 1)
        for x in (*tables, *(budget.cost for budget in budgets))
    ):
        return "a rule or a cost names states; give it for all states, or as a function of the row"
    return None


def is_regression(log: Log) -> bool:
    """Whether the log is of single decisions, and has enough of them to cross-fit on."""
    return log.single_decisions and log.rows >= _FEWEST_ROWS


def table_fails(log: Log) -> str | None:
    """Why a table would not do, if so."""
    visits = np.bincount(log.state)
    count = np.count_nonzero(visits)
    if count < (_FEWEST_ROWS if log.single_decisions else _FEWEST_STATES):
        return None
    single = np.sum(visits == 1) / log.rows
    entries = _entries(log)
    if entries == 1:  # Names, or whole numbers that may be names, say nothing of one another.
        numbers = _numbers(log)
        if not len(numbers) or (not (numbers > np.floor(numbers)).any() and single < _MEASURED):
            return None
    if single >= _SINGLE or (entries >= _WIDE and np.median(visits[log.state]) < THIN):
        return f"the log's {log.rows:,} rows have {count:,} different states"
    return None


def has_columns(log: Log) -> bool:
    """Whether a state may say something of another: they have several entries, or are numbers."""
    return _entries(log) > 1 or len(_numbers(log)) > _FEW_NUMBERS


def _entries(log: Log) -> int:
    return len(leaves(log.states[log.state[0]]))


def _numbers(log: Log) -> Floats:
    """Some states of a log with one column, or none if those are mostly names."""
    (cells, _), *_ = log.states.seen.columns.values()
    numbers = numbers_and_words([leaves(as_label(x))[0] for x in cells[:1000]])[0]
    named = log.states.categories or np.isnan(numbers).mean() > 0.5
    return numbers[:0] if named else numbers
