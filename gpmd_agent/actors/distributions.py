"""Reads the answers of a user's function that returns probabilities instead of actions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from gpmd_agent.problems.matching import ABSENT, places_among
from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats

# The sum of the probabilities may differ from 1 by this much.
_TOLERANCE = 1e-3


def read_distributions(answers: Sequence[Any], source: Axes) -> tuple[list[Any], Floats] | None:
    """Read the return values of the user's policy function as distributions over actions.

    ``source`` lists the actions of the model, environment or log that the function acts in. Each of
    the ``answers`` is an action, a mapping from actions to probabilities, or an array with a
    probability for each action in ``source``.

    Returns:
        The actions that the answers name, in the form that the model, environment or log takes,
        and their (n, actions) probabilities. The result is None if every answer is a plain action.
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
    """Whether ``answer``, a return value of the user's policy function, is a distribution.

    An answer that is a valid action is never read as a distribution.

    A pair ``(action, None)``, as ``predict`` returns, is also read as an action, and is rejected
    when the actions are checked.
    """
    if isinstance(answer, np.ndarray):
        several = answer.ndim == 1 and len(answer) > 1
    else:
        several = isinstance(answer, Mapping) or (
            isinstance(answer, list | tuple) and len(answer) > 1 and answer[-1] is not None
        )
    if not several or not isinstance(source.actions[0], tuple):
        return several
    # Here each action is itself a vector, so an action looks like a vector of probabilities. A
    # vector counts as a distribution only if it has an entry for each action and is not itself an
    # action.
    if isinstance(answer, Mapping):
        return all(isinstance(key, tuple) for key in answer)
    size = len(np.ravel(answer))  # type: ignore[call-overload]
    return (
        size == len(source.actions)
        and places_among([as_label(answer)], source.actions)[0] == ABSENT
    )


def _named(keys: list[Any], source: Axes) -> list[Any]:
    """Convert action labels to indices, if the environment takes each action as its index.

    ``keys`` are the keys of a mapping from actions to probabilities. If any key is not an action's
    label, all keys are returned unchanged.
    """
    if source.naming is not Naming.POSITIONS:
        return keys
    places = places_among(keys, source.actions)
    return keys if (places == ABSENT).any() else places.tolist()
