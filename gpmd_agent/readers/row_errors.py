"""Errors that name a line of a log, for faults that only show once all its rows are read."""

from dataclasses import replace

import numpy as np

from gpmd_envs.files.rows import TableRows


class RowErrors:
    """Remembers the line of each row, and none of its cells."""

    def __init__(self) -> None:
        self._chunks: list[TableRows] = []

    def add(self, rows: TableRows) -> None:
        lines = rows.lines if isinstance(rows.lines, range) else np.array(rows.lines)
        self._chunks.append(replace(rows, lines=lines, parts={}, whole=()))

    def at(self, row: int, message: str) -> ValueError:
        """``row`` counts all the rows that were added, from 0."""
        for chunk in self._chunks:
            if row < len(chunk):
                break
            row -= len(chunk)
        return chunk.error(row, message)
