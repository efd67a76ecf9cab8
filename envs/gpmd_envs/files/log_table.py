"""Logged decisions, as steps in the order that they happened."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any
from warnings import warn

import numpy as np

from gpmd_envs.checks import one_of
from gpmd_envs.files.bins import checked_bins
from gpmd_envs.files.coding import misspelled
from gpmd_envs.files.endings import flags_meant, padding
from gpmd_envs.files.episodes import NAME_THEM, OR_BANDIT, Episodes, Order
from gpmd_envs.files.features import Features, Layout
from gpmd_envs.files.header import STEP_COLUMNS, Schema, bare_name, report_ignored
from gpmd_envs.files.rows import Rows
from gpmd_envs.files.table import Reading, name_of, read_table
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

ENDED, UNKNOWN = -1, -2  # The successor of a step that terminates, and of a last row without one.
_ENTITIES = (
    "run",
    "session",
    "patient",
    "subject",
    "stay",
    "icustay",
    "machine",
    "customer",
    "user",
)
_LIKELY = {
    "state": ("observations", "states"),
    "action": ("actions", "decision"),
    "reward": ("rewards", "profit"),
    "next_state": ("next_observations", "next_states", "new_state", "obs_next", "s2"),
    "terminated": ("terminal", "terminals", "terminations", "dones", "is_terminal"),
    "truncated": ("timeouts", "timeout", "truncations", "episode_terminals"),
    "episode": [
        f"{name}{suffix}"
        for name in ("episode", "ep", "eps", "trajectory", "traj", "trial", *_ENTITIES)
        for suffix in ("", "s", "id", "no", "nr", "num", "number", "index", "idx")
    ],
    "time": (
        *(
            "step",
            "timestep",
            "t",
            "steps",
            "stepid",
            "stepno",
            "stepnumber",
            "stepindex",
            "stepidx",
        ),
        *("timestamp", "datetime", "date+time", "period", "round"),
        "year+quarter+month+week+day+hour+minute",
    ),
}
_SCHEMA = Schema(
    "log",
    {**STEP_COLUMNS, "terminated": ("done",), "truncated": ()},
    ("state", "action", "reward"),
    _LIKELY | {"terminal": ("terminal",)},  # Beside a column of terminations; see ``flags_meant``.
    keeps_others=True,
)
ONLY_STATE = "any"  # Of a log that has none.
_ORDERING = ("next_state", "terminated", "truncated", "terminal", "episode", "time")
_SPREAD = ("state", "action", "next_state", "episode", "time")  # May have several columns.
_MANY = 0.25  # Of the rows, do not follow from the one before.


@dataclass(frozen=True)
class Log:
    """One entry a step in each array, with each episode's steps together and in order."""

    state: Ints
    action: Ints
    reward: Floats
    successor: Ints
    starts: Bools
    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    terminal: Bools  # (S,) The states that only mark an ending.
    layout: Layout  # Of the states.
    bins: dict[Any, list[float]]  # The edges, of the states and of the actions.
    by: dict[str, list[Any]]  # The columns that gave the order.
    costs: list[Floats]

    @property
    def rows(self) -> int:
        return len(self.state)


def read_log(
    source: Any,
    reading: Reading,
    columns: Mapping[str, Any] | None = None,
    bins: Mapping[Any, Any] | None = None,
    ends: bool = False,
    dayfirst: bool | None = None,
    costs: Sequence[str] = (),
    bandit: bool = False,
) -> Log:
    """``fit`` describes the arguments. ``costs`` are the headings of further numeric columns."""
    chosen = _chosen(columns or {}) | {f"cost {i}": [name] for i, name in enumerate(costs)}
    wanted = {bare_name(name): checked_bins(name, n) for name, n in (bins or {}).items()}
    schema = replace(_SCHEMA, chosen=chosen | (dict.fromkeys(_ORDERING, ()) if bandit else {}))
    if bandit or chosen.get("state") == []:
        schema = replace(schema, required=("action", "reward"))
    chunks = map(_with_state, read_table(source, schema, reading))
    first = next(chunks)
    states = Features(("state", "next_state"), first, wanted)
    actions = Features(("action",), first, wanted)
    headings = [*states.headings, *actions.headings]
    if stray := wanted.keys() - {"state", "action", *map(bare_name, headings)}:
        raise ValueError(
            f"bins names {min(stray)!r}, but the state and the action are in {headings}"
        )
    episodes = Episodes(first, chosen, "next_state" in first.parts, dayfirst)
    numeric = ["reward", *(f"cost {i}" for i in range(len(costs)))]
    pieces, blanks = defaultdict[str, list[Any]](list), list[Rows | int]()
    for rows in chain([first], chunks):
        pieces["reward"].append(rewards := rows.numbers("reward", np.nan))
        if np.isnan(rewards).any():  # Whether that is a mistake shows once the rows are in order.
            blanks.append(replace(rows, parts={}))
        else:
            blanks.append(len(rows))
        for role in numeric[1:]:
            pieces[role].append(rows.numbers(role, name=next(iter(rows.parts[role]))))
        for role in ("terminated", "truncated", "terminal"):
            pieces[role].append(rows.flags(role) | (bandit and role == "terminated"))
        over = pieces["terminated"][-1] | pieces["truncated"][-1] | pieces["terminal"][-1]
        states.add(rows, over | ends)
        actions.add(rows, over)
        episodes.add(rows)
    held = {role: np.concatenate(pieces.pop(role)) for role in list(pieces)}
    order = _in_order(episodes, held, "terminal" in first.parts)
    unused = [x for x in episodes.candidates.headings if x not in order.by.get("episode", ())]
    report_ignored(name_of(source, "log"), unused)
    held = {role: column[order.rows] for role, column in held.items()}
    if not first.parts["state"].keys() - {None} and not held["terminated"].all():
        raise ValueError(f"only a log of single decisions can do without a state; {OR_BANDIT}")
    state_labels, (state, *given), layout = states.finish(order.rows)
    action_labels, (action,), action_layout = actions.finish(order.rows)
    if (
        given
        and order.by
        and len(state) == len(held["row"]) == held["row"].max() + 1
        and not chosen.keys() & order.by.keys()
        and _misleads(order, state, given[0], held)
    ):
        warn(
            f"the rows follow one another as they stand, but not by {order.by}, so that is ignored",
            stacklevel=3,
        )
        back, order = np.argsort(np.arange(len(state))[order.rows]), Order(slice(None), None, {})
        state, given, action = state[back], [given[0][back]], action[back]
        held = {role: column[back] for role, column in held.items()}
    successor, starts = _linked(state, given, held["terminated"], held["truncated"], order, ends)
    if not (given or starts[1:].any() or order.firsts is not None) and len(state) > 1:
        named = f" (is it one of {unused}?)" if unused else ""
        warn(
            f"nothing in the log marks where an episode ends, so its {len(state):,} rows are taken "
            f"to be one; if a column names the episodes{named}, use {NAME_THEM}; or {OR_BANDIT}",
            stacklevel=3,
        )
    _fill_rewards(held["reward"], successor == ENDED, held["row"], blanks)
    terminal = _terminal(state_labels, state, successor, held["truncated"])
    successor[np.append(terminal, [False, False])[successor]] = ENDED
    edges = zip(layout.names + action_layout.names, layout.edges + action_layout.edges, strict=True)
    return Log(
        *(state, action, held["reward"], successor, starts, state_labels, action_labels),
        terminal=terminal,
        layout=layout,
        bins={name: each for name, each in edges if each is not None},
        by=order.by,
        costs=[held[role] for role in numeric[1:]],
    )


def _with_state(rows: Rows) -> Rows:
    if "state" in rows.parts:
        return rows
    return replace(rows, parts={**rows.parts, "state": {None: [ONLY_STATE] * len(rows)}})


def _in_order(episodes: Episodes, held: dict[str, Any], two_flags: bool) -> Order:
    """The order of the rows that are not padding. It settles what the flags in ``held`` mean."""
    terminal, held["row"] = held.pop("terminal"), np.arange(len(held["reward"]))
    if two_flags:
        held["terminated"], cut = flags_meant(held["terminated"], terminal)
        held["truncated"] = held["truncated"] | cut
    terminated, truncated = held["terminated"], held["truncated"]
    if terminated.all():  # Each row is an episode, so their order does not matter.
        return Order(slice(None), None, {})
    order = episodes.order(terminated | truncated)
    if order.firsts is None and not (truncated & terminated).any():
        return order
    firsts = np.append(True, truncated[order.rows][:-1]) | (
        False if order.firsts is None else order.firsts
    )
    kept = ~padding(firsts, terminated[order.rows], held["reward"][order.rows])
    if kept.all():
        return order
    rows = held["row"][order.rows][kept]
    return Order(rows, None if order.firsts is None else order.firsts[kept], order.by)


def _fill_rewards(rewards: Floats, ended: Bools, rows: Ints, chunks: Sequence[Rows | int]) -> None:
    """An empty reward is zero, except at an ending. ``rows`` are places among the ``chunks``."""
    if (missing := (empty := np.isnan(rewards)) & ended).any() or empty.all():
        row = int(rows[missing if missing.any() else empty].min())
        for chunk in chunks:
            if row < (size := chunk if isinstance(chunk, int) else len(chunk)):
                assert isinstance(chunk, Rows)
                raise chunk.error(row, "reward is empty")
            row -= size
    if empty.any():
        rewards[empty] = 0.0
        warn(
            f"{empty.sum():,} reward(s) before an episode's end are empty, so they count as zero",
            stacklevel=4,
        )


def _chosen(columns: Mapping[str, Any]) -> dict[str, list[Any]]:
    chosen = {}
    for role, names in columns.items():
        one_of("a role in columns", role, list(_LIKELY))
        chosen[role] = (
            list(names)
            if isinstance(names, list | tuple | range)
            else [names] * (names is not None)
        )
        if len(chosen[role]) != 1 and (
            role not in _SPREAD if chosen[role] else role in ("action", "reward")
        ):
            raise ValueError(f"{role} needs one column, got {names!r}")
    return chosen


def _misleads(order: Order, state: Ints, successor: Ints, held: Mapping[str, Any]) -> bool:
    """Whether a column with a time's name is something else, such as a duration."""
    if isinstance(order.rows, slice):
        return False
    going = ~(held["terminated"] | held["truncated"])
    within = going[:-1] & (True if order.firsts is None else ~order.firsts[1:])
    if np.sum(within & (successor[:-1] != state[1:])) <= _MANY * within.sum():
        return False
    back = np.argsort(order.rows)
    astray = going[back][:-1] & (successor[back][:-1] != state[back][1:])
    return bool(astray.sum() <= _MANY * going.sum() / 2)


def _linked(
    state: Ints, given: list[Ints], terminated: Bools, truncated: Bools, order: Order, ends: bool
) -> tuple[Ints, Bools]:
    """Each row's successor, and whether it starts an episode."""
    starts = np.append(True, (terminated | truncated)[:-1])
    if order.firsts is not None:
        starts |= order.firsts
    successor = given[0] if given else np.where(np.roll(starts, -1), -1, np.roll(state, -1))
    # A state without rows ends its episode, so what comes after it is no break.
    acted = np.bincount(state, minlength=successor.max() + 2) > 0
    astray = ~starts & (state != np.roll(successor, 1))
    if (broken := np.count_nonzero(astray & np.roll(acted[successor], 1))) > _MANY * np.sum(
        ~starts
    ):
        outcome = (
            "each is taken to start an episode" if order.firsts is None else "starts may be wrong"
        )
        warn(
            f"{broken:,} of {len(state):,} rows do not follow from the row before, so {outcome}; "
            f"if episodes are interleaved or out of order, use {NAME_THEM}",
            stacklevel=4,
        )
    if order.firsts is None:
        starts |= astray
    successor[successor < 0] = UNKNOWN
    successor[terminated | (np.roll(starts, -1) & ends)] = ENDED
    if (cut := np.count_nonzero(successor == UNKNOWN)) == len(state):
        raise ValueError(
            "every episode of the log has one row, and none is marked as terminated; if they end "
            "there, say so with --ends (ends=True in Python), or with --bandit (bandit=True)"
        )
    if cut:
        warn(
            f"{cut:,} episode(s) stop at a row that is not marked as terminated and has no next "
            "state, so they are taken to be truncated; if they end there, use --ends (ends=True)",
            stacklevel=4,
        )
    return successor, starts


def _terminal(labels: Sequence[Hashable], state: Ints, successor: Ints, truncated: Bools) -> Bools:
    """States without rows. If the log marks endings, a state that it was cut off in is not one."""
    terminal = np.bincount(state, minlength=len(labels)) == 0
    if found := misspelled(labels, ~terminal):
        raise ValueError(
            f"the log has the next_state {labels[found[0]]!r} and the state {found[1]!r}; "
            "spell them alike"
        )
    going_on = np.bincount(successor[(successor >= 0) & ~truncated], minlength=len(labels)) > 0
    terminal[successor[(successor >= 0) & truncated & ~going_on[successor]]] = False
    if (successor == ENDED).any():
        terminal[successor[successor >= 0]] = False
    elif terminal.any():
        warn(
            f"the log marks no endings, so the {terminal.sum()} state(s) without rows, such as "
            f"{labels[int(terminal.argmax())]!r}, are taken to end the episode",
            stacklevel=4,
        )
    return terminal
