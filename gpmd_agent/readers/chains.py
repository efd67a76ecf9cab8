"""Checks that each step of a logged episode starts in the state where the previous step ended."""

from collections.abc import Collection, Mapping
from warnings import warn

import numpy as np

from gpmd_agent.readers.episode_columns import changes, possible_names, unused_keys
from gpmd_agent.readers.episodes import NAME_THEM, OR_BANDIT, Order
from gpmd_agent.readers.successors import MANY
from gpmd_envs.files.rows import TableRows
from gpmd_envs.numerics.arrays import Array, Bools, Ints
from gpmd_envs.warnings import ReadingWarning


def check_next_states(
    state: Ints,
    following: Ints,
    held: Mapping[str, Array],
    order: Order,
    first: TableRows,
    chosen: Collection[str],
    unreadable: list[ValueError],
) -> None:
    """Check that most rows start in the logged next state of the previous row.

    If many rows do not, and some column could put them in order, this function raises an error that
    asks the user to name that column. If no column could, the function only warns. In a log with no
    episode column, such rows then count as independent transitions.

    Args:
        state: Each step's state.
        following: Each step's next state, as the log gives it.
        held: Arrays with one entry for each step: the flags ``terminated`` and ``truncated``, and
            ``row``, which is the step's row number in the log.
        order: How the log's rows were sorted into steps, and where each episode begins.
        first: The log's first chunk of rows, with all their columns.
        chosen: The column roles, such as "episode" or "time", for which the user either named a
            column or said that the log has none.
        unreadable: The errors of any episode or time columns that could not be read, and were
            therefore left out.
    """
    over = held["terminated"] | held["truncated"]
    # A next state in which the log never acts is terminal, so the next row need not start in it.
    ends = over | (np.bincount(state, minlength=following.max() + 2) == 0)[following]
    within = ~np.append(True, over[:-1]) & (True if order.firsts is None else ~order.firsts)
    broken = np.count_nonzero(within & ~np.roll(ends, 1) & (state != np.roll(following, 1)))
    if broken <= MANY * within.sum():
        for error in unreadable:
            warn(
                f"{error}; the rows are in order without that column", ReadingWarning, stacklevel=4
            )
        return
    found = f"{broken:,} of {len(state):,} rows do not follow from the row before"
    for error in unreadable:
        raise ValueError(
            f"{error}, and without that column {found}; correct the cell, or say that there is no "
            "such column with --column episode= or --column time= (None in columns=)"
        )
    if order.firsts is not None and "time" not in {*order.by, *chosen}:
        raise ValueError(
            f"{found} in their episode, so it is not known where the episodes start; name the "
            "column that orders them with --column time=NAME (columns= in Python), or use "
            "--column time= if they are in order"
        )
    if order.firsts is None and "episode" not in chosen:
        early = held["row"] < len(first)
        for heading, keys in unused_keys(first):
            if _links(keys[held["row"][early]], state[early], following[early], ends[early]):
                raise ValueError(
                    f"{found}, but they do within each value of the column {heading!r}; "
                    f"{_name_it(heading)}"
                )
    outcome = (
        "each of them counts as a start, and the value is the mean over those starts"
        if order.firsts is None
        else "some steps of the episodes seem to be missing"
    )
    warn(
        f"{found}, so {outcome}; if episodes are interleaved or out of order, use {NAME_THEM}",
        ReadingWarning,
        stacklevel=4,
    )


def check_unnamed_episodes(
    held: Mapping[str, Array], first: TableRows, chosen: Collection[str]
) -> None:
    """Check a log that has neither a next-state column nor an episode column.

    In such a log, each row's next state is taken from the following row. This function raises an
    error if an unused column looks like the ids of interleaved episodes, and warns if the whole log
    would be a single episode. The arguments are those of ``check_next_states``.
    """
    over = held["terminated"] | held["truncated"]
    early = held["row"] < len(first)
    if "episode" not in chosen and not over.all():
        for heading in possible_names(first, held["row"][early], over[early]):
            raise ValueError(
                f"each row would be taken to lead to the next one, but the column {heading!r} may "
                f"name episodes that are interleaved; {_name_it(heading)}; or {OR_BANDIT}"
            )
    if len(over) > 1 and not over[:-1].any():
        warn(
            f"nothing in the log marks where an episode ends, so its {len(over):,} rows are taken "
            f"to be one episode; if a column names the episodes, use {NAME_THEM}; or {OR_BANDIT}",
            ReadingWarning,
            stacklevel=4,
        )


def _links(keys: Ints, state: Ints, following: Ints, ends: Bools) -> bool:
    """Whether grouping the rows by ``keys`` turns them into episodes.

    Within a group, most rows must start in the next state of the row before. The state must also
    change somewhere within a group, which rules out a column that only repeats the state.
    """
    rows = np.argsort(keys, kind="stable")
    within = (~changes([keys], rows) & ~np.roll(ends[rows], 1))[1:]
    state = state[rows]
    follows = (state[1:] == following[rows][:-1])[within]
    moves = (state[1:] != state[:-1])[within]
    return bool(within.mean() > MANY and follows.mean() >= 1 - MANY and moves.any())


def _name_it(heading: object) -> str:
    return (
        f"if it names the episodes, use --column episode={heading} (columns= in Python), and "
        "otherwise --column episode= (None in columns=)"
    )
