"""Reads models from tables that have one transition in each row."""

from collections.abc import Hashable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from warnings import catch_warnings, simplefilter, warn

import numpy as np

from gpmd_envs.files.coding import Labels, look_alikes, misspelled, mistyped, pairs_in_words
from gpmd_envs.files.header import STEP_COLUMNS, Schema
from gpmd_envs.files.matrices import is_matrix
from gpmd_envs.files.table import Reading, name_of, read_table
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.warnings import ReadingWarning

_COLUMNS = {
    **STEP_COLUMNS,
    "probability": ("p", "prob"),
    "initial": (),
    "idoutcome": (),
    "duration": (),
}
_SCHEMA = Schema("model", _COLUMNS, ("state", "action", "next_state", "probability", "reward"))


@dataclass(frozen=True)
class ModelTable:
    """A model as a table with one transition in each row.

    ``states`` and ``actions`` are the labels, and ``initial`` is the start distribution if one was
    given. The other arrays have one entry for each transition.
    """

    states: list[Hashable]
    actions: list[Hashable]
    initial: Floats | None
    state: Ints
    action: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    ends: Bools
    duration: Floats | None = None


def is_model(source: object, reading: Reading) -> bool:
    """Whether a table holds a model and not a log: it has next states and their probabilities."""
    if is_matrix(source, reading):
        return True
    schema = replace(_SCHEMA, required=("next_state", "probability"), keeps_others=True)
    with (
        suppress(ValueError),
        catch_warnings(),
        closing(read_table(source, schema, reading)) as rows,
    ):
        simplefilter("ignore")
        return bool(next(rows))
    return False


def read_model(source: object, outcome: int | str | None, reading: Reading) -> ModelTable:
    path = name_of(source, "model")
    states = Labels()
    successors = Labels()
    actions = Labels()
    models = Labels()
    chunks = []
    for rows in read_table(source, _SCHEMA, reading):
        ends = rows.flags("terminated")
        probability = rows.numbers("probability")
        bad = (probability < 0) | (probability > 1.001)
        if bad.any():
            raise rows.error(
                bad.argmax(), f"probability {probability[bad][0]:g} is not between 0 and 1"
            )
        several = "idoutcome" in rows.parts
        marks_endings = "terminated" in rows.parts
        timed = "duration" in rows.parts
        duration = rows.numbers("duration", None if timed else 0.0)
        if (duration < 0).any():
            raise rows.error(duration.argmin(), f"duration {duration.min():g} is negative")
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
                duration,
            )
        )
    model, *columns = map(np.concatenate, zip(*chunks, strict=True))
    chosen = model == _chosen(path, models, outcome)
    line, state, action, successor, probability, reward, ends, initial, duration = (
        c[chosen] for c in columns
    )

    successor = np.where(successor < 0, state, states.absorb(successors)[successor])
    state_labels, (state, successor) = states.finish(state, successor)
    action_labels, (action,) = actions.finish(action)
    rowless = np.bincount(state, minlength=len(state_labels)) == 0
    _check_rowless(path, state_labels, rowless, successor[~ends], line[~ends], marks_endings)
    _require_distinct(path, "states", state_labels, state, action)
    _require_distinct(path, "actions", action_labels, action, state)
    start = _start(path, state, initial, line, len(state_labels))
    return ModelTable(
        state_labels,
        action_labels,
        start,
        state,
        action,
        successor,
        probability,
        reward,
        ends,
        duration if timed else None,
    )


def _chosen(path: str, models: Labels, outcome: int | str | None) -> int:
    names = list(map(str, models.names))
    if outcome is None and len(names) <= 1:
        return 0
    if str(outcome) in names:
        return names.index(str(outcome))
    if not names:
        raise ValueError(
            f"{path} has no idoutcome column, so it holds only one model; leave out --outcome "
            "(outcome= in Python)"
        )
    raise ValueError(
        f"{path} holds {len(names)} model(s), told apart by its idoutcome column "
        f"({', '.join(names[:10])}); pick one with --outcome {names[0]}, or outcome={names[0]}"
    )


def _check_rowless(
    path: str,
    labels: Sequence[Hashable],
    rowless: Bools,
    successor: Ints,
    line: Ints,
    marks_endings: bool,
) -> None:
    """Check the states that occur in the column of next states, but never in the state column.

    ``rowless`` flags these states. Such a state is treated as terminal, so a misspelled next state
    could silently end the episode. ``successor`` and ``line`` cover only the rows that are not
    marked as terminated.
    """
    entries = np.bincount(successor, minlength=len(labels)) * rowless
    ending = np.flatnonzero(entries).tolist()
    if not ending:
        return

    def refusal(s: int, remedy: str) -> ValueError:
        place = line[(successor == s).argmax()]
        return ValueError(f"{path}, line {place}: next_state {labels[s]!r} has no rows, {remedy}")

    found = misspelled(labels, entries == 0) or mistyped(labels, entries == 1, ~rowless)
    if found:
        raise refusal(
            found[0],
            f"but {found[1]!r} has; use the same spelling for both, or mark the row in a column "
            "named terminated if the episode ends there",
        )
    if marks_endings:
        raise refusal(
            ending[0],
            "and the row is not marked as terminated; mark the row as terminated, or add rows for "
            "that state",
        )
    shown = ", ".join(repr(labels[s]) for s in ending[:10]) + ", ..." * (len(ending) > 10)
    warn(
        f"{len(ending)} state(s) have no rows, so they end the episode: {shown}",
        ReadingWarning,
        stacklevel=4,
    )


def _require_distinct(
    path: str, kind: str, labels: Sequence[Hashable], own: Ints, other: Ints
) -> None:
    """Refuse two labels that look alike, unless the model shows that they are different.

    Two states are different if both have rows for the same action, and two actions are different if
    both have rows in the same state. If ``labels`` are states, ``own`` is the state column and
    ``other`` is the action column. For actions it is the other way round.
    """
    doubtful = [
        (i, j)
        for i, j in look_alikes(labels)
        if i in own and j in own and not np.isin(other[own == i], other[own == j]).any()
    ]
    if doubtful:
        raise ValueError(
            f"{path} has {kind} that look alike: {pairs_in_words(labels, doubtful)}. Spell them "
            "alike, or rename one if they are different"
        )


def _start(path: str, state: Ints, initial: Floats, line: Ints, size: int) -> Floats | None:
    given = ~np.isnan(initial)
    if not given.any():
        return None
    start = np.zeros(size)
    start[state[given]] = initial[given]
    differs = given & (start[state] != initial)
    if differs.any():
        raise ValueError(
            f"{path}, line {line[differs.argmax()]}: another row gives this state a different "
            "initial probability; the column named initial must have one value for each state"
        )
    return start
