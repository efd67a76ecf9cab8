"""From a study's rows to a table in Markdown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import mean, median
from string import Formatter
from typing import Any

from scripts.tables.studies import Row

# A format string, or a function of the same fields.
Cell = str | Callable[[Row], str]


@dataclass(frozen=True)
class Table:
    """What a table shows of a study.

    A cell is made from a group of rows. A field of numbers is its median over the group, and also
    comes as ``NAME_least``, ``NAME_most``, ``NAME_mean`` and ``NAME_sum``. ``count`` is the size of
    the group. A cell is empty if it needs a field that the group lacks.

    Attributes:
        study: The name of the study.
        files: The files of that study that have the rows.
        by: Rows that agree in these fields make one line.
        columns: Each heading, with its cell.
        across: A field and a cell. Each value of the field has a further column.
        where: Which rows are shown.
        labels: What is shown in place of a text in the rows.
        others: Further studies whose rows the table shows, each with the name of its file.
        prepared: Turns the stored rows into the rows that are shown.
    """

    study: str
    files: list[str]
    by: list[str]
    columns: Mapping[str, Cell]
    across: tuple[str, Cell] | None = None
    where: Callable[[Row], bool] = lambda row: True
    labels: Mapping[str, str] = field(default_factory=dict)
    others: Mapping[str, str] = field(default_factory=dict)
    prepared: Callable[[list[Row]], list[Row]] = lambda rows: rows

    @property
    def studies(self) -> list[str]:
        return [self.study, *self.others]

    def markdown(self, rows: list[Row]) -> str:
        rows = [self._labelled(row) for row in self.prepared(rows) if self.where(row)]
        lines = []
        for group in grouped(rows, self.by):
            line = {heading: written(cell, group) for heading, cell in self.columns.items()}
            if self.across:
                name, cell = self.across
                for part in grouped(group, [name]):
                    line[part[0][name]] = written(cell, part)
            lines.append(line)
        headings = list(dict.fromkeys(heading for line in lines for heading in line))
        grid = [[f"{x:g}" if isinstance(x, float) else x for x in headings]]
        grid.append(["---"] * len(headings))
        grid += [[line.get(heading, "") for heading in headings] for line in lines]
        return "".join(f"| {' | '.join(cells)} |\n" for cells in grid)

    def _labelled(self, row: Row) -> Row:
        return {key: self.labels.get(value, value) for key, value in row.items()}


def grouped(rows: list[Row], by: Sequence[str]) -> list[list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in by), []).append(row)
    return list(groups.values())


def summarized(rows: list[Row]) -> Row:
    summary = rows[0] | {"count": len(rows)}
    for key in rows[0]:
        values: list[Any] = [row.get(key) for row in rows]
        if all(isinstance(value, float) for value in values):
            summary[key] = median(values)
            summary[f"{key}_least"] = min(values)
            summary[f"{key}_most"] = max(values)
            summary[f"{key}_mean"] = mean(values)
            summary[f"{key}_sum"] = sum(values)
    return summary


class PlainNumbers(Formatter):
    """The type ``g`` writes a large number out in full, and zero has no sign."""

    def format_field(self, value: Any, format_spec: str) -> str:
        text = format(value, format_spec)
        if not isinstance(value, float):
            return text
        if format_spec.endswith("g") and "e+" in text:
            text = f"{value:,.0f}"
        if not text.strip("-0.%"):
            text = text.removeprefix("-")
        return text.replace("inf", "∞")


def written(cell: Cell, rows: list[Row]) -> str:
    summary = summarized(rows)
    try:
        return PlainNumbers().format(cell, **summary) if isinstance(cell, str) else cell(summary)
    except KeyError:
        return ""
