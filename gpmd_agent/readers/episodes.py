"""Puts a log's rows in order, by its columns of episodes and times."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.readers.episode_columns import (
    EpisodeColumns,
    changes,
    in_runs,
    is_like_an_id,
    keys_of,
)
from gpmd_agent.readers.log_columns import GROUP_HEADINGS, says_episode
from gpmd_agent.readers.times import DAY_FIRST, MONTH_FIRST, TimeColumn, Times
from gpmd_envs.files.header import bare_name
from gpmd_envs.files.rows import TableRows
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.warnings import ReadingWarning

NAME_THEM = "--column episode=NAME and --column time=NAME (columns= in Python)"
OR_BANDIT = "if each row is a separate one-step decision, use --bandit (bandit=True)"
_SAY_WHICH = (
    "to say which column does, use --column episode=NAME (columns= in Python), with no name if "
    "there is none"
)
# A date format is rejected if it makes the log's time span more than this many times as long as
# another format does.
_MORE_COMPACT = 5


class Order(NamedTuple):
    rows: Ints | slice  # An index array or a slice that sorts the log's rows.
    # Whether each sorted row begins an episode, or None if no column shows where episodes begin.
    firsts: Bools | None
    # The headings of the columns that the rows are sorted by, under the keys "episode" and "time".
    by: dict[str, list[Hashable]]


class Episodes:
    """Collects a log's episode and time columns, chunk by chunk, and then sorts the rows by them.

    ``chosen`` holds the column roles, such as "episode" or "time", for which the user either named
    a column or said that the log has none. ``optional`` means that the log has a next-state column,
    and so can do without episode and time columns. In that case, a column that was only recognized
    by its heading is left out if it cannot be read, and the reading error is kept in
    ``unreadable``.
    """

    def __init__(
        self, rows: TableRows, chosen: Collection[str], optional: bool, dayfirst: bool | None
    ) -> None:
        self._by = {
            role: list(rows.parts[role]) for role in ("episode", "time") if role in rows.parts
        }
        self._chosen = chosen
        self._optional = optional
        self._partitions = [x for x in rows.partitions if x not in self._by.get("episode", ())]
        self.unreadable: list[ValueError] = []
        self.candidates = EpisodeColumns(rows)
        self._keys: list[list[Ints]] = [[] for _ in self._by.get("episode", ())]
        self._time_columns = [TimeColumn(dayfirst) for _ in self._by.get("time", ())]

    def add(self, rows: TableRows) -> None:
        if not (self._optional or "episode" in self._chosen):
            self.candidates.add(rows)
        for role in list(self._by):
            try:
                for i, (name, column) in enumerate(rows.parts[role].items()):
                    if role == "time":
                        self._time_columns[i].add(rows, name, column)
                    else:
                        self._keys[i].append(keys_of(rows, name, column))
            except ValueError as error:
                if role in self._chosen or not self._optional:
                    raise
                self.unreadable.append(error)
                del self._by[role]

    def order(self, over: Bools) -> Order:
        """Return the order of the rows. ``over`` marks the rows flagged as an episode's end."""
        keys = [np.concatenate(pieces) for pieces in self._keys if "episode" in self._by]
        self._keys.clear()
        columns = self._time_columns if "time" in self._by else []
        readings = [column.readings() for column in columns]
        if not (self._optional or "episode" in self._chosen):
            keys = self._by_contents(keys, [each[0].values for each in readings], over)
        times = _settled(columns, readings, keys)
        is_open = not (self._optional or "time" in self._chosen)
        if is_open and self._partitions and not times and not (keys and in_runs(keys[-1])):
            raise ValueError(
                f"the log is split by {', '.join(self._partitions)} and has no column of times, so "
                "the order of its steps is not known; name such a column with --column time=NAME "
                "(columns= in Python), or use --column time= if the files are in order"
            )
        if not keys and not times:
            return Order(slice(None), None, {})
        rows = _sorting(keys, times)
        firsts = changes(keys, rows)
        tied = np.count_nonzero(~(firsts | changes(times, rows))) if times else 0
        if not keys:
            return self._by_restarts(times) if tied else Order(rows, None, self._by)
        if tied:
            found = (
                f"{tied:,} row(s) have the same {self._by['episode']} and {self._by['time']} as "
                "another"
            )
            if is_open and not np.array_equal(rows, _sorting(keys, [])):
                raise ValueError(
                    f"{found}, and the log is not sorted by time, so their order is not known; "
                    "name columns that tell them apart with --column time=NAME,NAME (columns= in "
                    "Python), or name the present time column explicitly to keep their order in "
                    "the log"
                )
            warn(
                f"{found}, and keep their order from the log; if that order is wrong, use "
                f"{NAME_THEM}",
                ReadingWarning,
                stacklevel=4,
            )
        return Order(rows, firsts, self._by)

    def _by_contents(self, named: list[Ints], times: list[Floats], over: Bools) -> list[Ints]:
        """Choose the episode column by the columns' values, and return each row's episode key.

        ``named`` holds the keys of the episode column that was recognized by its heading, or is
        empty if there is no such column. That column is kept unless it cannot split the rows into
        ordered episodes and another column can.
        """
        found = self.candidates.fitting(times, over)
        if named:
            heading = self._by["episode"][0]
            tied = bool(times) and not changes([*named, *times], _sorting(named, times)).all()
            if not tied and (times or in_runs(named[0])):
                count = _count_episodes(named[0], times, over)
                finer = [
                    name
                    for name, keys in found.items()
                    if is_like_an_id(name) and _count_episodes(keys, times, over) > count
                ]
                if finer and in_runs(named[0]) and not says_episode(heading):
                    raise _which_column([heading, *finer])
                return named
        if not found:
            return named
        best, *others = found
        count = _count_episodes(found[best], times, over)
        rivals = [
            name
            for name in others
            if is_like_an_id(name) == is_like_an_id(best)
            and bare_name(name) not in GROUP_HEADINGS
            and _count_episodes(found[name], times, over) != count
        ]
        if rivals:
            raise _which_column([best, *rivals])
        also = [*self._by.get("episode", ()), *others]
        warn(
            f"the column {best!r} is taken to name the episodes"
            + f", and not {' or '.join(map(repr, also))}" * bool(also)
            + f"; {_SAY_WHICH}",
            ReadingWarning,
            stacklevel=5,
        )
        self._by["episode"] = [best]
        return [found[best]]

    def _by_restarts(self, times: list[Floats]) -> Order:
        """Return the order for a log whose times repeat, and in which no column names the episodes.

        If the times keep restarting from their smallest value, each restart begins an episode.
        """
        firsts = np.append(True, np.diff(times[0]) <= 0)
        if len(times) == 1 and not firsts.all() and (times[0][firsts] == times[0].min()).all():
            return Order(slice(None), firsts, self._by)
        if not self._optional:
            raise ValueError(
                f"several rows have the same {self._by['time']}, so they belong to different "
                f"episodes, and no column says which; name it with {NAME_THEM}; or {OR_BANDIT}"
            )
        return Order(slice(None), None, {})


def _count_episodes(keys: Ints, times: list[Floats], over: Bools) -> int:
    """Count the episodes after grouping by ``keys`` and splitting after each ``over`` row."""
    rows = _sorting([keys], times)
    return int(np.count_nonzero(changes([keys], rows) | np.roll(over[rows], 1)))


def _which_column(headings: list[Hashable]) -> ValueError:
    return ValueError(
        f"each of the columns {', '.join(map(repr, headings))} could name the episodes, and they "
        f"split the log into different episodes; {_SAY_WHICH}"
    )


def _settled(
    columns: Sequence[TimeColumn], readings: list[list[Times]], keys: list[Ints]
) -> list[Floats]:
    """Choose one format for each time column, and return the times in that format.

    ``readings`` holds each column as parsed in every format that fits its cells. For the first
    column, a format in which the rows are already in order is preferred. Otherwise the format in
    which the times span the shortest range is chosen. If several formats remain and they sort the
    rows differently, this function raises an error.
    """
    if readings:
        as_they_stand = _in_order(readings[0], keys)
        if as_they_stand is not None:
            readings[0] = [as_they_stand]
    compact = list(map(_compact, readings))
    times = [each[0].values for each in compact]
    for i, (column, (first, *others)) in enumerate(zip(columns, compact, strict=True)):
        dropped = [x for x in readings[i] if x.format not in {y.format for y in compact[i]}]
        for other in (*others, *dropped):
            alternative = *times[:i], other.values, *times[i + 1 :]
            if np.array_equal(_sorting(keys, times), _sorting(keys, alternative)):
                continue
            if any(other is each for each in others):
                raise ValueError(_ambiguity(column.example, first.format, other.format))
            warn(
                f"dates such as {column.example!r} are read as {first.format}, since as "
                f"{other.format} they would lie much further apart",
                ReadingWarning,
                stacklevel=5,
            )
            break
    return times


def _sorting(keys: Sequence[Ints], times: Sequence[Floats]) -> Ints:
    return np.lexsort((*keys, *times)[::-1])


def _in_order(readings: list[Times], keys: list[Ints]) -> Times | None:
    """Return the parsed times under which each episode's rows are already in order, or None.

    ``readings`` holds one time column as parsed in each possible format. Times that leave out the
    year or the day may wrap around, as from December to January. They are then returned unwrapped,
    so that they keep increasing.
    """
    cycles = [each.cycle for each in readings]
    if _differ_by_day_and_month(readings) and not any(cycles):
        # Dates often increase whether they are read as day/month or as month/day, so their order
        # cannot decide the format.
        return None
    rows = np.lexsort(keys[::-1]) if keys else np.arange(len(readings[0].values))
    within = ~changes(keys, rows)[1:]
    for wrapping in (False, True):
        for each in readings:
            rises = np.diff(each.values[rows]) * within
            if wrapping and each.cycle:
                rises += each.cycle * (rises < -each.cycle / 2)
            if (rises >= 0).all() and not wrapping:
                return each
            if (rises >= 0).all():
                warn(
                    "the times start again within an episode, as they do at a new year or day, "
                    "so the rows are taken to be in order as they stand",
                    ReadingWarning,
                    stacklevel=6,
                )
                return each._replace(values=np.append(0.0, rises).cumsum()[np.argsort(rows)])
    return None


def _differ_by_day_and_month(readings: list[Times]) -> bool:
    return len(readings) == 1 or {each.format for each in readings} == {DAY_FIRST, MONTH_FIRST}


def _compact(readings: list[Times]) -> list[Times]:
    """Drop the date formats in which the times span a much longer range than in another format.

    ``readings`` holds one time column as parsed in each possible format. Mistaking days for years
    spreads the times over decades, which is easy to detect. Mistaking days for months may not
    lengthen the span much, so day/month and month/day are kept or dropped together.
    """
    least = min(each.extent for each in readings)
    kept = {each.format for each in readings if each.extent <= _MORE_COMPACT * least}
    if kept & {DAY_FIRST, MONTH_FIRST}:
        kept |= {DAY_FIRST, MONTH_FIRST}
    return [each for each in readings if each.format in kept]


def _ambiguity(example: str, one: str, other: str) -> str:
    if {one, other} == {DAY_FIRST, MONTH_FIRST}:
        return (
            f"the date {example!r} may have its day or its month first, and the order of the rows "
            "depends on it; say which with --dayfirst or --monthfirst (dayfirst= in Python)"
        )
    return (
        f"the date {example!r} may be {one} or {other}, and the order of the rows depends on it; "
        "write the years with four digits, or say that it has a day and a month with --dayfirst or "
        "--monthfirst (dayfirst= in Python)"
    )
