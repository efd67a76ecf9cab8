"""Errors that give a line number in a log's file, for faults found after all rows are read."""

from dataclasses import replace

import numpy as np

from gpmd_envs.files.rows import TableRows


class RowErrors:
    """Remembers each row's line number for error messages, without keeping the row's cells."""

    def __init__(self) -> None:
        self._chunks: list[TableRows] = []

    def add(self, rows: TableRows) -> None:
        lines = rows.lines if isinstance(rows.lines, range) else np.array(rows.lines)
        self._chunks.append(replace(rows, lines=lines, parts={}, whole=()))

    def at(self, row: int, message: str) -> ValueError:
        """Return an error with the file's line number for ``row``, which indexes all added rows."""
        for chunk in self._chunks:
            if row < len(chunk):
                break
            row -= len(chunk)
        return chunk.error(row, message)
