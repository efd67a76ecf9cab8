"""Copies of an environment, whose steps the user's logs, videos and windows do not see."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import gymnasium as gym

from gpmd_envs.play.wrappers import is_passive, layers


@contextmanager
def trial_copy(env: gym.Env) -> Iterator[gym.Env]:
    """A silent copy of ``env``. If it cannot be copied, ``env`` itself, silenced for the while."""
    with silenced(env):
        try:
            trial = copied(env)
        except Exception:  # It holds a file, a window or a socket; each fails in its own way.
            trial = env
        yield trial


@contextmanager
def silenced(env: gym.Env, no_time_limit: bool = False) -> Iterator[None]:
    """Steps pass by the passive wrappers, and nothing is drawn or written.

    If ``no_time_limit``, they pass by time limits too.
    """
    core, mode = env.unwrapped, env.unwrapped.render_mode
    changes: list[tuple[Any, str, Any]] = [(core, "render_mode", None if mode == "human" else mode)]
    for wrapper in reversed(list(layers(env))):
        if is_passive(wrapper) or (no_time_limit and type(wrapper) is gym.wrappers.TimeLimit):
            changes += [(wrapper, name, _Bypass(wrapper, name)) for name in ("step", "reset")]
        elif hasattr(wrapper, "results_writer"):  # A user's own kind of Monitor.
            changes.append((wrapper, "results_writer", None))
    with ExitStack() as undo:
        for owner, name, value in changes:
            own = vars(owner)
            undo.callback(*((own.__setitem__, name, own[name]) if name in own else (own.pop, name)))
            own[name] = value
        yield


def copied(env: gym.Env, memo: dict[int, Any] | None = None) -> gym.Env:
    """A deep copy of a ``silenced`` environment, without what its passive wrappers hold."""
    memo = {} if memo is None else memo
    for wrapper in reversed(list(layers(env))):
        if is_passive(wrapper) and type(wrapper).step is not gym.Wrapper.step:
            memo[id(wrapper)] = deepcopy(wrapper.env, memo)
    return deepcopy(env, memo)


class _Bypass:
    """A wrapper's method that goes straight to the environment inside it."""

    def __init__(self, wrapper: gym.Wrapper, name: str) -> None:
        self.wrapper, self.name = wrapper, name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.wrapper.env, self.name)(*args, **kwargs)
