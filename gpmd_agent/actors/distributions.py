"""Reads a function's answers as probabilities, where they are not actions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from gpmd_agent.problems.matching import ABSENT, places_among
from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats

# By how much probabilities may add up to other than 1.
_TOLERANCE = 1e-3


def read_distributions(answers: Sequence[Any], source: Axes) -> tuple[list[Any], Floats] | None:
    """The actions that the answers name, as the source takes them, and (n, actions) probabilities.

    An answer is an action, a mapping from actions to probabilities, or an array with one for each
    of the source's actions. None if all are actions.
    """
    if isinstance(answers, np.ndarray) and answers.ndim == 1:
        return None
    mixed = [_is_distribution(answer, source) for answer in answers]
    if not any(mixed):
        return None
    by_position = source.naming is Naming.POSITIONS
    listed = range(len(source.actions)) if by_position else source.actions
    columns: dict[Hashable, int] = {}
    entries = []
    for row, answer in enumerate(answers):
        if not mixed[row]:
            pairs: Any = [(answer, 1.0)]
        elif isinstance(answer, Mapping):
            pairs = zip(_named(list(answer), source), answer.values(), strict=True)
        elif len(answer) == len(listed):
            pairs = zip(listed, answer, strict=True)
        else:
            raise ValueError(
                f"the policy gave {answer!r:.80}, which is neither an action nor a probability for "
                f"each of the {len(listed):,} actions"
            )
        entries += [(row, columns.setdefault(as_label(a), len(columns)), p) for a, p in pairs]
    rows, places, chances = map(list, zip(*entries, strict=True)) if entries else ([], [], [])
    table = np.zeros((len(answers), len(columns)))
    np.add.at(table, (rows, places), chances)
    valid = (table >= 0).all(axis=1) & (np.abs(table.sum(axis=1) - 1) <= _TOLERANCE)
    if not valid.all():
        raise ValueError(
            f"the policy gave {answers[int(valid.argmin())]!r:.80}, which is neither an action nor "
            "probabilities that add up to 1"
        )
    return list(columns), table / table.sum(axis=1, keepdims=True)


def _is_distribution(answer: object, source: Axes) -> bool:
    """Whatever is a valid action is read as one. So is ``(action, None)``, which then fails."""
    if isinstance(answer, np.ndarray):
        several = answer.ndim == 1 and len(answer) > 1
    else:
        several = isinstance(answer, Mapping) or (
            isinstance(answer, list | tuple) and len(answer) > 1 and answer[-1] is not None
        )
    if not several or not isinstance(source.actions[0], tuple):
        return several
    # The actions are vectors too. One that the source lacks is still meant as an action.
    if isinstance(answer, Mapping):
        return all(isinstance(key, tuple) for key in answer)
    size = len(np.ravel(answer))  # type: ignore[call-overload]
    return (
        size == len(source.actions)
        and places_among([as_label(answer)], source.actions)[0] == ABSENT
    )


def _named(keys: list[Any], source: Axes) -> list[Any]:
    """Where the source takes positions, a mapping may have their labels instead."""
    if source.naming is not Naming.POSITIONS:
        return keys
    places = places_among(keys, source.actions)
    return keys if (places == ABSENT).any() else places.tolist()
