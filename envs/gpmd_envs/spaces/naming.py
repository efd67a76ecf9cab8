"""Describes a state in an error message."""

from collections.abc import Callable

from gpmd_envs.files.canonical import as_label
from gpmd_envs.spaces.batches import Rows, Values

# A function that describes the state in a given row of a batch.
Naming = Callable[[int], str]


def unnamed(row: int) -> str:
    return "this state"


def state_in_words(value: object) -> str:
    return f"the state {as_label(value)!r:.200}"


def named_rows(states: Values) -> Naming:
    return lambda row: state_in_words(Rows(states)[row])
