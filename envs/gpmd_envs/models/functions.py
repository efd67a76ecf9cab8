"""Builds a model from a function that lists the outcomes of each state-action pair."""

import math
from array import array
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_envs.checks import require_memory
from gpmd_envs.files.model_table import ModelTable
from gpmd_envs.models.model import Arguments
from gpmd_envs.models.outcomes import PAIR_BYTES
from gpmd_envs.models.rows import from_table
from gpmd_envs.numerics.arrays import Ints
from gpmd_envs.progress import progress_lines, report_progress

# The default limit on the number of reachable states.
MOST_STATES = 1_000_000


def from_function(
    outcomes: Callable[[Any, Any], Iterable[Any]], initial: Any, actions: Any, limit: int
) -> Arguments:
    starts = initial if isinstance(initial, Mapping) else {initial: 1.0}
    listed = actions if callable(actions) else lambda _, same=list(actions): same
    with progress_lines("finding the states"):
        table = _explored(outcomes, list(starts), listed, limit)
    chances = np.array([starts.get(state, 0.0) for state in table.states], float)
    return from_table(replace(table, initial=chances))


def from_toy_text(P: Mapping[Any, Any]) -> Arguments:
    """Read the table ``P`` of a Gymnasium toy-text environment, such as FrozenLake.

    ``P[state][action]`` lists the outcomes of a step. The table has no start distribution.
    """

    def actions(state: Hashable) -> Iterable[Hashable]:
        choices = P.get(state, ())
        return choices if isinstance(choices, Mapping) else range(len(choices))

    return from_table(_explored(lambda s, a: P[s][a], list(P), actions, math.inf))


def _explored(
    outcomes: Callable[[Any, Any], Iterable[Any]],
    starts: list[Hashable],
    actions: Callable[[Any], Iterable[Hashable]],
    limit: float,
) -> ModelTable:
    """Find the reachable states by breadth-first search, and return their outcomes.

    If a state is only entered by terminating steps, ``actions`` and ``outcomes`` are never called
    for it.
    """
    states = {state: s for s, state in enumerate(starts)}
    names: dict[Hashable, int] = {}
    waiting = deque(starts)
    reached = set(starts)
    rows = array("d")
    while waiting:
        state = waiting.popleft()
        s = states[state]
        for action in dict.fromkeys(actions(state)):
            a = names.setdefault(action, len(names))
            for outcome in outcomes(state, action):
                try:
                    chance, following, reward, ends = (
                        (*outcome, False) if len(outcome) == 3 else outcome
                    )
                    if chance != 0:
                        following = state if ends and following is None else following
                        t = states.setdefault(following, len(states))
                        rows.extend((s, a, t, chance, reward, bool(ends)))
                except (TypeError, ValueError) as error:
                    raise ValueError(
                        f"an outcome of state {state!r}, action {action!r} is {outcome!r:.100}; "
                        f"it must be (probability, hashable next state, reward[, terminated]): "
                        f"{error}"
                    ) from None
                if chance != 0 and not ends and following not in reached:
                    reached.add(following)
                    waiting.append(following)
                if len(states) > limit:
                    raise ValueError(
                        f"more than {limit:,} states can be reached (the last one found is "
                        f"{following!r}); limit the values that a state can take, or raise "
                        "max_states"
                    )
        if s % 256 == 0 or len(names) > 256:
            pairs = len(states) * len(names)
            require_memory(PAIR_BYTES * pairs, f"a model of {len(states):,} × {len(names):,} pairs")
            report_progress(f"{len(states):,} so far")
    if not rows:
        raise ValueError(
            f"the start state {starts[0]!r} has no action with any outcome; the transition "
            "function must return at least one outcome for some action in that state"
        )
    columns = np.frombuffer(rows).reshape(-1, 6).T
    s, a, t = columns[:3].astype(np.int32)
    state_labels, by_state = _ordered(states)
    action_labels, by_action = _ordered(names)
    return ModelTable(
        state_labels,
        action_labels,
        None,
        by_state[s],
        by_action[a],
        by_state[t],
        columns[3],
        columns[4],
        columns[5] > 0,
    )


def _ordered(found: Mapping[Any, int]) -> tuple[list[Any], Ints]:
    """Return the labels in their final order, and a map from old indices to new indices.

    The labels are sorted if they are all integers or tuples of integers. Otherwise they stay in the
    order in which they were found.
    """

    def whole(label: object) -> bool:
        return (
            all(map(whole, label))
            if isinstance(label, tuple)
            else isinstance(label, int | np.integer)
        )

    labels = list(found)
    with suppress(TypeError):
        labels = sorted(labels) if all(map(whole, labels)) else labels
    return labels, np.argsort([found[label] for label in labels])
