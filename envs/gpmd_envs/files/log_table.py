"""Logged decisions, from a file or from columns in memory."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike as OsPath
from typing import Any, NamedTuple

import numpy as np

from gpmd_envs.files import cells
from gpmd_envs.files.sheet import STEP_COLUMNS, column_names, read_sheet
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

_COLUMNS = {**STEP_COLUMNS, "truncated": ()}
_REQUIRED = ("state", "action", "reward", "next_state")
_BLOCK_ROWS = 500_000


class Block(NamedTuple):
    """Consecutive rows of a log."""

    state: Ints
    action: Ints
    reward: Floats
    successor: Ints
    terminated: Bools
    truncated: Bools


@dataclass(frozen=True)
class Log:
    """Steps in the order logged, in blocks so that they are never copied as a whole."""

    blocks: Sequence[Block]
    states: Sequence[Hashable]
    actions: Sequence[Hashable]

    @property
    def rows(self) -> int:
        return sum(len(block.state) for block in self.blocks)


def read_log(
    source: PathLike | Mapping[str, Any], encoding: str | None = None, decimal: str | None = None
) -> Log:
    typed = isinstance(source, str | OsPath)
    states, actions = cells.Labels(typed), cells.Labels(typed)
    if isinstance(source, str | OsPath):
        pieces = _from_file(source, states, actions, encoding, decimal)
    else:
        pieces = _from_columns(source, states, actions)
    blocks, waiting = [], []
    for piece in pieces:
        waiting.append(
            piece._replace(successor=np.where(piece.successor < 0, piece.state, piece.successor))
        )
        if sum(len(each.state) for each in waiting) >= _BLOCK_ROWS:
            blocks.append(_joined(waiting))
    blocks += [_joined(waiting)] if waiting else []

    state_labels, (state_places,) = states.finish(np.arange(len(states.names)))
    action_labels, (action_places,) = actions.finish(np.arange(len(actions.names)))
    acted = np.zeros(len(state_labels), bool)
    for block in blocks:
        block.state[:], block.successor[:] = (
            state_places[block.state],
            state_places[block.successor],
        )
        block.action[:] = action_places[block.action]
        acted[block.state] = True
    if found := cells.misspelled(state_labels, acted):
        raise ValueError(
            f"the log has the next_state {state_labels[found[0]]!r} and the state {found[1]!r}; "
            "spell them alike"
        )
    cells.notice_twins(state_labels)
    cells.notice_twins(action_labels)
    return Log(blocks, state_labels, action_labels)


def _joined(pieces: list[Block]) -> Block:
    block = Block(*map(np.concatenate, zip(*pieces, strict=True)))
    pieces.clear()
    return block


def _from_file(
    path: PathLike,
    states: cells.Labels,
    actions: cells.Labels,
    encoding: str | None,
    decimal: str | None,
) -> Iterator[Block]:
    for rows in read_sheet(path, _COLUMNS, _REQUIRED, encoding, decimal):
        ends = rows.flags("terminated")
        state, action = rows.codes("state", states), rows.codes("action", actions)
        successor = rows.codes("next_state", states, optional=ends)
        yield Block(state, action, rows.numbers("reward"), successor, ends, rows.flags("truncated"))


def _from_columns(source: Any, states: cells.Labels, actions: cells.Labels) -> Iterator[Block]:
    if not hasattr(source, "keys"):
        raise TypeError(f"a log is a CSV path or a mapping of columns, got {type(source).__name__}")
    keys = list(source.keys())
    columns = {
        name: source[key]
        for key, name in zip(keys, column_names(keys, _COLUMNS), strict=True)
        if name
    }
    if missing := [name for name in _REQUIRED if name not in columns]:
        raise ValueError(f"the log lacks the column(s) {', '.join(missing)}; it has {keys}")
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1 or not lengths["state"]:
        raise ValueError(f"the log's columns must be equally long and not empty, got {lengths}")

    def part(name: str, first: int) -> list[Any]:
        column = columns[name]
        values = getattr(column, "iloc", column)[first : first + _BLOCK_ROWS]
        values = values.tolist() if hasattr(values, "tolist") else values
        return [tuple(v) for v in values] if isinstance(values[0], list) else values

    def flags(name: str, first: int, size: int) -> Bools:
        if name not in columns:
            return np.zeros(size, bool)
        values = part(name, first)
        try:
            meaning = {value: cells.flag(str(value)) for value in set(values)}
        except ValueError:
            raise ValueError(f"the log's {name} column must hold only true and false") from None
        return np.array([meaning[value] for value in values])

    for first in range(0, lengths["state"], _BLOCK_ROWS):
        state, action = states.codes(part("state", first)), actions.codes(part("action", first))
        reward, successor = (
            np.array(part("reward", first), float),
            states.codes(part("next_state", first)),
        )
        ends, cut = (flags(name, first, len(state)) for name in ("terminated", "truncated"))
        absent = state < 0, action < 0, ~np.isfinite(reward), (successor < 0) & ~ends
        for name, bad in zip(_REQUIRED, absent, strict=True):
            if bad.any():
                raise ValueError(
                    f"row {first + bad.argmax()} of the log: {name} is missing or not finite"
                )
        yield Block(state, action, reward, successor, ends, cut)
