"""Models as tables with one transition a row."""

from collections.abc import Hashable, Sequence
from warnings import warn

import numpy as np

from gpmd_envs.arrays import Bools, Floats, Ints
from gpmd_envs.files import PathLike, label_text, write_csv
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.outcomes import Outcomes
from gpmd_envs.readers.cells import Labels, misspelled, notice_twins
from gpmd_envs.readers.sheet import STEP_COLUMNS, read_sheet

_COLUMNS = {**STEP_COLUMNS, "probability": ("p", "prob"), "initial": (), "idoutcome": ()}
_REQUIRED = ("state", "action", "next_state", "probability", "reward")


def read_model(
    path: PathLike, outcome: int | str | None, encoding: str | None, decimal: str | None
) -> TabularMDP:
    states, successors, actions, models, chunks = Labels(), Labels(), Labels(), Labels(), []
    for rows in read_sheet(path, _COLUMNS, _REQUIRED, encoding, decimal):
        ends, probability = rows.flags("terminated"), rows.numbers("probability")
        if (bad := (probability < 0) | (probability > 1.001)).any():
            raise rows.error(
                bad.argmax(), f"probability {probability[bad][0]:g} is not between 0 and 1"
            )
        several = "idoutcome" in rows.columns
        chunks.append(
            (
                rows.codes("idoutcome", models) if several else np.zeros(len(ends), np.int32),
                np.array(rows.lines),
                rows.codes("state", states),
                rows.codes("action", actions),
                rows.codes("next_state", successors, optional=ends),
                probability,
                rows.numbers("reward"),
                ends,
                rows.numbers("initial", blank=np.nan),
            )
        )
    model, *columns = map(np.concatenate, zip(*chunks, strict=True))
    chosen = model == _chosen(path, models, outcome)
    line, state, action, successor, probability, reward, ends, initial = (
        c[chosen] for c in columns
    )

    # States that have rows come first, in their own order; then those that are only entered.
    successor = np.where(successor < 0, state, states.absorb(successors)[successor])
    state_labels, (state, successor) = states.finish(state, successor)
    action_labels, (action,) = actions.finish(action)
    shape = len(state_labels), len(action_labels)
    outcomes = Outcomes.from_rows(shape, state, action, successor, probability, reward, ends)
    available = np.diff(outcomes.indptr).reshape(shape) > 0
    rowless = available.sum(axis=1) == 0
    _check_rowless(path, state_labels, rowless, successor, line)
    notice_twins(state_labels)
    notice_twins(action_labels)
    start = _start(path, state, initial, line, shape[0])
    try:
        return TabularMDP(
            outcomes,
            None,
            initial=start,
            terminal=rowless
            | outcomes.only_endings(np.zeros(shape[0], bool) if start is None else start > 0),
            available=available,
            states=state_labels,
            actions=action_labels,
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_model(mdp: TabularMDP, path: PathLike) -> None:
    held, ended = mdp.outcomes, np.flatnonzero(mdp.terminal)
    pairs = held.pairs
    rewards = mdp.rewards.ravel()[pairs] if held.rewards is None else held.rewards
    ends = mdp.dynamics.targets == mdp.n_states

    def with_terminal(column: np.ndarray, value: object) -> np.ndarray:
        """A terminal state gets an idle row, which keeps its place even if nothing enters it."""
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
    if not mdp.dynamics.endless:
        columns["terminated"] = with_terminal(ends.astype(int), 1)
    if np.ptp(mdp.initial[~mdp.terminal]) or mdp.initial[mdp.terminal].any():
        columns["initial"] = mdp.initial[state]
    write_csv(
        path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True)
    )


def _chosen(path: PathLike, models: Labels, outcome: int | str | None) -> int:
    names = models.names
    if outcome is None and len(names) <= 1:
        return 0
    if str(outcome) in names:
        return names.index(str(outcome))
    if not names:
        raise ValueError(f"{path} has no idoutcome column, so there is no outcome to pick")
    raise ValueError(
        f"{path} holds {len(names)} model(s), told apart by its idoutcome column "
        f"({', '.join(names[:10])}); pick one with --outcome {names[0]}, or outcome={names[0]}"
    )


def _check_rowless(
    path: PathLike, labels: Sequence[Hashable], rowless: Bools, successor: Ints, line: Ints
) -> None:
    """A misspelled next state would pass for one that ends the episode, so look, and tell."""
    if not rowless.any():
        return
    if found := misspelled(labels, ~rowless):
        s, meant = found
        raise ValueError(
            f"{path}, line {line[(successor == s).argmax()]}: next_state {labels[s]!r} has no "
            f"rows, but {meant!r} has; spell them alike"
        )
    ending = np.flatnonzero(rowless).tolist()
    shown = ", ".join(repr(labels[s]) for s in ending[:10]) + ", ..." * (len(ending) > 10)
    warn(f"{len(ending)} state(s) have no rows, so they end the episode: {shown}", stacklevel=4)


def _start(path: PathLike, state: Ints, initial: Floats, line: Ints, size: int) -> Floats | None:
    if not (given := ~np.isnan(initial)).any():
        return None
    start = np.zeros(size)
    start[state[given]] = initial[given]
    if (differs := given & (start[state] != initial)).any():
        raise ValueError(
            f"{path}, line {line[differs.argmax()]}: another row gives this state a "
            "different initial"
        )
    return start
