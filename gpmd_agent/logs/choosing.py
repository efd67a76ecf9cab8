"""Whether a log gets a table of states or a network."""

from collections.abc import Sequence
from warnings import warn

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.problems.budget import Budget
from gpmd_agent.regularizers import Regularizer, Rules
from gpmd_agent.regularizers.avoid import Shield
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.values import leaves, numbers_and_words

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
_CONFOUNDED = 0.1  # The relative spread of the propensities of one state and action.


def network_for(
    log: Log, network: object, regularizer: Regularizer | None, budgets: Sequence[Budget]
) -> Network | None:
    """The settings of the network, or None for a table. ``network`` is the user's wish."""
    if not isinstance(network, bool | Network | None):
        raise TypeError(f"network must be True, False or a Network(...), got {network!r}")
    obstacle = _obstacle(log, regularizer, budgets)
    reason = _reason(log) if network is None else None
    if network:
        if obstacle:
            raise ValueError(f"a network cannot be used, since {obstacle}")
    elif not reason:
        return None
    elif obstacle:
        remedy = f"it cannot be used, since {obstacle}"
        if not any(log.layout.edges):
            warn(f"{reason}, so a network would do better than this table; {remedy}", stacklevel=3)
        return None
    else:
        warn(f"{reason}, so a network is used; for a table, network=False (--table)", stacklevel=3)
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


def _reason(log: Log) -> str | None:
    """Why a table would not do, if so."""
    visits = np.bincount(log.state)
    if log.propensity is not None and log.rows >= _FEWEST_STATES and _confounded(log):
        return "the propensities depend on more than the state"
    count = np.count_nonzero(visits)
    if count < _FEWEST_STATES:
        return None
    single = np.sum(visits == 1) / log.rows
    entries = len(leaves(log.states[log.state[0]]))
    if entries == 1:  # Names, or whole numbers that may be names, say nothing of one another.
        (cells, _), *_ = log.states.seen.columns.values()
        numbers = numbers_and_words([leaves(as_label(x))[0] for x in cells[:1000]])[0]
        if np.isnan(numbers).mean() > 0.5 or (not (numbers % 1 > 0).any() and single < _MEASURED):
            return None
    if single >= _SINGLE or (entries >= _WIDE and np.median(visits[log.state]) < THIN):
        return f"the log's {log.rows:,} rows have {count:,} different states"
    return None


def _confounded(log: Log) -> bool:
    assert log.propensity is not None
    pairs = np.unique(
        log.state.astype(np.int64) * len(log.actions) + log.action, return_inverse=True
    )[1]
    means = (np.bincount(pairs, log.propensity) / np.bincount(pairs))[pairs]
    return bool(np.std(log.propensity / means) > _CONFOUNDED)
