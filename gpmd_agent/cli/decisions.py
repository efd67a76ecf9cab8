"""A fitted policy's decisions for a new table of rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.values import NUMBERS, as_seen
from gpmd_envs.files.header import Schema
from gpmd_envs.files.rows import TableRows
from gpmd_envs.files.table import Reading, read_table
from gpmd_envs.files.writing import label_text, write_csv


def new_rows(path: Path, log: Log, reading: Reading) -> Iterator[TableRows]:
    """The table must have the columns of the log's state."""
    if log.layout.names == [None]:
        raise ValueError("the log has no state, so every row would get the same; name its columns")
    chosen = {"state": log.layout.names}
    return read_table(
        path, Schema("table", {}, ("state",), chosen=chosen, keeps_others=True), reading
    )


def write_decisions(path: Path, result: Fit, log: Log, table: Iterator[TableRows]) -> int:
    """Each row as it is, an action drawn from the policy, and the probability of each action."""
    names = list(map(label_text, result.actions))
    count = 0
    kinds = [
        x if edges is None else NUMBERS
        for x, edges in zip(log.states.kinds, log.layout.edges, strict=True)
    ]

    def lines(rows: TableRows) -> Iterator[tuple[Any, ...]]:
        nonlocal count
        own = zip(log.layout.names, rows.parts["state"].values(), kinds, strict=True)
        state: Any = {name: as_seen(cells, kind, rows.decimal) for name, cells, kind in own}
        if not isinstance(result, NetworkFit):
            state = [
                dict(zip(state, row, strict=True)) for row in zip(*state.values(), strict=True)
            ]
        actions = map(label_text, result.predict(state)[0].tolist())
        count = count + len(rows)
        return zip(
            *(column for _, column in rows.whole),
            actions,
            *result.action_probabilities(state).T.tolist(),
            strict=True,
        )

    first = next(table)
    header = [heading for heading, _ in first.whole]
    header += [
        "action" if "action" not in header else "policy's action",
        *(f"p({x})" for x in names),
    ]
    write_csv(
        path, header, (line for part in ([first], table) for rows in part for line in lines(rows))
    )
    return count
