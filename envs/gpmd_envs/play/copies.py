"""Copies an environment, and keeps the copy's steps out of the user's logs, videos and windows."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import gymnasium as gym

from gpmd_envs.play.closures import Memo, deep_copy
from gpmd_envs.play.randomness import TABLES, global_generators, quick_copies
from gpmd_envs.play.wrappers import is_passive, layers

_SHARED = ("observation_space", "action_space", "_observation_space", "_action_space", *TABLES)


@contextmanager
def trial_copy(env: gym.Env) -> Iterator[gym.Env]:
    """Yield a copy of ``env`` that opens no window and writes no log (see ``silenced``).

    If ``env`` cannot be copied, yield ``env`` itself, which stays silenced until the context ends.
    """
    with silenced(env):
        try:
            trial = copied(env)
        except Exception:  # Files, windows and sockets cannot be copied, and raise various errors.
            trial = env
        yield trial


@contextmanager
def silenced(env: gym.Env, no_time_limit: bool = False) -> Iterator[None]:
    """Within this context, ``env`` renders no window and writes no log.

    ``step`` and ``reset`` bypass the passive wrappers, which only record, render or check. If
    ``no_time_limit`` is true, time limits are disabled too.
    """
    core = env.unwrapped
    mode = env.unwrapped.render_mode
    changes: list[tuple[Any, str, Any]] = [(core, "render_mode", None if mode == "human" else mode)]
    for wrapper in reversed(list(layers(env))):
        if is_passive(wrapper) or (no_time_limit and type(wrapper) is gym.wrappers.TimeLimit):
            changes += [(wrapper, name, _Bypass(wrapper, name)) for name in ("step", "reset")]
        elif hasattr(wrapper, "results_writer"):  # This is a user's subclass of SB3's Monitor.
            changes.append((wrapper, "results_writer", None))
    if no_time_limit and hasattr(core, "_functions"):  # A Simulator has its own time limit.
        changes.append((core, "max_episode_steps", None))
    with ExitStack() as undo:
        for owner, name, value in changes:
            own = vars(owner)
            undo.callback(*((own.__setitem__, name, own[name]) if name in own else (own.pop, name)))
            own[name] = value
        yield


def copied(env: gym.Env, memo: Memo | None = None) -> gym.Env:
    """Return a deep copy of a ``silenced`` environment, without its recording wrappers.

    The wrappers that are left out are those that only record, render or check (``is_passive``).
    """
    memo = {} if memo is None else memo
    memo.update({id(each): each for each in global_generators()})
    wrappers = [x for x in layers(env) if is_passive(x) and type(x).step is not gym.Wrapper.step]
    return deep_copy(_Without(wrappers[::-1], env), memo)


def clone(env: gym.Env, memo: Memo | None = None) -> gym.Env:
    """Copy ``env`` faster than ``copied`` does, by sharing its spaces and transition tables."""
    memo = {} if memo is None else memo
    owners = (*layers(env), env.unwrapped)
    memo.update(quick_copies(value for owner in owners for value in vars(owner).values()))
    memo.update({id(x): memo.get(id(x), x) for x in shared_parts(env)})
    return copied(env, memo)


def shared_parts(env: gym.Env, names: Sequence[str] = _SHARED) -> list[Any]:
    """Return the spaces and transition tables that ``clone`` shares instead of copying.

    ``names`` are the attributes to read, on the environment and on each of its wrappers.
    """
    owners = map(vars, (*layers(env), env.unwrapped))
    return [own[name] for own in owners for name in names if own.get(name) is not None]


class _Without:
    """A placeholder whose deep copy is a copy of ``env`` with the given ``wrappers`` removed."""

    def __init__(self, wrappers: list[gym.Wrapper], env: gym.Env) -> None:
        self.wrappers = wrappers
        self.env = env

    def __deepcopy__(self, memo: Memo) -> gym.Env:
        for wrapper in self.wrappers:
            memo[id(wrapper)] = deepcopy(wrapper.env, memo)
        return deepcopy(self.env, memo)


class _Bypass:
    """Replaces a wrapper's method, and calls the wrapped environment's method directly."""

    def __init__(self, wrapper: gym.Wrapper, name: str) -> None:
        self.wrapper = wrapper
        self.name = name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.wrapper.env, self.name)(*args, **kwargs)
