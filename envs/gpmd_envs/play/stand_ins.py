"""An environment to try things on, out of sight of the user's logs, videos and windows."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import gymnasium as gym

from gpmd_envs.play.wrappers import layers, only_watches


@contextmanager
def stand_in(env: gym.Env) -> Iterator[gym.Env]:
    """A silent copy of ``env``. If it cannot be copied, ``env`` itself, silenced for the while."""
    with silenced(env):
        try:
            trial = copied(env)
        except Exception:  # It holds a file, a window or a socket; each fails in its own way.
            trial = env
        yield trial


@contextmanager
def silenced(env: gym.Env, timeless: bool = False) -> Iterator[None]:
    """Steps pass by the wrappers that only watch, and nothing is drawn or written.

    If ``timeless``, they pass by time limits too.
    """
    core, mode = env.unwrapped, env.unwrapped.render_mode
    changes: list[tuple[Any, str, Any]] = [(core, "render_mode", None if mode == "human" else mode)]
    for wrapper in reversed(list(layers(env))):
        if only_watches(wrapper) or (timeless and type(wrapper) is gym.wrappers.TimeLimit):
            changes += [(wrapper, name, _Passed(wrapper, name)) for name in ("step", "reset")]
        elif hasattr(wrapper, "results_writer"):  # A user's own kind of Monitor.
            changes.append((wrapper, "results_writer", None))
    with ExitStack() as undo:
        for owner, name, value in changes:
            own = vars(owner)
            undo.callback(*((own.__setitem__, name, own[name]) if name in own else (own.pop, name)))
            own[name] = value
        yield


def copied(env: gym.Env, memo: dict[int, Any] | None = None) -> gym.Env:
    """A deep copy of a ``silenced`` environment, without what its watchers hold."""
    memo = {} if memo is None else memo
    for wrapper in reversed(list(layers(env))):
        if only_watches(wrapper) and type(wrapper).step is not gym.Wrapper.step:
            memo[id(wrapper)] = deepcopy(wrapper.env, memo)
    return deepcopy(env, memo)


class _Passed:
    """A wrapper's method that goes straight to the environment inside it."""

    def __init__(self, wrapper: gym.Wrapper, name: str) -> None:
        self.wrapper, self.name = wrapper, name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.wrapper.env, self.name)(*args, **kwargs)
