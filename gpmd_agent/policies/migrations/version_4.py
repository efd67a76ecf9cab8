"""Converts the content of a file from version 4 to version 5."""

from collections.abc import Callable

from gpmd_envs.numerics.arrays import State


def from_version_4(content: State) -> State:
    """Each change of the format is one function here. They run in the order of this list."""
    changes: list[Callable[[State], State]] = []
    for change in changes:
        content = change(content)
    return content
