"""Logged decisions, as steps in the order that they happened."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.readers.bins import checked_bins
from gpmd_agent.readers.censoring import refuse_censoring
from gpmd_agent.readers.endings import flags_meant, padding
from gpmd_agent.readers.episodes import NAME_THEM, OR_BANDIT, Episodes, Order
from gpmd_agent.readers.features import Features, Layout, warn_of_measurements
from gpmd_agent.readers.log_columns import chosen_columns, log_schema, outcome_is_loss
from gpmd_agent.readers.propensities import Propensities
from gpmd_agent.readers.sampling_design import SamplingDesign, suggest_cluster
from gpmd_agent.readers.states import States
from gpmd_agent.readers.successors import (
    ENDED,
    UNKNOWN,
    order_misleads,
    successors,
    terminal_states,
)
from gpmd_envs.files.header import bare_name, report_ignored
from gpmd_envs.files.rows import TableRows
from gpmd_envs.files.table import Reading, name_of, read_table
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.warnings import ReadingWarning

ONLY_STATE = "any"  # Of a log that has none.
# The most different actions of any log.
MOST_ACTIONS = 10_000
# Beyond this many, a log needs enough rows to say something of each.
_MANY_ACTIONS = 1000
_ROWS_EACH = 100
# The most actions whose missing outcomes an error counts.
_ARMS_LISTED = 5


@dataclass(frozen=True)
class Log:
    """One entry a step in each array, with each episode's steps together and in order."""

    state: Ints
    action: Ints
    reward: Floats
    successor: Ints
    starts: Bools
    truncated: Bools
    states: States
    actions: Sequence[Hashable]
    layout: Layout  # Of the states.
    bins: dict[Any, list[float]]  # The edges, of the states and of the actions.
    by: dict[str, list[Any]]  # The columns that gave the order.
    costs: list[Floats]
    propensity: Floats | None  # The chance with which each action was taken.
    empty_cell: ValueError | None  # Names the first in a state.
    cluster: Ints | None = None  # Numbers the groups of episodes that are not independent.
    weight: Floats | None = None  # Each episode's sampling weight. Their mean is 1.
    # The rewards as the log has them, with NaN for a missing outcome, if there is any such.
    recorded: Floats | None = None
    action_range: tuple[float, float] | None = None  # Of actions that were put in bins.
    from_loss: bool = False  # Whether each reward is the negative of a logged loss.

    @property
    def rows(self) -> int:
        return len(self.state)

    @property
    def single_decisions(self) -> bool:
        """Whether each row is a whole episode."""
        return bool((self.successor == ENDED).all())

    @property
    def flag_range(self) -> tuple[float, float]:
        """The range of the rewards where the outcome is a flag."""
        return (-1.0, 0.0) if self.from_loss else (0.0, 1.0)

    @property
    def reward_range(self) -> tuple[float, float]:
        """Outcomes that are all 0 or all 1 are taken to be flags, which could have been either."""
        rewards = self.reward if self.recorded is None else self.recorded
        low = float(np.nanmin(rewards))
        high = float(np.nanmax(rewards))
        return self.flag_range if low == high and low in self.flag_range else (low, high)

    def only(self, kept: Bools) -> "Log":
        """The log of some rows, which must include the last of each episode that is kept."""
        arrays: dict[str, Any] = {
            k: x[kept] for k, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        if self.weight is not None:
            arrays["weight"] /= arrays["weight"][np.roll(self.starts, -1)[kept]].mean()
        if self.cluster is not None:
            arrays["cluster"] = np.unique(arrays["cluster"], return_inverse=True)[1]
        return replace(self, **arrays, costs=[cost[kept] for cost in self.costs])

    def for_table(self) -> tuple["Log", Bools]:
        """The log as a table of states takes it, and the states that only mark an ending."""
        if self.empty_cell:
            warn(
                f"{self.empty_cell}; empty cells count as a value of their own",
                ReadingWarning,
                stacklevel=4,
            )
        warn_of_measurements("state", self.states, self.rows)
        terminal = terminal_states(self.states, self.state, self.successor, self.truncated)
        ended = np.append(terminal, [False, False])[self.successor]
        return replace(self, successor=np.where(ended, ENDED, self.successor)), terminal


def read_log(
    source: object,
    reading: Reading,
    columns: Mapping[str, Any] | None = None,
    bins: Mapping[Any, Any] | None = None,
    ends: bool = False,
    dayfirst: bool | None = None,
    costs: Sequence[str] = (),
    bandit: bool = False,
    bin_states: bool = True,
    allow_missing: bool = False,
) -> Log:
    """``fit`` describes the arguments. ``costs`` are the headings of further numeric columns.

    With ``allow_missing``, an episode that has no outcome gets a last reward of NaN.
    """
    chosen = chosen_columns(columns or {}) | {f"cost {i}": [name] for i, name in enumerate(costs)}
    wanted = {bare_name(name): checked_bins(name, n) for name, n in (bins or {}).items()}
    chunks = map(_with_state, read_table(source, log_schema(chosen, bandit), reading))
    first = next(chunks)
    states = Features(("state", "next_state"), first, wanted if bin_states else {})
    actions = Features(("action",), first, wanted)
    headings = [*states.headings, *actions.headings]
    stray = wanted.keys() - {"state", "action", *map(bare_name, headings)}
    if stray:
        raise ValueError(
            f"bins names {min(stray)!r}, but the state and the action are in {headings}"
        )
    episodes = Episodes(first, chosen, "next_state" in first.parts, dayfirst)
    _warn_of_leaks(first)
    propensities = Propensities(first, "propensity" in chosen)
    design = SamplingDesign(first)
    if bandit and "cluster" not in chosen and "cluster" not in first.parts:
        suggest_cluster(first)
    from_loss = outcome_is_loss(chosen, next(iter(first.parts["reward"])))
    numeric = ["reward", *(f"cost {i}" for i in range(len(costs)))]
    pieces = defaultdict[str, list[Any]](list)
    blanks: list[TableRows | int] = []
    for rows in chain([first], chunks):
        refuse_censoring(rows, "censored" in chosen)
        rewards = rows.numbers_or_missing("reward")
        pieces["reward"].append(0.0 - rewards if from_loss else rewards)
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
        propensities.add(rows)
        design.add(rows)
    held = {role: np.concatenate(pieces.pop(role)) for role in list(pieces)}
    order = _in_order(episodes, held, "terminal" in first.parts)
    unused = [x for x in episodes.candidates.headings if x not in order.by.get("episode", ())]
    report_ignored(name_of(source, "log"), unused)
    held = {role: column[order.rows] for role, column in held.items()}
    if not first.parts["state"].keys() - {None} and not held["terminated"].all():
        raise ValueError(f"only a log of single decisions can do without a state; {OR_BANDIT}")
    state_labels, (state, *given), layout = states.finish(order.rows)
    action_labels, (action,), action_layout = actions.finish(order.rows)
    _require_few_actions(actions.headings, len(action_labels), len(action))
    warn_of_measurements("action", action_labels, len(action))
    if (
        given
        and order.by
        and len(state) == len(held["row"]) == held["row"].max() + 1
        and not chosen.keys() & order.by.keys()
        and order_misleads(order, state, given[0], held)
    ):
        warn(
            f"the rows follow one another as they stand, but not by {order.by}, so that is ignored",
            ReadingWarning,
            stacklevel=3,
        )
        back = np.argsort(np.arange(len(state))[order.rows])
        order = Order(slice(None), None, {})
        state = state[back]
        given = [given[0][back]]
        action = action[back]
        held = {role: column[back] for role, column in held.items()}
    successor, starts = successors(state, given, held["terminated"], held["truncated"], order, ends)
    if not (given or starts[1:].any() or order.firsts is not None) and len(state) > 1:
        named = f" (is it one of {unused}?)" if unused else ""
        warn(
            f"nothing in the log marks where an episode ends, so its {len(state):,} rows are taken "
            f"to be one; if a column names the episodes{named}, use {NAME_THEM}; or {OR_BANDIT}",
            ReadingWarning,
            stacklevel=3,
        )
    ended = successor == ENDED
    if not ended.any():  # Then an episode's last step is its end.
        ended = np.roll(starts, -1) & (successor != UNKNOWN)
    missing = np.isnan(held["reward"]) & ended
    if np.isnan(held["reward"]).all():
        raise _error_at(0, blanks, "reward is empty, as it is in every row")
    if missing.any() and not allow_missing:
        cause = _missing_outcomes(missing, ended, action, action_labels)
        raise _error_at(int(held["row"][missing].min()), blanks, cause)
    _fill_rewards(held["reward"], ended)
    edges = zip(layout.names + action_layout.names, layout.edges + action_layout.edges, strict=True)
    cluster = design.clusters(held["row"], starts)
    weight = design.weights(held["row"], starts)
    return Log(
        *(state, action, held["reward"], successor, starts, held["truncated"]),
        states=state_labels,
        actions=list(action_labels),
        layout=layout,
        bins={name: each for name, each in edges if each is not None},
        by=order.by,
        costs=[held[role] for role in numeric[1:]],
        propensity=propensities.finish(held["row"], action, cluster, weight),
        empty_cell=states.empty_cell,
        cluster=cluster,
        weight=weight,
        recorded=held["reward"] if missing.any() else None,
        action_range=actions.binned_range,
        from_loss=from_loss,
    )


def _warn_of_leaks(rows: TableRows) -> None:
    for role in ("action", "reward") if len(rows.parts["state"]) > 1 else ():
        for heading in rows.parts[role].keys() & rows.parts["state"].keys():
            warn(
                f"the {role} {heading!r} is also part of the state, which should only hold what "
                "was known before the decision",
                ReadingWarning,
                stacklevel=4,
            )


def _with_state(rows: TableRows) -> TableRows:
    if "state" in rows.parts:
        return rows
    return replace(rows, parts={**rows.parts, "state": {None: [ONLY_STATE] * len(rows)}})


def _in_order(episodes: Episodes, held: dict[str, Any], two_flags: bool) -> Order:
    """The order of the rows that are not padding. It settles what the flags in ``held`` mean."""
    terminal = held.pop("terminal")
    held["row"] = np.arange(len(held["reward"]))
    if two_flags:
        held["terminated"], cut = flags_meant(held["terminated"], terminal)
        held["truncated"] = held["truncated"] | cut
    terminated = held["terminated"]
    truncated = held["truncated"]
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


def _require_few_actions(headings: Sequence[Any], count: int, rows: int) -> None:
    if count > MOST_ACTIONS or (count > _MANY_ACTIONS and rows < _ROWS_EACH * count):
        name = headings[0]
        raise ValueError(
            f"the log has {count:,} different actions in {rows:,} rows; the limit is "
            f"{_MANY_ACTIONS:,}, or {MOST_ACTIONS:,} with {_ROWS_EACH} rows for each. Group "
            f"numbers with --bins {name}=10 (bins={{{name!r}: 10}} in Python), or names by kind"
        )


def _missing_outcomes(missing: Bools, ended: Bools, action: Ints, labels: Sequence[Any]) -> str:
    lacking = np.bincount(action[missing], minlength=len(labels))
    taken = np.bincount(action[ended], minlength=len(labels))
    worst = np.argsort(-lacking / np.maximum(taken, 1), kind="stable")[:_ARMS_LISTED]
    arms = ", ".join(f"{lacking[a]:,} of {taken[a]:,} with {labels[a]!r}" for a in worst)
    return (
        f"reward is empty. {missing.sum():,} of {ended.sum():,} episodes have no outcome ({arms}). "
        'Use missing="weight" (--missing weight) to weight the others by their chance of being '
        'seen, or missing="drop" if outcomes are missing purely by chance'
    )


def _error_at(row: int, chunks: Sequence[TableRows | int], message: str) -> ValueError:
    """``row`` is a place among the ``chunks``, each of which is its rows or just their number."""
    for chunk in chunks:
        size = chunk if isinstance(chunk, int) else len(chunk)
        if row < size:
            break
        row -= size
    assert isinstance(chunk, TableRows)
    return chunk.error(row, message)


def _fill_rewards(rewards: Floats, ended: Bools) -> None:
    """An empty reward is zero, except at an ending."""
    empty = np.isnan(rewards) & ~ended
    if empty.any():
        rewards[empty] = 0.0
        warn(
            f"{empty.sum():,} reward(s) before an episode's end are empty, so they count as zero",
            ReadingWarning,
            stacklevel=4,
        )
