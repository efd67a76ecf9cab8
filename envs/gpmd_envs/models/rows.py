"""Converts between a model and a table with one outcome in each row."""

import numpy as np

from gpmd_envs.files.model_table import ModelTable
from gpmd_envs.files.writing import label_text
from gpmd_envs.models.model import Arguments, Model
from gpmd_envs.models.outcomes import Outcomes


def from_table(table: ModelTable) -> Arguments:
    shape = len(table.states), len(table.actions)
    start = table.initial
    outcomes = Outcomes.from_rows(
        shape,
        table.state,
        table.action,
        table.successor,
        table.probability,
        table.reward,
        table.ends,
    )
    available = np.diff(outcomes.indptr).reshape(shape) > 0
    starts = np.zeros(shape[0], bool) if start is None else start > 0
    durations = None
    if table.duration is not None:
        pairs = table.state.astype(np.int64) * shape[1] + table.action
        totals = np.bincount(pairs, table.probability, available.size)
        sums = np.bincount(pairs, table.probability * table.duration, available.size)
        durations = (sums / np.where(totals > 0, totals, 1.0)).reshape(shape)
    return {
        "transitions": outcomes,
        "rewards": None,
        "durations": durations,
        "initial": start,
        "terminal": ~available.any(axis=1) | outcomes.only_endings(starts),
        "available": available,
        "states": table.states,
        "actions": table.actions,
    }


def as_columns(mdp: Model) -> dict[str, np.ndarray]:
    held = mdp.outcomes
    ended = np.flatnonzero(mdp.terminal)
    pairs = held.pairs
    rewards = mdp.rewards.ravel()[pairs] if held.rewards is None else held.rewards
    ends = mdp.dynamics.targets == mdp.n_states

    def with_terminal(column: np.ndarray, value: object) -> np.ndarray:
        """Insert ``value`` into ``column`` once for each terminal state.

        Each terminal state gets a row that loops to itself with no reward. The row keeps the state
        in the table even if no transition enters it.
        """
        return np.insert(column, held.indptr[ended * mdp.n_actions], value)  # type: ignore[call-overload]

    state = with_terminal(pairs // mdp.n_actions, ended)
    names, action_names = (
        np.array(list(map(label_text, x)), object) for x in (mdp.states, mdp.actions)
    )
    columns = {
        "state": names[state],
        "action": action_names[with_terminal(pairs % mdp.n_actions, 0)],
        "next_state": names[with_terminal(held.successors, ended)],
        "probability": with_terminal(held.probabilities, 1.0),
        "reward": with_terminal(rewards, 0.0),
    }
    if mdp.durations is not None:
        columns["duration"] = with_terminal(mdp.durations.ravel()[pairs], 0.0)
    if not mdp.dynamics.endless:
        columns["terminated"] = with_terminal(ends.astype(int), 1)
    if np.ptp(mdp.initial[~mdp.terminal]) or mdp.initial[mdp.terminal].any():
        columns["initial"] = mdp.initial[state]
    return columns
