"""Reads a log of decisions into arrays of steps, in the order in which they happened."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.readers.bins import checked_bins
from gpmd_agent.readers.censoring import refuse_censoring
from gpmd_agent.readers.chains import check_next_states, check_unnamed_episodes
from gpmd_agent.readers.empty_rewards import settled_rewards
from gpmd_agent.readers.endings import check_last_rows, flags_meant, padding
from gpmd_agent.readers.episodes import OR_BANDIT, Episodes, Order
from gpmd_agent.readers.features import Features, Layout, warn_of_measurements
from gpmd_agent.readers.log_columns import chosen_columns, log_schema, outcome_is_loss
from gpmd_agent.readers.propensities import Propensities
from gpmd_agent.readers.row_errors import RowErrors
from gpmd_agent.readers.sampling_design import SamplingDesign
from gpmd_agent.readers.states import States
from gpmd_agent.readers.successors import (
    ENDED,
    UNKNOWN,
    order_misleads,
    successors,
    terminal_states,
)
from gpmd_agent.readers.unnamed_clusters import ClusterColumns
from gpmd_envs.files.header import bare_name, report_ignored
from gpmd_envs.files.rows import TableRows
from gpmd_envs.files.table import Reading, name_of, read_table
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.warnings import ReadingWarning

ONLY_STATE = "any"  # The label of the single state of a log that has no state column.
# The largest number of distinct actions that a log may have.
MOST_ACTIONS = 10_000
# A log with more actions than this needs an average of ``_ROWS_EACH`` rows for each action.
_MANY_ACTIONS = 1000
_ROWS_EACH = 100


@dataclass(frozen=True)
class Log:
    """A log as arrays with one entry per step. An episode's steps are consecutive and in order."""

    state: Ints
    action: Ints
    reward: Floats
    successor: Ints
    starts: Bools
    truncated: Bools
    states: States
    actions: Sequence[Hashable]
    layout: Layout  # The names and the bin edges of the state columns.
    bins: dict[Any, list[float]]  # The bin edges of each binned state or action column.
    by: dict[str, list[Hashable]]  # The headings of the columns by which the rows were sorted.
    costs: list[Floats]
    propensity: Floats | None  # The logging policy's probability of each logged action.
    # An error that names the first empty cell in the state columns, or None if there is no such
    # cell. It is stored and not raised, and ``for_table`` reports it as a warning.
    empty_cell: ValueError | None
    # Each step's cluster. Episodes in the same cluster are not independent.
    cluster: Ints | None = None
    # The sampling weight of each step's episode. The mean over the episodes is 1.
    weight: Floats | None = None
    # The rewards as they were logged, with NaN for each missing reward. This attribute is None if
    # no reward is missing.
    recorded: Floats | None = None
    # In some parts of a log, the reward may be missing so often that it cannot be estimated. This
    # is a bound on the error that those rewards cause in the mean return of an episode.
    unseen_return: float = 0.0
    # The smallest and the largest logged action, if the actions were binned.
    action_range: tuple[float, float] | None = None
    from_loss: bool = False  # Whether each reward is the negative of a logged loss.

    @property
    def rows(self) -> int:
        return len(self.state)

    @property
    def time(self) -> Ints:
        """Each step's index within its episode, counted from 0."""
        return np.arange(self.rows) - np.flatnonzero(self.starts)[np.cumsum(self.starts) - 1]

    @property
    def single_decisions(self) -> bool:
        """Whether each row is a whole episode."""
        return bool((self.successor == ENDED).all())

    @property
    def flag_range(self) -> tuple[float, float]:
        """The range of the rewards if the outcome is binary: (0, 1), or (−1, 0) for a loss."""
        return (-1.0, 0.0) if self.from_loss else (0.0, 1.0)

    @property
    def reward_range(self) -> tuple[float, float]:
        """The smallest and the largest reward.

        If the outcomes are all 0 or all 1, they are taken to be binary, and the range covers both
        values.
        """
        rewards = self.reward if self.recorded is None else self.recorded
        low = float(np.nanmin(rewards))
        high = float(np.nanmax(rewards))
        return self.flag_range if low == high and low in self.flag_range else (low, high)

    def only(self, kept: Bools) -> "Log":
        """Return the log of the ``kept`` rows. They must include each kept episode's last row."""
        arrays: dict[str, Any] = {
            k: x[kept] for k, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        if self.weight is not None:
            arrays["weight"] /= arrays["weight"][np.roll(self.starts, -1)[kept]].mean()
        if self.cluster is not None:
            arrays["cluster"] = np.unique(arrays["cluster"], return_inverse=True)[1]
        return replace(self, **arrays, costs=[cost[kept] for cost in self.costs])

    def for_table(self) -> tuple["Log", Bools]:
        """Return the log as a tabular method needs it, and a mask of its terminal states.

        In the returned log, a step into a terminal state has the successor ``ENDED``.
        """
        if self.empty_cell:
            warn(
                f"{self.empty_cell}; empty cells count as a value of their own",
                ReadingWarning,
                stacklevel=4,
            )
        warn_of_measurements("state", self.states, self.rows)
        terminal = terminal_states(
            self.states, self.state, self.successor, self.starts, self.truncated
        )
        ended = np.append(terminal, [False, False])[self.successor]
        return replace(self, successor=np.where(ended, ENDED, self.successor)), terminal


def read_log(
    source: object,
    reading: Reading,
    columns: Mapping[str, Any] | None = None,
    bins: Mapping[Any, Any] | None = None,
    ends: bool | None = None,
    dayfirst: bool | None = None,
    costs: Sequence[str] = (),
    bandit: bool = False,
    bin_states: bool = True,
    missing: str = "error",
) -> Log:
    """Read a log from a file, a data frame or columns.

    ``fit`` describes most of the arguments. ``costs`` are the headings of further numeric columns
    to read. If ``bin_states`` is false, ``bins`` applies only to the actions. If ``missing`` is
    "weight" or "drop", a missing reward is NaN in the result.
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
            f"bins names {min(stray)!r}, which is not a column of the state or the action; those "
            f"columns are {headings}"
        )
    episodes = Episodes(first, chosen, "next_state" in first.parts, dayfirst)
    errors = RowErrors()
    propensities = Propensities(first, "propensity" in chosen, errors)
    design = SamplingDesign(first)
    groups = ClusterColumns(first, "cluster" not in {*chosen, *first.parts})
    from_loss = outcome_is_loss(chosen, next(iter(first.parts["reward"])))
    numeric = ["reward", *(f"cost {i}" for i in range(len(costs)))]
    pieces = defaultdict[str, list[Any]](list)
    for rows in chain([first], chunks):
        refuse_censoring(rows, "censored" in chosen)
        rewards = rows.numbers_or_missing("reward")
        pieces["reward"].append(0.0 - rewards if from_loss else rewards)
        for role in numeric[1:]:
            pieces[role].append(rows.numbers(role, name=next(iter(rows.parts[role]))))
        for role in ("terminated", "truncated", "terminal"):
            pieces[role].append(rows.flags(role) | (bandit and role == "terminated"))
        over = pieces["terminated"][-1] | pieces["truncated"][-1] | pieces["terminal"][-1]
        states.add(rows, over | bool(ends))
        actions.add(rows, over)
        episodes.add(rows)
        propensities.add(rows)
        design.add(rows)
        groups.add(rows)
        errors.add(rows)
    held = {role: np.concatenate(pieces.pop(role)) for role in list(pieces)}
    order = _in_order(episodes, held, "terminal" in first.parts)
    held = {role: column[order.rows] for role, column in held.items()}
    if not first.parts["state"].keys() - {None} and not held["terminated"].all():
        raise ValueError(
            "the log has no state column, and only a log of single decisions can do without a "
            f"state; name the column with --column state=NAME (columns= in Python), or {OR_BANDIT}"
        )
    _refuse_leaks(first, bool(held["terminated"].all()))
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
            "the rows follow one another as they stand, but not when they are ordered by "
            f"{order.by}, so the order of the file is kept",
            ReadingWarning,
            stacklevel=3,
        )
        back = np.argsort(np.arange(len(state))[order.rows])
        order = Order(slice(None), None, {})
        state = state[back]
        given = [given[0][back]]
        action = action[back]
        held = {role: column[back] for role, column in held.items()}
    if given:
        check_next_states(state, given[0], held, order, first, chosen, episodes.unreadable)
    elif order.firsts is None:
        check_unnamed_episodes(held, first, chosen)
    terminated = held["terminated"]
    successor, starts = successors(state, given, terminated, held["truncated"], order, bool(ends))
    used = order.by.get("episode", [])
    found = groups.find(held["row"], action, starts, used)
    used = [*used, found.heading] if found else used
    report_ignored(
        name_of(source, "log"), [x for x in episodes.candidates.headings if x not in used]
    )
    edges = zip(layout.names + action_layout.names, layout.edges + action_layout.edges, strict=True)
    cluster = found.groups if found else design.clusters(held["row"], starts)
    weight = design.weights(held["row"], starts)
    if ends is None:
        check_last_rows(held["reward"], successor == UNKNOWN, bool(terminated.any()))
    reward = settled_rewards(held, action, action_labels, successor, starts, missing, errors)
    return Log(
        *(state, action, reward, successor, starts, held["truncated"]),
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
        recorded=reward if np.isnan(reward).any() else None,
        action_range=actions.binned_range,
        from_loss=from_loss,
    )


def _refuse_leaks(rows: TableRows, single_decisions: bool) -> None:
    """Raise an error if the action or the reward column is also a state column.

    The check is skipped for a log of multi-step episodes that has a single state column, because
    such a state may also serve as the reward. A patient's level of health is an example.
    """
    state = rows.parts["state"]
    for role in ("action", "reward") if single_decisions or len(state) > 1 else ():
        for heading in rows.parts[role].keys() & state.keys() - {None}:
            raise ValueError(
                f"the {role} {heading!r} is also part of the state, which may only hold what was "
                "known before the decision; leave it out of --column state= (columns= in Python). "
                "If it really was known, put a copy of it under another heading in the state"
            )


def _with_state(rows: TableRows) -> TableRows:
    if "state" in rows.parts:
        return rows
    return replace(rows, parts={**rows.parts, "state": {None: [ONLY_STATE] * len(rows)}})


def _in_order(episodes: Episodes, held: dict[str, Array], two_flags: bool) -> Order:
    """Return the order of the rows, leaving out the rows that only pad an episode after its end.

    ``held`` has the log's rewards, costs and end-of-episode flags as arrays, and is changed in
    place. Its ``terminal`` flags are merged into ``terminated`` and ``truncated``, and it gains
    ``row``, which is each step's row number in the log. ``two_flags`` says whether the log has a
    ``terminal`` column beside its column of terminations.
    """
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


def _require_few_actions(headings: Sequence[Hashable], count: int, rows: int) -> None:
    if count > MOST_ACTIONS or (count > _MANY_ACTIONS and rows < _ROWS_EACH * count):
        name = headings[0]
        raise ValueError(
            f"the log has {count:,} different actions in {rows:,} rows; the limit is "
            f"{_MANY_ACTIONS:,}, or {MOST_ACTIONS:,} with {_ROWS_EACH} rows for each. Group "
            f"numbers with --bins {name}=10 (bins={{{name!r}: 10}} in Python), or names by kind"
        )
